"""The commands that need no MPI: example, launcher, info, probe, plot and export."""

from __future__ import annotations

import argparse
import json
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from mpilr.case.model import faces_of
from mpilr.case.spelling import match, suggestion
from mpilr.cli.messages import counted
from mpilr.errors import InputError
from mpilr.grid.axis import AXIS_NAMES, Axis
from mpilr.parallel.blas import reserve_buffers
from mpilr.parallel.launch import launch_command, launcher_place
from mpilr.parallel.machine import readable_size
from mpilr.results.atomic import check_target
from mpilr.results.reading.accuracy import bound_text
from mpilr.results.reading.result import Result, shortfall
from mpilr.results.viewing.export import export as write_vtkhdf

PACKAGE = Path(__file__).resolve().parents[1]


def run(options: argparse.Namespace) -> None:
    """Under an MPI launcher, only the first copy acts, so that the output appears once."""
    commands = {
        command.__name__: command for command in (example, launcher, info, probe, plot, export)
    }
    if launcher_place()[1] == 0:
        reserve_buffers()
        commands[options.command](options)


def example(options: argparse.Namespace) -> None:
    # A wheel carries the examples inside the package; a checkout has them beside it.
    home = PACKAGE if (PACKAGE / "input").is_dir() else PACKAGE.parent
    paths = [*sorted(home.glob("input/*.toml")), *sorted(home.glob("jobs/*.sbatch"))]
    texts = {path.name.removesuffix(".toml"): path.read_text(encoding="utf-8") for path in paths}
    if options.name is None:
        for name, text in texts.items():
            summary = next(line for line in text.splitlines() if line.startswith("# "))
            print(f"{name:<15} {summary.removeprefix('# ')}")
    elif found := match(options.name.removesuffix(".toml"), texts):
        print(texts[found], end="")
    else:
        raise InputError(f"there is no example {options.name!r}{suggestion(options.name, texts)}")


def launcher(_: argparse.Namespace) -> None:
    print(launch_command())


def info(options: argparse.Namespace) -> None:
    with _opened(options.result) as result:
        if options.json:
            text = json.dumps(
                {
                    **result.attrs,
                    "fields": result.stored,
                    "fluxes": _fluxes(result),
                    "case": result.case,
                },
                indent=2,
            )
            # JSON has no infinity, but every reader takes this number for it.
            print(re.sub(r"(?m)(?<=: )Infinity(?=,?$)", "1e999", text))
        else:
            print("\n".join(f"{label:<10} {text}" for label, text in _description(result) if text))


def _description(result: Result) -> Iterator[tuple[str, str]]:
    attrs, size = result.attrs, readable_size(result.path.stat().st_size)
    yield "file", f"{result.path} ({size}, format version {attrs['format_version']})"
    yield (
        "problem",
        f"{attrs['equation']} on {_times(attrs['cells'])} cells, {attrs['layout']} layout",
    )
    yield "box", _times([f"[{low:g}, {high:g}]" for low, high in result.box])
    yield "status", attrs["status"] + ("" if result.converged else f": {attrs['failure']}")
    yield "residual", f"{attrs['residual']:.2e} (tolerance {attrs['tolerance']:g})"
    yield "method", f"{attrs['method']}, {counted(attrs['iterations'], 'iteration')}"
    phases = [
        f"{name.removeprefix('seconds_')} {spent:.3g}"
        for name, spent in attrs.items()
        if name.startswith("seconds_")
    ]
    yield "time", f"{attrs['solve_seconds']:.3g} s ({', '.join(phases)})"
    ranks, threads = counted(attrs["mpi_ranks"], "rank"), counted(attrs["blas_threads"], "thread")
    yield "run", f"{ranks} x {threads}, MPI library: {attrs['mpi_library']}"
    yield "created", f"{attrs['created']} by mpilr {attrs['mpilr_version']}"
    yield "SLURM job", attrs["slurm_job_id"]
    for note in attrs["notes"].splitlines():
        yield "note", note
    for name, field in result.stored.items():
        figures = f"{_times(field['shape'])} points, ranks {_times(field['ranks'])}"
        error = f", error against [exact] {field['error']:.4e}" if "error" in field else ""
        yield f"field {name}", f"{figures}, {bound_text(result, name)}{error}"
    yield "derived", ", ".join(name for name in result if name not in result.stored)
    fluxes = _fluxes(result)
    yield "flux out", ", ".join(f"{face} {flux:.9g}" for face, flux in fluxes.items())


