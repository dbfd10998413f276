"""What a study prints: a table to read, or CSV at full precision."""

from __future__ import annotations

import csv
import sys
from collections.abc import Iterable, Mapping, Sequence

from mpilr.cli.study.extrapolation import Trend
from mpilr.cli.study.solves import Trial


def names_in(trials: Sequence[Trial]) -> list[str]:
    return list(dict.fromkeys(name for trial in trials for name in trial.numbers))


def print_sweep(key: str, values: Sequence[str], trials: Sequence[Trial], as_csv: bool) -> None:
    """A table has a column for each value. CSV has a row for each, as plotting programs expect."""
    names = names_in(trials)
    if as_csv:
        rows = [
            [value, trial.status, *(_value(trial, name) for name in names)]
            for value, trial in zip(values, trials, strict=True)
        ]
        _print_csv([[key, "status", *names], *rows])
        return
    lines = [[name, *(_shown(_value(trial, name)) for trial in trials)] for name in names]
    _print_table([[key, *values], ["status", *(trial.status for trial in trials)], *lines])


def print_convergence(trials: Sequence[Trial], trends: Mapping[str, Trend], as_csv: bool) -> None:
    header = ["number", *(trial.label for trial in trials)]
    header += ["order", "limit", "uncertainty", "verdict"]
    values = {name: [_value(trial, name) for trial in trials] for name in trends}
    if as_csv:
        rows = [
            [name, *values[name], trend.order, trend.limit, trend.uncertainty, trend.verdict]
            for name, trend in trends.items()
        ]
        _print_csv([header, *rows])
        return
    lines = [
        [
            name,
            *map(_shown, values[name]),
            _shown(trend.order, ".2f"),
            _shown(trend.limit),
            _shown(trend.uncertainty, ".1e"),
            trend.verdict,
        ]
        for name, trend in trends.items()
    ]
    _print_table([header, *lines])


def _value(trial: Trial, name: str) -> float | None:
    return trial.numbers[name].value if name in trial.numbers else None


def _shown(number: float | None, style: str = ".9g") -> str:
    return "-" if number is None else format(number, style)


def _print_csv(rows: Iterable[Sequence[object]]) -> None:
    csv.writer(sys.stdout, lineterminator="\n").writerows(rows)


def _print_table(rows: Sequence[Sequence[str]]) -> None:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    for name, *cells in rows:
        print(name.ljust(first), *map(str.rjust, cells, widths), sep="  ")
