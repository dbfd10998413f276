"""The scan of the data that depend on `t`."""

import numpy as np
import pytest

from mpilr.case.document.load import load_case
from mpilr.parallel.comm import SERIAL
from mpilr.stepping.schedule import Schedule


def schedule(f, **time):
    case = {"equation": "poisson", "grid": {"cells": [8, 8]}, "source": {"f": f}}
    return Schedule(load_case(SERIAL, case | {"time": {"end": 1} | time}))


@pytest.mark.parametrize(
    ("f", "jumps"),
    [
        ("x * (t < 0.3)", [0.3]),
        ("where(0.5 < t <= 0.5 + 1e-9, y, 0)", [0.5, 0.5 + 1e-9]),
        ("mod(t, 0.4) < 0.1", [0.1, 0.4, 0.5, 0.8, 0.9]),
        ("sign(sin(10 * t)) * x", np.pi / 10 * np.arange(1, 4)),
        ("floor(3000 * t)", np.arange(1, 3000) / 3000),
        (lambda x, y, t: x * np.sin(t) + (t > 0.123), [0.123]),
        ("sin(40 * t) + abs(t - 0.5)", []),
        (lambda x, y, *, t: np.tanh(300 * (t - 0.5)), []),
    ],
)
def test_every_jump_is_found(f, jumps):
    assert schedule(f).jumps == pytest.approx(jumps, abs=1e-13)


def test_a_jump_within_round_off_of_a_snapshot_lies_on_it():
    found = schedule("mod(t, 0.1) < 0.05", snapshots=10)
    assert set(found.snapshots[1:-1]) <= set(found.jumps)


@pytest.mark.parametrize("width", [1e-2, 1e-5, 1e-9])
def test_no_step_can_leap_over_a_smooth_pulse(width):
    found, times = schedule(f"exp(-((t - 0.4321) / {width})^2 - x^2)"), [0.0]
    while times[-1] < 1:
        times.append(times[-1] + found.longest_step(times[-1]))
    assert np.count_nonzero(np.abs(np.array(times) - 0.4321) < 2 * width) >= 5
    assert len(times) < 60
