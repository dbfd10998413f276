"""A case from a file or a dict, and back to text."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import tomli_w

from mpilr.case.document.schema import validate
from mpilr.case.document.text import apply_setting, parse_toml, read_document
from mpilr.case.equations import EQUATIONS
from mpilr.case.formulas.parser import find_name
from mpilr.case.model import Case
from mpilr.errors import InputError
from mpilr.parallel.comm import Comm
from mpilr.spelling import fold, shown


def load_case(comm: Comm, source: object, settings: Sequence[str] = ()) -> Case:
    """Read a path on the root, or a mapping on every process. Collective."""
    if isinstance(source, str | os.PathLike):
        return comm.on_root(_load_file, Path(source), settings)
    with comm.together():
        if not isinstance(source, Mapping):
            raise InputError(f"a case is the path of a TOML file, or a dict; got {shown(source)}")
        case = validate(source, Path.cwd())
    mine = (
        {key: item for key, item in case.resolved.items() if key not in ("parameters", "exact")},
        sorted(case.solver.named),
    )
    if comm.size > 1 and len(set(comm.allgather(hashlib.sha256(repr(mine).encode()).digest()))) > 1:
        raise InputError(
            "the processes were given different cases; to solve one each, pass comm=MPI.COMM_SELF"
        )
    return case


def _load_file(path: Path, settings: Sequence[str]) -> Case:
    document = read_document(path)
    declared = list(_parameters(document))
    for setting in settings:
        apply_setting(document, setting)
    # A misspelt parameter in a sweep would otherwise solve the same problem every time.
    added = tuple(name for name in _parameters(document) if find_name(name, declared) is None)
    return validate(document, path.parent, must_use=added)


def _parameters(document: Mapping[str, Any]) -> Mapping[str, Any]:
    tables = (item for key, item in document.items() if fold(key) == "parameters")
    return next((table for table in tables if isinstance(table, Mapping)), {})


def case_text(case: Case) -> str:
    """The resolved case as TOML."""
    text = tomli_w.dumps({key: item for key, item in case.resolved.items() if item != {}})
    return text.encode(errors="backslashreplace").decode()


def differences(stored: str, case: Case, ignored: Sequence[str] = ()) -> list[str]:
    """Dotted keys in which a stored case poses another problem. Files count by their content."""
    first, second = (
        _problem_entries(parse_toml(text), ignored) for text in (stored, case_text(case))
    )
    return sorted(key for key in first | second if first.get(key) != second.get(key))


def _problem_entries(resolved: Mapping[str, Any], ignored: Sequence[str]) -> dict[str, str]:
    def essence(item: Any) -> Any:
        if isinstance(item, Mapping):
            paths = ("file", "points") if "sha256" in item else ()
            return {k: essence(inner) for k, inner in item.items() if k not in (*paths, *ignored)}
        return [essence(inner) for inner in item] if isinstance(item, list) else item

    # A coefficient that an earlier release did not have was at its default.
    coefficients = EQUATIONS[resolved["equation"]].coefficients
    entries = {key: json.dumps(coefficient.default) for key, coefficient in coefficients.items()}
    for name, section in resolved.items():
        if name not in ("solver", "exact"):
            is_table = isinstance(section, Mapping) and name not in coefficients
            for key, item in section.items() if is_table else [("", section)]:
                entries[f"{name}.{key}".rstrip(".")] = json.dumps(essence(item), sort_keys=True)
    if regions := resolved.get("regions"):  # Their order matters too.
        entries["regions"] = json.dumps(list(regions))
    return entries
