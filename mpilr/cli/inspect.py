"""The commands that need no MPI: example, launcher, info, probe, plot and export."""

from __future__ import annotations

import argparse
import json
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mpilr.api.pictures import load_figures
from mpilr.cli.messages import counted, listed_fluxes
from mpilr.errors import InputError
from mpilr.fields.accuracy import bound_text
from mpilr.fields.collection import shortfall
from mpilr.fields.report import reported_numbers
from mpilr.grid.axis import AXIS_NAMES
from mpilr.parallel.blas import reserve_buffers
from mpilr.parallel.launch import launch_command, launcher_place
from mpilr.parallel.machine import readable_size
from mpilr.results.atomic import check_target
from mpilr.results.result import Result
from mpilr.results.viewing.export import export as write_vtkhdf
from mpilr.results.viewing.plane import checked_window, plane_of
from mpilr.results.writing.checkpoint import checkpoint_summary, is_checkpoint
from mpilr.spelling import match, suggestion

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
    paths += sorted(home.glob("examples/*.py"))
    texts = {path.name.removesuffix(".toml"): path.read_text(encoding="utf-8") for path in paths}
    if options.name is None:
        # An example that was renamed keeps its old name as a link, which a wheel turns into a copy.
        for text, name in {text: name for name, text in texts.items()}.items():
            summary = next(line for line in text.splitlines() if line.startswith(("# ", '"""')))
            print(f"{name:<15}", summary.strip('# "'))
    elif found := match(options.name.removesuffix(".toml"), texts):
        print(texts[found], end="")
    else:
        raise InputError(f"there is no example {options.name!r}{suggestion(options.name, texts)}")


def launcher(_: argparse.Namespace) -> None:
    print(launch_command())


def info(options: argparse.Namespace) -> None:
    if is_checkpoint(options.result):
        summary = checkpoint_summary(options.result)
        lines = _checkpoint_description(options.result, summary)
        print(_as_json(summary) if options.json else _as_table(lines))
        return
    with _opened(options) as result:
        if options.json:
            more = {"fields": result.stored, **reported_numbers(result), "case": result.case}
            more |= {"times": result.times.tolist()} if len(result.times) else {}
            print(_as_json(result.attrs | more))
        else:
            print(_as_table(_description(result)))


def _as_json(entries: dict[str, Any]) -> str:
    # JSON has no infinity, but every reader takes this number for it.
    return re.sub(r"(?m)(?<=: )Infinity(?=,?$)", "1e999", json.dumps(entries, indent=2))


def _as_table(lines: Iterator[tuple[str, str]]) -> str:
    return "\n".join(f"{label:<10} {text}" for label, text in lines if text)


def _heading(path: Path, attrs: dict[str, Any]) -> Iterator[tuple[str, str]]:
    size = readable_size(path.stat().st_size)
    yield "file", f"{path} ({size}, format version {attrs['format_version']})"
    yield "box", _times([f"[{low:g}, {high:g}]" for low, high in attrs["box"]])
    cells = _times(attrs["cells"])
    if "tolerance" in attrs:
        yield "problem", f"{attrs['equation']} on {cells} cells, {attrs['layout']} layout"
    else:
        yield "problem", f"none: fields on {cells} cells, saved from Python"


