"""Keys and choices as people spell them."""

from __future__ import annotations

import difflib
import re
import reprlib
from collections.abc import Iterable

LISTED_NAMES = 16


def fold(word: object) -> str:
    """What two spellings of a key or a choice have in common: `No_Slip` and `no-slip` are one."""
    parts = re.split(r"(?<=\d)[-_\s‐‑–−]+(?=\d)", str(word))  # `via_1_11` is not `via_11_1`.
    return "_".join(re.sub(r"[-_\s‐‑–−]", "", part) for part in parts).lower()


def match(word: object, valid: Iterable[str]) -> str | None:
    return next((name for name in valid if fold(name) == fold(word)), None)


def suggestion(word: object, valid: Iterable[str], listing: bool = True) -> str:
    """The end of a message about an unknown word: the nearest valid one, or else all of them."""
    by_fold = {fold(name): name for name in valid}
    nearest = difflib.get_close_matches(fold(word)[:100], by_fold, n=1, cutoff=0.55)
    if nearest:
        return f"; did you mean {by_fold[nearest[0]]!r}?"
    return f"; valid: {', '.join(list(by_fold.values())[:LISTED_NAMES])}" if listing else ""


def shown(value: object) -> str:
    """A value, short enough for a message."""
    try:
        return reprlib.repr(value)
    except ValueError:
        return "a huge number"
