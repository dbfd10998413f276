"""What `mpilr.solve` returns, and `mpilr.save`."""

from __future__ import annotations

import copy
import functools
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mpilr.arguments import file_path, flag
from mpilr.arrays import Array
from mpilr.control.run import Iteration, Outcome, Run
from mpilr.driver.planning import Plan
from mpilr.errors import NotConverged
from mpilr.fields.base import FieldBase
from mpilr.fields.collection import Collection, field_attributes, shortfall
from mpilr.fields.loose import LooseFields
from mpilr.fields.media import kept_media, shared_medium
from mpilr.fields.tucker import Tucker
from mpilr.parallel.comm import Comm
from mpilr.parallel.launch import numerical_work
from mpilr.results.atomic import check_target
from mpilr.results.writing.course import CourseWriter
from mpilr.results.writing.result import result_contents, solved_case, summary, write_fields
from mpilr.results.writing.tensors import Contents, store
from mpilr.values.catalogue import TEMPERATURE, Catalogue
from mpilr.values.faces import Face
from mpilr.values.shared import shared_face, shared_term


class Solution(Collection):
    """The fields of a solve, still distributed. Every method is collective.

    A stored field is a `Tucker`, and a derived one a `Field`. `keys()` lists the stored ones.
    """

    _label = "this solution"

    def __init__(self, plan: Plan, run: Run, outcome: Outcome) -> None:
        """Not public: call `mpilr.solve`."""
        comm, case = self._comm, self._case = plan.comm, plan.case
        self._history = list(run.history)
        # Of a run in time: its snapshots, and the rows of its series.
        self._snapshots: Sequence[Solution] = ()
        self._rows: Sequence[Mapping[str, float]] = ()
        with numerical_work(comm):
            self.attrs = summary(comm, case, outcome, run)
            self._media = kept_media(plan, outcome)
        self._outcome = outcome = replace(outcome, faces=functools.cache(outcome.faces))
        self.residual: float = outcome.residual
        self.iterations: int = len(run.history)
        self.errors: dict[str, float] = {
            n: f.error for n, f in outcome.fields.items() if f.error is not None
        }
        self.history = {
            name: np.array([getattr(step, name) for step in run.history])
            for name in Iteration._fields
        }
        terms = {name: shared_term(f.tensor, f.points) for name, f in outcome.fields.items()}
        faces = functools.partial(_face, outcome)
        media = {key: shared_medium(case.axes, *kept) for key, kept in self._media.items()}
        self._catalogue = Catalogue(
            terms,
            bool(self.attrs["divergence_free"]),
            faces,
            case.scalar.conductivity,
            media.get("medium"),
            media.get("heat"),
        )

    def __repr__(self) -> str:
        return f"<mpilr.Solution: {self._summary()}>"

    @property
    def case(self) -> str:
        """The case as TOML, with every default filled in."""
        return solved_case(self._case, self._outcome)

    def keys(self) -> list[str]:
        return list(self._outcome.fields)

    def __getitem__(self, name: str) -> Any:
        name = self._catalogue.name(name, self._label)
        if stored := self._outcome.fields.get(name):
            return Tucker._solved(name, stored, self._catalogue.part_with(name).medium)
        return self._field(name)

    def coordinates(self, name: str) -> tuple[Array, ...]:
        """The coordinates of a field's points along each axis."""
        return self[name].coordinates

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the result file."""
        self._write(_target(self._comm, path, overwrite), overwrite)

    def _write(self, path: Path, overwrite: bool) -> None:
        with numerical_work(self._comm):
            if not self._snapshots:
                store(self._comm, path, self._contents(), overwrite)
                return
            with CourseWriter(self._comm, path) as writer:
                for row in self._rows:
                    writer.add_row(row)
                for snapshot in self._snapshots:
                    writer.add_snapshot(snapshot._contents())
                writer.finish(self.attrs, overwrite)

    def _contents(self) -> Contents:
        solve = self._case, self._outcome, self._media, self._history
        return result_contents(self._comm, *solve, self.attrs)

    @property
    def times(self) -> Array:
        return np.array([snapshot.attrs["time"] for snapshot in self._snapshots])

    @functools.cached_property
    def series(self) -> dict[str, Array]:
        names = self._rows[0] if self._rows else ()
        return {name: np.array([row[name] for row in self._rows]) for name in names}

    def snapshot(self, time: float) -> Solution:
        """That of one of the `times`."""
        snapshot = self._snapshots[self._snapshot_number(time)]
        return snapshot._among(self._snapshots, self._rows, {})

    def _among(
        self,
        snapshots: Sequence[Solution],
        rows: Sequence[Mapping[str, float]],
        attrs: Mapping[str, Any],
    ) -> Solution:
        """A copy that belongs to a run."""
        other = copy.copy(self)
        other._snapshots, other._rows, other.attrs = snapshots, rows, self.attrs | dict(attrs)
        return other

    def _field_lines(self) -> list[str]:
        """What a command prints of each field."""
        lines = []
        for name, field in self._outcome.fields.items():
            error = "" if field.error is None else f", error against [exact] {field.error:.4e}"
            lines.append(f"  {name}: ranks {' x '.join(map(str, field.tensor.ranks))}{error}")
        return lines

    def _attributes(self, name: str) -> dict[str, Any]:
        return field_attributes(self._outcome.fields[name])

    def _checked(self) -> Solution:
        if not self.converged:
            raise NotConverged(shortfall(self.attrs), self)
        return self


def _face(outcome: Outcome, axis: int, side: int, _for_flux: bool) -> Face:
    field = outcome.fields[TEMPERATURE if outcome.heat else "u"]
    with numerical_work(field.tensor.comm):
        face = outcome.faces().get((axis, side))
    if not face:
        return Face()
    data = shared_face(face.data, field.points, axis, side) if face.data else None
    return Face(face.weights, data, face.flux)


def _target(comm: Comm, path: object, overwrite: object) -> Path:
    """A path that may be written. Collective."""
    with comm.together():
        target, replaces = file_path("path", path), flag("overwrite", overwrite)
    comm.on_root(check_target, target, replaces, "overwrite=True")
    return target


def save(
    path: str | os.PathLike[str], fields: Mapping[str, FieldBase], overwrite: bool = False
) -> None:
    """Write named fields of one grid as a result. Collective over the processes that hold them."""
    if isinstance(fields, Solution):
        fields.save(path, overwrite)
        return
    loose = LooseFields(fields, str(path))
    target = _target(loose.comm, path, overwrite)
    with numerical_work(loose.comm):
        write_fields(loose.comm, target, loose.fields, loose.attrs, overwrite)
