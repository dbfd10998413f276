"""The loop's verdicts, on a model whose true error is known."""

import math

import pytest

from mpilr.case.model import Settings
from mpilr.control.run import Run, State
from mpilr.engines.adaptive import loop
from mpilr.engines.adaptive.loop import Defect, Step, grow
from mpilr.errors import GaveUp
from mpilr.tensor.skeleton import RankExceeded

AIM = 1e-8


class Shrinking:
    """Each pass leaves a `share` of the error, down to a `floor`, and adds ten columns."""

    def __init__(self, share, floor=0.0, error=1.0, budget=10**6, work=1.0):
        self.share, self.floor, self.error, self.budget, self.work = (
            share,
            floor,
            error,
            budget,
            work,
        )
        self.ranks, self.counts, self.trims = (1, 1), [], []

    def measure(self, count):
        self.counts.append(count)
        return Defect(1e3 * self.error, self.error)

    def improve(self, allowance):
        before, self.error = self.error, max(self.share * self.error, self.floor)
        self.ranks = (self.ranks[0] + 10,) * 2
        return Step(before - self.error, self.work <= allowance, self.work)

    def trim(self, relative):
        self.trims.append((self.ranks[0], relative / self.error))
        self.ranks = (5, 5)

    def state(self):
        return State(rhs_norm=self.error)


class Saving(Run):
    def __init__(self):
        super().__init__()
        self.saved = []

    def safe_point(self, state, is_before_long_call=False):
        self.saved.append(state().rhs_norm)


def grown(model, dense_work=0.0, max_rank=10**4, max_iterations=500, **options):
    run, settings = Saving(), Settings("subspace", AIM, max_rank, max_iterations, **options)
    return grow(model, run, settings, AIM, dense_work), run


@pytest.mark.parametrize("share", [1e-3, 0.05, 0.3, 0.6, 0.8])
def test_the_estimate_covers_the_error_and_wastes_few_passes(share):
    verdict, run = grown(model := Shrinking(share))
    assert not verdict.failure
    assert model.error <= verdict.error <= AIM
    assert len(run.history) <= math.ceil(math.log(AIM / loop.SAFETY, share)) + 1


def test_a_model_with_no_residual_takes_no_pass():
    verdict, run = grown(Shrinking(0.1, error=0.0))
    assert (verdict.error, verdict.failure, run.history) == (0.0, "", [])


def test_there_is_a_safe_point_before_every_pass():
    _, run = grown(Shrinking(0.1))
    assert run.saved == pytest.approx([0.1**k for k in range(len(run.history))], rel=1e-9, abs=0)


@pytest.mark.parametrize("floor", [1e-2, 1e-6])
def test_a_stall_is_not_taken_for_convergence(floor):
    """The corrections vanish there, while the residual stays."""
    verdict, run = grown(Shrinking(0.1, floor))
    assert "stalled" in verdict.failure
    assert verdict.error >= floor
    assert len(run.history) <= -math.log10(floor) + loop.STALLED_PASSES + 2
    with pytest.raises(GaveUp, match="stalled"):
        grown(Shrinking(0.1, floor), has_fallback=True)


def test_the_estimate_is_never_below_the_least_error():
    model = Shrinking(0.01)
    model.measure = lambda count: Defect(model.error, model.error, least_error=1e-4)
    verdict, _ = grown(model, max_iterations=12)
    assert verdict.error == 1e-4
    assert verdict.failure


def test_the_limit_on_passes():
    verdict, run = grown(Shrinking(0.1), max_iterations=3)
    assert "max_iterations = 3" in verdict.failure
    assert len(run.history) == 3


def test_the_limit_on_the_rank():
    model = Shrinking(0.3)
    model.trim = lambda relative: None  # Every column is needed.
    verdict, run = grown(model, max_rank=10)
    assert "max_rank = 10" in verdict.failure
    assert run.history[-2].rank <= 2 * 10 + loop.NEW_COLUMNS[2] < run.history[-1].rank
    with pytest.raises(RankExceeded):
        grown(model, max_rank=10, gives_up=True)


def test_the_loop_yields_to_the_dense_path_once_it_has_done_as_much_work():
    work = loop.LEAST_WORK
    with pytest.raises(GaveUp, match="less work"):
        grown(model := Shrinking(0.1, work=work), 3.5 * work, has_fallback=True)
    assert len(model.counts) == 4
    assert not grown(Shrinking(0.1, work=work), 20 * work, has_fallback=True)[0].failure
    assert not grown(Shrinking(0.1, work=work), 3.5 * work)[0].failure


def test_only_slow_passes_ask_for_more_columns():
    grown(quick := Shrinking(0.1))
    grown(slow := Shrinking(0.6))
    first = loop.NEW_COLUMNS[2]
    assert set(quick.counts) == {first}
    assert slow.counts == sorted(slow.counts)
    assert (slow.counts[0], slow.counts[-1]) == (first, loop.MOST * first)


def test_bases_are_trimmed_only_past_the_budget_and_by_far_less_than_the_error():
    grown(model := Shrinking(0.04, budget=25))
    ranks, losses = zip(*model.trims, strict=True)
    assert ranks == (31, 35)
    assert max(losses) < 0.01
