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
        detail = f" ({error})" if str(error) else ""
        return (
            f"mpilr: error: out of memory{where}{detail}; `mpilr check` estimates what a job needs"
        )
    if os.environ.get("MPILR_TRACEBACK"):
        return "".join(traceback.format_exception(error))
    cause = ": ".join(filter(None, [type(error).__name__, str(error)]))
    return f"mpilr: error{where}: {cause} (MPILR_TRACEBACK=1 shows where)"


def counted(count: int, noun: str) -> str:
    if count == 1:
        return f"1 {noun}"
    return f"{count} {noun}{'es' if noun.endswith('s') else 's'}"


def listed_fluxes(fluxes: dict[str, float]) -> str:
    return ", ".join(f"{face} {flux:.9g}" for face, flux in fluxes.items())
