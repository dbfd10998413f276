"""Newton's method, on equations whose roots are known."""

import numpy as np
import pytest

from mpilr.linear.krylov import Solved
from mpilr.nonlinear.newton import LOOSE, MOST_STEPS, Diverged, newton


class Entrywise:
    """`function(x) = 0`. Each linear solve leaves `slack` times the residual that it may."""

    def __init__(self, function, slope, slack=0.0, is_converged=True):
        self.function, self.slope = function, slope
        self.slack, self.is_converged = slack, is_converged
        self.points, self.accuracies = [], []

    def defect(self, point):
        return -self.function(point)

    def norm(self, defect):
        return np.linalg.norm(defect)

    def step(self, point, defect, accuracy):
        self.points.append(point)
        self.accuracies.append(accuracy)
        change = (1 - self.slack * accuracy) * defect / self.slope(point)
        return Solved(change, 7, self.is_converged)

    def solve(self, start, accuracy=1e-10, is_linear=False):
        start = np.array(start, float)
        return newton(self, start, self.defect(start), accuracy, is_linear)


def roots(**options):
    return Entrywise(lambda x: x**2 - [4, 9], lambda x: 2 * x, **options)


def arctangent(**options):
    """Whole steps overshoot ever further from beyond 1.39."""
    return Entrywise(np.arctan, lambda x: 1 / (1 + x**2), **options)


def test_exact_steps_converge_quadratically():
    found = roots().solve([3, 4])
    assert (found.iterations, found.is_converged) == (4, True)
    assert found.solution == pytest.approx([2, 3], abs=1e-10)


def test_linear_solves_are_loose_and_the_last_goes_no_further_than_needed():
    system = roots(slack=1.0)
    found = system.solve([3, 4], 1e-6)
    left = system.norm(system.defect(found.solution)) / np.hypot(5, 7)
    assert 1e-7 < left <= 1e-6
    assert system.accuracies[0] == LOOSE != system.accuracies[-1]


@pytest.mark.parametrize("is_converged", [True, False])
def test_a_linear_equation_takes_one_solve_to_the_whole_accuracy(is_converged):
    system = Entrywise(lambda x: 2 * x - 6, lambda x: 2, is_converged=is_converged)
    found = system.solve([1], is_linear=True)
    assert (*found.solution, found.iterations, found.is_converged) == (3, 1, is_converged)
    assert system.accuracies == [1e-10]


def test_a_start_at_the_root_stays_there():
    found = roots().solve([2, 3])
    assert (*found.solution, found.is_converged) == (2, 3, True)


@pytest.mark.parametrize(("start", "share"), [(1.0, 1.0), (2.0, 0.5), (3.0, 0.25)])
def test_a_step_that_overshoots_is_damped(start, share):
    system = arctangent()
    assert system.solve([start]).solution == pytest.approx([0], abs=1e-10)
    assert system.points[1] == pytest.approx(start - share * np.arctan(start) * (1 + start**2))


@pytest.mark.parametrize("is_converged", [True, False])
def test_a_far_start_is_given_up_at_once(is_converged):
    system = arctangent(is_converged=is_converged)
    with pytest.raises(Diverged) as failure:
        system.solve([30])
    assert (len(system.points), failure.value.is_too_stiff) == (1, not is_converged)


def test_a_defect_that_is_not_a_number_is_divergence():
    with pytest.raises(Diverged):
        Entrywise(lambda x: np.where(x == 1, 1, np.nan), lambda x: 1).solve([1])


def test_slow_convergence_is_given_up():
    system = Entrywise(lambda x: x**3, lambda x: 3 * x**2)
    with pytest.raises(Diverged) as failure:
        system.solve([1])
    assert (len(system.points), failure.value.is_too_stiff) == (MOST_STEPS, False)


def test_a_linear_solve_that_falls_short_ends_it_with_what_was_gained():
    found = roots(is_converged=False).solve([3, 4])
    assert (found.iterations, found.is_converged) == (1, False)
    assert found.solution == pytest.approx([13 / 6, 25 / 8])