def _fluxes(result: Result) -> dict[str, float]:
    return {face: result.flux(face) for face in faces_of(len(result.box))}


def probe(options: argparse.Namespace) -> None:
    points, starts, ends = options.at, options.start, options.end
    if bool(points) == bool(starts) or len(starts) != len(ends):
        raise InputError("give either --at X,Y[,Z], or --from and --to in pairs")
    with _opened(options.result) as result:
        field = result[options.field]
        values = [field.at(*point) for point in points]
        lines = [field.line(a, b, options.points) for a, b in zip(starts, ends, strict=True)]
    for value in values:
        print(repr(value))
    if lines:
        print(",".join([*AXIS_NAMES[: len(field.shape)], field.name]))
        for row in np.vstack([np.column_stack(line) for line in lines]):
            print(",".join(map(repr, row.tolist())))


def plot(options: argparse.Namespace) -> None:
    try:
        from mpilr.results.viewing.plot import Plane
        from mpilr.results.viewing.plot import plot as draw
    except ImportError as error:
        raise InputError(
            f"plot needs Matplotlib: `pip install matplotlib`, or the `plot` extra ({error})"
        ) from None
    with _opened(options.result) as result:
        cut, window = options.slice, options.window
        if len(result.box) == 2 and cut:
            raise InputError("--slice: this result is 2D, so there is nothing to slice")
        if len(result.box) == 3:
            cut = cut or (2, sum((window if window and len(window) == 3 else result.box)[2]) / 2)
            _require_inside("--slice", result, cut[0], [cut[1]])
            if window and len(window) == 3:
                del window[cut[0]]
        plane = Plane(_window(result, window, Plane([], cut).axes), cut)
        suffix = f"_{result[options.field].name}.png" if options.field else ".png"
        output = _output(options, suffix)
        for remark in draw(result, output, plane, options.field):
            print(f"note: {remark}")
    print(f"wrote {output}")


def export(options: argparse.Namespace) -> None:
    with _opened(options.result) as result:
        window = _window(result, options.window, range(len(result.box)))
        output = _output(options, ".vtkhdf")
        counts = write_vtkhdf(result, output, window, options.resolution)
    reader = "; for VTK 9.3 or ParaView 5.12, or newer" if len(counts) == 2 else ""
    print(f"wrote {output} ({_times(counts)} points{reader})")


def _opened(path: Path) -> Result:
    result = Result(path)
    if not result.converged:
        print(f"mpilr: warning: {path}: {shortfall(result.attrs)}", file=sys.stderr)
    return result


def _window(
    result: Result, window: list[list[float]] | None, axes: Sequence[int]
) -> list[list[float]]:
    if window is None:
        return [result.box[axis] for axis in axes]
    if len(window) != len(axes):
        raise InputError(
            f"--window: expected a range for each of {', '.join(AXIS_NAMES[a] for a in axes)}; "
            f"got {len(window)}"
        )
    for axis, ends in zip(axes, window, strict=True):
        _require_inside("--window", result, axis, ends)
    return window


def _require_inside(flag: str, result: Result, axis: int, coordinates: list[float]) -> None:
    low, high = result.box[axis]
    if not Axis(low, high, 1).holds(np.array(coordinates)).all():
        letter, shown = AXIS_NAMES[axis], ":".join(f"{x:g}" for x in coordinates)
        raise InputError(
            f"{flag}: {letter} = {shown} is outside the box, "
            f"where {letter} runs from {low:g} to {high:g}"
        )


def _output(options: argparse.Namespace, suffix: str) -> Path:
    """Pictures and exports may be replaced, since they can be made again."""
    output = options.output or options.result.with_name(options.result.stem + suffix)
    check_target(output, overwrite=True)
    return output


def _times(items: Sequence[object]) -> str:
    return " x ".join(map(str, items))
