"""The Schur complement's spectrum, from assembled matrices."""

import assembled
import numpy as np
import pytest
import scipy.linalg
from cases import axis_kinds, cavity, random_stokes

from mpilr.case.document.load import load_case
from mpilr.case.sampling.sampler import Sampler
from mpilr.control.run import Run
from mpilr.engines.uzawa.full import full_schur
from mpilr.engines.uzawa.problem import StokesProblem
from mpilr.equations.flow.data import FlowFaces
from mpilr.equations.flow.spectrum import LEAST_EIGENVALUE, REGULARITY
from mpilr.parallel.comm import SERIAL


def assembled_schur(case):
    laplacians, divergence, *_ = assembled.stokes_system(case)
    inverse = scipy.linalg.block_diag(
        *(scipy.linalg.pinvh(block.toarray(), rtol=1e-14) for block in laplacians)
    )
    return divergence @ inverse @ divergence.T


def matrix_of(operator, cells):
    return np.array([operator(unit.reshape(cells)).ravel() for unit in np.eye(np.prod(cells))]).T


@pytest.mark.parametrize(
    ("n", "ndim", "least"), [(8, 2, 0.2), (15, 2, 0.2), (24, 2, 0.2), (5, 3, 0.13), (8, 3, 0.13)]
)
def test_the_papers_claims(n, ndim, least):
    values = np.linalg.eigvalsh(assembled_schur(cavity([n] * ndim, "semi-staggered")))
    assert np.sum(values < 1e-10) == (2 if ndim == 2 else 3 * n - 1)
    assert np.sum(np.abs(values - 1) < 1e-10) == (n - 2) ** ndim
    assert least < values[values > 1e-10].min() < values.max() < 1 + 1e-10


def test_the_least_eigenvalue_of_a_long_box():
    values = np.linalg.eigvalsh(assembled_schur(cavity((40, 16), box=[[0, 30], [0, 1]])))
    assert values[1] == pytest.approx(np.pi**2 / (12 * 30**2), rel=0.05)


@pytest.mark.parametrize("seed", range(80))
@pytest.mark.sweep
def test_the_bounds_behind_the_error_estimate(seed):
    """From seed 40 on, with pressure faces and drag."""
    random = np.random.default_rng(seed)
    ndim, is_semi = 2 + seed % 2, seed < 40 and seed % 4 > 1
    cells = random.integers(2, 20 if ndim == 2 else 7, ndim).tolist()
    box = [[0, side] for side in 10 ** random.uniform(-1, 1, ndim) ** (1 if seed % 40 < 24 else 3)]
    pairs = axis_kinds("velocity", "free-slip", *["pressure"] * (seed >= 40))
    kinds = [pairs[0 if is_semi else random.choice([0, *range(len(pairs))])] for _ in cells]
    shift = 10 ** random.uniform(-1, 7) if seed >= 40 and seed % 3 else 0.0
    document = random_stokes(
        random, cells, kinds, "semi-staggered" if is_semi else "staggered", box, shift
    )
    case = load_case(SERIAL, document)
    sampler = Sampler(SERIAL, case.solver, print)
    problem = StokesProblem(case, FlowFaces(case, sampler), sampler, Run(), may_split=True)
    system, schur = full_schur(problem), assembled_schur(document)
    np.testing.assert_allclose(matrix_of(system.apply, cells), schur, atol=1e-8)

    basis = np.eye(len(schur))
    if not any("pressure" in pair for pair in kinds):
        basis = scipy.linalg.null_space(np.array(assembled.pressure_kernel(cells, is_semi)))
    preconditioner = basis.T @ matrix_of(lambda r: system.measured(r)[1], cells) @ basis
    assert (
        np.linalg.svd(preconditioner @ basis.T @ schur @ basis, compute_uv=False)[-1]
        > LEAST_EIGENVALUE[ndim]
    )
    largest = problem.preconditioner.gain * problem.preconditioner.drag**2
    assert np.linalg.norm(preconditioner, 2) <= largest * (1 + 1e-9)
    if not (is_semi or shift):
        laplacians, divergence, *_ = assembled.stokes_system(document)
        laplacian = scipy.linalg.block_diag(*(block.toarray() for block in laplacians))
        flows = scipy.linalg.null_space(divergence.toarray())
        response = np.linalg.lstsq(flows.T @ laplacian @ flows, flows.T @ laplacian, 1e-11)[0]
        assert np.linalg.norm(response, 2) < REGULARITY / 2
