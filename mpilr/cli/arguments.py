"""The commands and their flags."""

from __future__ import annotations

import argparse
import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn, TypeVar

from mpilr import __version__
from mpilr.cli.interrupts import slurm_seconds
from mpilr.errors import InputError

T = TypeVar("T")

# argparse would take the -0.5 of `--at -0.5,1` for a flag.
COORDINATE_FLAGS = ("--at", "--from", "--to", "--window", "--range")
MOST_POINTS = 10**7
EXIT_CODES = "exit codes: 0 done; 2 bad input; 3 tolerance not met; 75 stopped, resumable; 1 other"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see `{self.prog} --help`)")


def parse(words: Sequence[str]) -> argparse.Namespace:
    joined: list[str] = []
    for word in words:
        if joined and joined[-1] in COORDINATE_FLAGS and not word.startswith("--"):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return _parser().parse_args(joined)


def _parser() -> _Parser:
    parser = _Parser(
        prog="mpilr",
        description="Low-rank Poisson, Stokes and Navier-Stokes solver.",
        epilog=EXIT_CODES,
    )
    parser.add_argument("--version", action="version", version=f"mpilr {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, subject: str = "") -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if subject == "case":
            sub.add_argument("case", type=Path, metavar="CASE.toml", help="the case file")
            sub.add_argument(
                "--set",
                action="append",
                default=[],
                metavar="KEY=VALUE",
                help="change a key, as in grid.cells=[4096,4096]",
            )
        elif subject == "result":
            sub.add_argument("result", type=Path, metavar="OUT.h5", help="a result file")
            sub.add_argument(
                "--time",
                type=_flag_type(_number),
                metavar="T",
                help="a snapshot of a run in time; default: the last, or in a film or export all",
            )
        return sub

    solve = command("solve", "solve a case and write the result", "case")
    _output_flag(solve, "OUT.h5", "output/CASE.h5")
    solve.add_argument("--overwrite", action="store_true", help="replace an existing result")
    solve.add_argument("--resume", action="store_true", help="continue from the checkpoint, if any")
    for flag, default, summary in [
        ("--time-limit", math.inf, "save and stop after 90 (minutes), 1:30:00 or 2-12"),
        ("--checkpoint-every", 300.0, "how often to save a checkpoint; default: 5 (minutes)"),
    ]:
        solve.add_argument(
            flag, type=_flag_type(slurm_seconds), default=default, metavar="TIME", help=summary
        )
    solve.add_argument("--quiet", action="store_true", help="show no progress")

    check = command("check", "validate a case, and estimate its memory and file size", "case")
    check.add_argument(
        "--ranks", type=_flag_type(_count(1)), metavar="N", help="estimate for N MPI processes"
    )
    check.add_argument(
        "--plot",
        type=_flag_type(_file_name),
        metavar="PICTURE.png",
        help="draw the regions and the conductivity",
    )
    check.add_argument(
        "--window", type=_flag_type(_window), metavar="X0:X1,Y0:Y1[,Z0:Z1]", help="zoom that in"
    )
    check.add_argument(
        "--slice",
        type=_flag_type(_slice),
        metavar="z=0.5",
        help="the plane to draw in 3D; default: one across each axis",
    )

    study = command("study", "compare a case's numbers over grids, or over a key's values", "case")
    study.add_argument(
        "--vary",
        type=_flag_type(_variation),
        action="append",
        default=[],
        metavar="KEY=A,B,C",
        help="solve for each value; default: on several grids, and extrapolate",
    )
    study.add_argument("--csv", action="store_true", help="print CSV, at full precision")
    study.add_argument("--quiet", action="store_true", help="show no progress")

    command("example", "list the example cases and job scripts, or print one").add_argument(
        "name", nargs="?", metavar="NAME", help="such as cavity, or solve.sbatch"
    )
    command("launcher", "print the command that starts mpilr's MPI library in a SLURM job")
    command("info", "describe a result or a checkpoint", "result").add_argument(
        "--json", action="store_true", help="print every attribute, as JSON"
    )

    probe = command("probe", "print a field at points, or as CSV along lines", "result")
    probe.add_argument("field", metavar="FIELD", help="a stored or derived field, such as u")
    for flag, name, summary in [
        ("--at", "at", "a point; repeat it for more"),
        ("--from", "start", "where a line starts"),
        ("--to", "end", "where that line ends"),
    ]:
        probe.add_argument(
            flag,
            dest=name,
            type=_flag_type(_point),
            action="append",
            default=[],
            metavar="X,Y[,Z]",
            help=summary,
        )
    probe.add_argument(
        "--points",
        type=_flag_type(_count(2)),
        default=101,
        metavar="N",
        help="points on each line; default: 101",
    )

    plot = command("plot", "draw an overview, or one field", "result")
    plot.add_argument("field", nargs="?", metavar="FIELD", help="default: an overview")
    _output_flag(plot, "PICTURE.png", "beside the result; a name in .gif makes a film")
    plot.add_argument("--window", type=_flag_type(_window), metavar="X0:X1,Y0:Y1", help="zoom in")
    plot.add_argument(
        "--slice",
        type=_flag_type(_slice),
        metavar="z=0.5",
        help="the plane to draw in 3D; default: the middle of z",
    )
    plot.add_argument(
        "--range", type=_flag_type(_range), metavar="LOW:HIGH", help="the limits of the colours"
    )
    plot.add_argument("--history", action="store_true", help="draw the solver's history instead")
    plot.add_argument("--series", action="store_true", help="draw a run's numbers against time")

    export = command("export", "write VTKHDF for ParaView", "result")
    _output_flag(export, "GRID.vtkhdf", "beside the result")
    export.add_argument(
        "--window", type=_flag_type(_window), metavar="X0:X1,Y0:Y1[,Z0:Z1]", help="part of the box"
    )
    export.add_argument(
        "--resolution", type=_flag_type(_count(2)), metavar="N", help="points along each axis"
    )
    return parser


def _output_flag(command: argparse.ArgumentParser, example: str, default: str) -> None:
    command.add_argument(
        "-o",
        "--output",
        type=_flag_type(_file_name),
        metavar=example,
        help=f"the file to write; default: {default}",
    )


def _flag_type(convert: Callable[[str], T]) -> Callable[[str], T]:
    def converted(text: str) -> T:
        try:
            return convert(text)
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return converted


def _number(text: str) -> float:
    try:
        value = float(text.replace("−", "-"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{text!r} is not a finite number")
    return value


def _count(least: int) -> Callable[[str], int]:
    def count(text: str) -> int:
        value = _number(text)
        if not (value.is_integer() and least <= value <= MOST_POINTS):
            raise InputError(f"expected a whole number from {least} to {MOST_POINTS}, got {text!r}")
        return int(value)

    return count


def _file_name(text: str) -> Path:
    if text.endswith("/") or not text:
        raise InputError(f"{text!r} is a folder; name a file to write")
    return Path(text)


def _variation(text: str) -> tuple[str, list[str]]:
    """(the key, its values). A comma in brackets or quotes is part of a value."""
    key, _, listed = text.partition("=")
    values, depth = [""], 0
    for token in re.findall(r""""[^"]*"|'[^']*'|.""", listed, re.DOTALL):
        if token in ("(", "[", "{"):
            depth += 1
        elif token in (")", "]", "}"):
            depth -= 1
        if token == "," and depth == 0:
            values.append("")
        else:
            values[-1] += token
    values = [value.strip() for value in values]
    if depth or not all(map(str.strip, key.split("."))) or not all(values):
        raise InputError(f"expected KEY=A,B,C, as in grid.cells=[64,64],[96,96]; got {text!r}")
    if len(set(values)) < len(values):
        raise InputError(f"{max(values, key=values.count)} is given twice")
    return key.strip(), values


def _point(text: str) -> list[float]:
    return [_number(part) for part in text.split(",")]


def _window(text: str) -> list[list[float]]:
    ranges = [[_number(end) for end in part.split(":")] for part in text.split(",")]
    if not all(len(ends) == 2 and ends[0] < ends[1] for ends in ranges):
        raise InputError(f"expected ascending ranges, as in 0:0.1,0:0.1; got {text!r}")
    return ranges


def _range(text: str) -> tuple[float, float]:
    ends = [_number(end) for end in text.split(":")]
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise InputError(f"expected an ascending range, as in -1:1; got {text!r}")
    return ends[0], ends[1]


def _slice(text: str) -> tuple[int, float]:
    letter, _, value = text.lower().replace(" ", "").partition("=")
    if letter not in ("x", "y", "z") or not value:
        raise InputError(f"expected an axis and a coordinate, as in z=0.5; got {text!r}")
    return "xyz".index(letter), _number(value)
