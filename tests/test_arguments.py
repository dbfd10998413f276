"""Every argument of the Python API, given every wrong kind of value."""

import functools
import math

import numpy as np
import pytest
import xarray
from cases import cavity
from matplotlib.figure import Figure

import mpilr
from mpilr import Tucker
from mpilr.cli.messages import explain

ODD_VALUES = [
    *(None, True, 3, -1, 2.5, 1j, math.nan, math.inf, 10**400),
    *("", "word", "a\0b", b"word", object(), len, {}, {"a": 1}, {1, 2}),
    *([], [3], [1, 2], [None, None], ["a", "b"], [1j, 2j], [[1, 2], [3]], [[], []], [2.5, 3.5]),
    *(("z", 10**400), [[0, 10**400]] * 2),
    *(
        np.array(2.0),
        np.zeros(3),
        np.ones((2, 2)),
        np.array(["u", "v"]),
        np.array([[None] * 2] * 2),
    ),
]
LINE = np.linspace(0, 1, 4)


@pytest.fixture(scope="module")
def calls(tmp_path_factory):
    """By name: (a callable, and keyword arguments with which it works)."""
    path, flow = tmp_path_factory.mktemp("arguments") / "a.h5", mpilr.solve(cavity(4))
    flow.save(path)
    u, building = flow["u"], {"tolerance": 1e-9, "max_rank": 9, "comm": None}
    with mpilr.open(path) as result:
        found = {
            "solve": (mpilr.solve, {"case": cavity(4), "comm": None}),
            "open": (lambda path: mpilr.open(path).close(), {"path": path}),
            "save": (mpilr.save, {"path": "b.h5", "fields": {"u": u}, "overwrite": True}),
            "Solution.save": (flow.save, {"path": "b.h5", "overwrite": True}),
            "coordinates": (flow.coordinates, {"name": "u"}),
            "plot": (
                mpilr.plot,
                {"source": flow, "field": "p", "history": False}
                | dict.fromkeys(["ax", "window", "slice", "range"]),
            ),
            "xarray": (
                lambda **given: xarray.open_dataset(engine="mpilr", **given).close(),
                {"filename_or_obj": path, "drop_variables": None},
            ),
            "from_function": (
                Tucker.from_function,
                {"function": np.add, "coordinates": [LINE, LINE], **building},
            ),
            "from_array": (Tucker.from_array, {"array": np.eye(3), **building}),
            "from_factors": (
                Tucker.from_factors,
                {"factors": [LINE, LINE], "core": None, "shape": None, "comm": None},
            ),
            "own_rows": (Tucker.own_rows, {"length": 4, "comm": None}),
            "sum": (Tucker.sum, {"terms": [u, u], "tolerance": 0}),
            "round": (u.round, {"tolerance": 0.1, "max_rank": 2}),
            "dot": (u.dot, {"other": u}),
        }
        for kind, item in (("Tucker", flow), ("Field", result)):
            field = item["u"]
            found |= {
                f"{kind} by name": (item.__getitem__, {"name": "u"}),
                f"{kind} flux": (item.flux, {"face": "xmax"}),
                f"{kind}.at": (functools.partial(at_x, field.at), {"x": 0.5}),
                f"{kind}.on_grid": (functools.partial(at_x, field.on_grid), {"x": 0.5}),
                f"{kind}.line": (field.line, {"start": [0, 0], "end": [1, 1], "points": 3}),
                f"{kind}.derivative": (field.derivative, {"axis": "x"}),
                f"{kind}.on": (field.on, {"other": flow["p"]}),
            }
        yield found


def at_x(method, x):
    return method(x, [0.2, 0.4])


def names_it(message, key, value):
    """A name or a path that leads nowhere is quoted instead, and a case names its own keys."""
    if key == "case" and isinstance(value, dict):
        return "equation" in message
    is_quoted = isinstance(value, str) and (value in message or repr(value) in message)
    return key in message or is_quoted or (key == "x" and "coordinates" in message)


@pytest.mark.sweep
def test_an_odd_argument_works_or_is_refused_by_name(calls, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    faults = []
    for name, (function, good) in calls.items():
        function(**good)
        for key in good:
            for value in ODD_VALUES:
                try:
                    function(**good | {key: value})
                except Exception as error:
                    if not (
                        isinstance(error, mpilr.InputError) and names_it(str(error), key, value)
                    ):
                        faults.append(f"{name}({key}={value!r:.30}): {error!r:.150}")
    assert not faults, "\n".join(faults)


def test_what_numpy_or_python_would_take_wrongly_is_refused(calls, tmp_path):
    for name, wrong in [
        ("Solution.save", {"overwrite": "no", "path": tmp_path / "b.h5"}),
        ("plot", {"history": "no"}),
        ("plot", {"range": "01"}),
        ("plot", {"ax": Figure().subplots(1, 2)}),
        ("plot", {"ax": Figure().add_subplot(projection="polar")}),
        ("Field.at", {"x": np.array([0.5j, 0.5])}),
        ("Field.line", {"points": 2.5}),
        ("own_rows", {"length": -1}),
        ("from_factors", {"shape": [4.5, 4]}),
    ]:
        function, good = calls[name]
        with pytest.raises(mpilr.InputError, match=f"^{next(iter(wrong))}: "):
            function(**good | wrong)


def test_a_closed_result_says_so(solved):
    (result := solved(cavity(4))).close()
    for use in (lambda: result.stored, lambda: mpilr.plot(result), lambda: 1 / result["speed"]):
        with pytest.raises(mpilr.InputError, match="the result is closed"):
            use()


def test_an_error_without_a_text_is_explained_without_one():
    assert explain(MemoryError()).startswith("mpilr: error: out of memory; ")
    assert "out of memory (8 GB); " in explain(MemoryError("8 GB"))
