"""The wording of what the user is told."""

from __future__ import annotations

import os
import traceback

from mpilr.errors import InputError, MpilrError, NotConverged, Stopped


def explain(error: Exception, where: str = "") -> str:
    if isinstance(error, NotConverged | Stopped):
        return f"mpilr: {error}"
    if isinstance(error, InputError) and "\n" in str(error):
        return "mpilr: error:\n" + "\n".join(f"  {line}" for line in str(error).splitlines())
    if isinstance(error, MpilrError):
        return f"mpilr: error: {error}"
    if isinstance(error, MemoryError):
        return (
            f"mpilr: error: out of memory{where} ({error or 'no detail'}); "
            "`mpilr check` estimates what a job needs"
        )
    if os.environ.get("MPILR_TRACEBACK"):
        return "".join(traceback.format_exception(error))
    return f"mpilr: error{where}: {type(error).__name__}: {error} (MPILR_TRACEBACK=1 shows where)"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" + ("es" if noun.endswith("s") else "s") * (count != 1)