def _checkpoint_description(path: Path, summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield from _heading(path, summary)
    yield "status", "the checkpoint of an unfinished solve; `mpilr solve --resume` continues it"
    yield "stages", _stages(summary, "rayleigh") or _stages(summary, "reynolds")
    if summary["iterations"]:
        yield "residual", f"{summary['residual']:.2e} (tolerance {summary['tolerance']:g})"
    yield "method", f"{summary['method']}, {counted(summary['iterations'], 'iteration')}"
    yield "time", f"{summary['solve_seconds']:.3g} s so far"
    for name, field in summary["fields"].items():
        yield f"field {name}", f"ranks {_times(field['ranks'])}"


def _description(result: Result) -> Iterator[tuple[str, str]]:
    attrs = result.attrs
    yield from _heading(result.path, attrs)
    if "tolerance" in attrs:
        yield from _solve_description(result)
    ranks, threads = (
        counted(attrs["mpi_ranks"], "process"),
        counted(attrs["blas_threads"], "thread"),
    )
    yield "run", f"{ranks} x {threads}, MPI library: {attrs['mpi_library']}"
    yield "created", f"{attrs['created']} by mpilr {attrs['mpilr_version']}"
    yield "SLURM job", attrs["slurm_job_id"]
    for note in attrs["notes"].splitlines():
        yield "note", note
    for name, field in result.stored.items():
        figures = f"{_times(field['shape'])} points, ranks {_times(field['ranks'])}"
        error = f", error against [exact] {field['error']:.4e}" if "error" in field else ""
        yield f"field {name}", f"{figures}, {bound_text(result, name)}{error}"
    yield "derived", ", ".join(result.derived)
    numbers = reported_numbers(result)
    heat = numbers.get("heat")
    yield "flux out", listed_fluxes(numbers["fluxes"])
    if heat:
        yield "heat out", listed_fluxes(heat["fluxes"])
    if balance := (heat or numbers)["balance"]:
        yield "balance", _balance_text(balance)
    for name, region in numbers["regions"].items():
        text = _flow_region_text if result._catalogue.is_flow else _region_text
        yield "region", f"{name}: {text(region)}"
        if heat:
            yield "  its T", _region_text(heat["regions"][name])


def _stages(attrs: dict[str, Any], number: str) -> str:
    return ", ".join(f"{stage:.4g}" for stage in attrs.get(f"{number}_stages", ()))


def _balance_text(balance: dict[str, float]) -> str:
    text = f"sources {balance['source']:.9g}"
    if balance["supplied"]:
        text += f", from held regions {balance['supplied']:.9g}"
    if balance["absorbed"]:
        text += f", absorbed {balance['absorbed']:.9g}"
    if "storing" in balance:
        text += f", being stored {balance['storing']:.9g}"
    return f"{text}, out through the faces {balance['out']:.9g}, off by {balance['imbalance']:.1e}"


def _flow_region_text(region: dict[str, Any]) -> str:
    vector = ", ".join(f"{x:.7g}" for x in region.get("force") or region["velocity"])
    if "force" in region:
        return f"solid; the fluid's force on it is ({vector})"
    pressure = "" if region["pressure"] is None else f", mean pressure {region['pressure']:.7g}"
    return f"mean velocity ({vector}){pressure}"


def _region_text(region: dict[str, Any]) -> str:
    values = "left out, as an insulator or a pore that nothing holds"
    if region["mean"] is not None:
        mean, most, least = (f"{region[key]:.7g}" for key in ("mean", "max", "min"))
        place = ", ".join(f"{x:.6g}" for x in region["argmax"])
        values = f"mean {mean}, peak {most} at ({place}), minimum {least}"
        if region["held"]:
            values = f"held at {mean}" if most == least else f"held, {values}"
    return f"{values}; flux out {region['flux']:.7g}, source {region['source']:.7g}"


def _solve_description(result: Result) -> Iterator[tuple[str, str]]:
    attrs = result.attrs
    yield "status", attrs["status"] + (f": {attrs['failure']}" if attrs["failure"] else "")
    if "time" in attrs:
        yield from _course_description(result)
        return
    for number in filter(attrs.__contains__, ("rayleigh", "reynolds")):
        stages = f" (stages: {text})" if (text := _stages(attrs, number)) else ""
        yield number.capitalize(), f"{attrs[number]:.4g}{stages}"
    yield "residual", f"{attrs['residual']:.2e} (tolerance {attrs['tolerance']:g})"
    yield "method", f"{_method(attrs)}, {counted(attrs['iterations'], 'iteration')}"
    phases = [
        f"{name.removeprefix('seconds_')} {spent:.3g}"
        for name, spent in attrs.items()
        if name.startswith("seconds_")
    ]
    yield "time", f"{attrs['solve_seconds']:.3g} s ({', '.join(phases)})"


def _method(attrs: dict[str, Any]) -> str:
    return " by ".join(attrs[key] for key in ("method", "linear_solver") if key in attrs)


def _course_description(result: Result) -> Iterator[tuple[str, str]]:
    attrs, times = result.attrs, result.times
    steps = (
        f"of {attrs['step']:g}" if "step" in attrs else f"at tolerance {attrs['time_tolerance']:g}"
    )
    yield "moment", f"t = {attrs['time']:.9g}, after {counted(attrs['steps'], 'step')} {steps}"
    shown = [f"{time:.9g}" for time in times]
    yield "snapshots", ", ".join(shown if len(shown) < 13 else [*shown[:8], "...", *shown[-3:]])
    yield "method", f"{_method(attrs)}, tolerance {attrs['tolerance']:g}"
    yield "time", f"{attrs['solve_seconds']:.3g} s"


def probe(options: argparse.Namespace) -> None:
    points, starts, ends = options.at, options.start, options.end
    if bool(points) == bool(starts) or len(starts) != len(ends):
        raise InputError("give either --at X,Y[,Z], or --from and --to in pairs")
    with _opened(options) as result:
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
    figures = load_figures()
    with _opened(options) as result:
        if options.history or options.series:
            output, figure = _curves(result, options)
            figures.save(figure, output)
        else:
            plane = plane_of(result.box, options.window, options.slice, "--")
            name = result[options.field].name if options.field else ""
            output = _output(options, f"_{name}.png" if name else ".png")
            if output.suffix.lower() == ".gif" and options.time is None:
                figure = figures.film(result, plane, name, options.range, output)
            else:
                figures.save(figure := figures.picture(result, plane, name, options.range), output)
    for remark in figures.remarks(figure):
        print(f"note: {remark}")
    print(f"wrote {output}")


def _curves(result: Result, options: argparse.Namespace) -> tuple[Path, Any]:
    """(the file, the figure)."""
    flag = "history" if options.history else "series"
    if options.window or options.slice or options.range or (options.history and options.field):
        raise InputError(f"--{flag} is a picture of its own, with no field, window or range")
    if options.history and options.series:
        raise InputError("--history and --series are two pictures; ask for one at a time")
    figures, output = load_figures(), _output(options, f"_{flag}.png")
    return output, figures.history(result) if options.history else figures.series(
        result, options.field
    )


def export(options: argparse.Namespace) -> None:
    with _opened(options) as result:
        window = checked_window(result.box, options.window, range(len(result.box)), "--")
        output = _output(options, ".vtkhdf")
        times = result.times if options.time is None else ()
        counts = write_vtkhdf(result, output, window, options.resolution, times)
    reader = "; for VTK 9.3 or ParaView 5.12, or newer" if len(counts) == 2 or len(times) else ""
    moments = f" at {counted(len(times), 'time')}" if len(times) else ""
    print(f"wrote {output} ({_times(counts)} points{moments}{reader})")


def _opened(options: argparse.Namespace) -> Result:
    result = Result(options.result)
    if not result.converged:
        print(f"mpilr: warning: {result.path}: {shortfall(result.attrs)}", file=sys.stderr)
    if options.time is None:
        return result
    try:
        return result.snapshot(options.time)
    except InputError as error:
        result.close()
        raise InputError(f"--{error}") from None


def _output(options: argparse.Namespace, suffix: str) -> Path:
    """Pictures and exports may be replaced, since they can be made again."""
    moment = "" if options.time is None else f"_t{options.time:g}"
    output = options.output or options.result.with_name(options.result.stem + moment + suffix)
    check_target(output, overwrite=True)
    return output


def _times(items: Sequence[object]) -> str:
    return " x ".join(map(str, items))
