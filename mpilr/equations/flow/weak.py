"""Tells of velocity components that the promise, which is for the whole velocity, leaves vague."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

from mpilr import limits
from mpilr.control.run import PROMISE, SolvedField

# A component is unresolved if its own relative bound exceeds the promised one by this factor.
UNRESOLVED = 10


def vanishing_note(field: str) -> str:
    return f"the {field} vanishes, so its error is measured against the data"


def weak_component_notes(velocity: Mapping[str, SolvedField], tolerance: float) -> Iterator[str]:
    whole, finest = math.hypot(*(f.bound.norm for f in velocity.values())), limits.TOLERANCE[0]
    for name, field in velocity.items():
        bound = field.bound
        if bound.relative < min(UNRESOLVED * PROMISE * tolerance, 1) or not whole:
            continue
        most = (bound.norm + bound.absolute) / whole
        if most < PROMISE * finest:  # Zero as far as any solve could tell, as across a channel.
            continue
        share = bound.norm / whole or most
        if 0 < bound.relative < 1:
            state = f"is {share:.1e} of the velocity, so its error bound is {bound.relative:.1e}"
        else:
            state = f"is not resolved: it is at most {most:.1e} of the velocity, and may be zero"
        # The promise would then hold it as it now holds the whole, or at least to one per cent.
        needed = 10 ** math.floor(math.log10(min(tolerance, 1e-3) * share))
        if needed >= finest:
            cure = f"solver.tolerance = {needed:.0e} would resolve it"
        elif tolerance > finest:
            cure = f"solver.tolerance = {finest:.0e} would resolve it as far as doubles allow"
        else:
            cure = "no tolerance is finer than this one"
        yield f"{name} {state}; {cure}"
