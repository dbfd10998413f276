"""All the engines. The first that accepts a case gets it."""

from __future__ import annotations

from mpilr.case.model import Case
from mpilr.engines.adaptive.flow.engine import AdaptiveFlowEngine, CompleteFlowEngine
from mpilr.engines.adaptive.scalar.engine import AdaptiveScalarEngine
from mpilr.engines.blocks.engine import BlockEngine
from mpilr.engines.interface import Engine
from mpilr.engines.sparse.engines import SparseFlowEngine, SparseScalarEngine
from mpilr.engines.spectral.engine import SpectralEngine
from mpilr.engines.uzawa.engine import UzawaEngine, WholeGridUzawaEngine

ENGINES: tuple[type[Engine], ...] = (
    # Where sines and cosines diagonalise the operators.
    SpectralEngine,
    WholeGridUzawaEngine,
    UzawaEngine,
    # Any other case on the whole grid.
    SparseScalarEngine,
    SparseFlowEngine,
    CompleteFlowEngine,
    # A scalar in a medium of blocks.
    BlockEngine,
    # Any other case.
    AdaptiveScalarEngine,
    AdaptiveFlowEngine,
)


def engine_for(case: Case) -> type[Engine]:
    return next(engine for engine in ENGINES if engine.accepts(case))
