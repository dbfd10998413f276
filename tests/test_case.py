"""Case files as people save them, and what they are told when one is wrong."""

import copy
import math
import tomllib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mpilr
from mpilr.case.document.load import case_text, differences, load_case
from mpilr.case.document.text import decode, parse_toml
from mpilr.cli.interrupts import slurm_seconds
from mpilr.parallel.comm import SERIAL

CLEAN = """# Café, 20 °C
equation = "stokes"
[grid]
cells = [1024, 1000000]
layout = "semi-staggered"
[parameters]
speed = 2
[source]
force = [0, "sin(pi*y)"]
[boundary]
default = "no-slip"
ymax = { velocity = ["speed", 0] }
[solver]
max_rank = 100
"""


@pytest.fixture
def load(tmp_path):
    def write_and_load(content, *settings):
        path = tmp_path / "case.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_case(SERIAL, path, settings)

    return write_and_load


@pytest.mark.parametrize(
    "variant",
    [
        *(
            CLEAN.encode(name)
            for name in (
                "utf-8-sig",
                "utf-16",
                "utf-16-le",
                "utf-16-be",
                "utf-32",
                "cp1252",
                "mac-roman",
            )
        ),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(" = ", "\u00a0= "),
        CLEAN.replace("no-slip", "No_Slip").replace("semi-staggered", "SEMI STAGGERED"),
        CLEAN.replace("[grid]", "[Grid]").replace("max_rank", "Max-Rank").replace("ymax", "YMAX"),
        CLEAN.replace("1024, 1000000", '"2^10", 1e6'),
    ],
    ids=range(13),
)
def test_variants_give_the_clean_case(load, variant):
    assert load(variant).resolved == load(CLEAN).resolved


def test_all_errors_come_at_once_with_their_keys(load):
    text = (
        CLEAN.replace("1024", "1")
        .replace("max_rank", "max_rnk")
        .replace("pi*y", "2y")
        .replace("ymax", "zmax")
    )
    with pytest.raises(mpilr.InputError) as caught:
        load(text + "tolerance = 1e-15\nviscosity = 2")
    keys = [
        line.split(":")[0] for line in str(caught.value).splitlines() if not line.startswith(" ")
    ]
    assert sorted(keys) == [
        "boundary.zmax",
        "grid.cells",
        "solver.max_rnk",
        "solver.tolerance",
        "solver.viscosity",
        "source.force[1]",
    ]
    assert "did you mean 'max_rank'" in str(caught.value)
    assert "belongs at the top" in str(caught.value)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("boundary.xmin=free-slip", "boundary.xmin: the semi-staggered layout has only velocity"),
        ("boundary.xmin={dirichlet=0}", "boundary.xmin: dirichlet faces are only for .*poisson"),
        ("grid.cells=[2.5,4]", "grid.cells: must be a whole number"),
        ("grid.cells=[2^28,4]", "grid.cells: .*limit of 134217728"),
        ("grid.cells=[true,4]", "grid.cells: expected a number"),
        ("grid.box=[[1,0],[0,1]]", "grid.box: .*must ascend"),
        ("viscosity=0", "viscosity: must be from"),
        ("viscosity=x", "grid.layout: a viscosity that varies needs"),
        ("viscosity=nan", "viscosity: nan is not a finite"),
        ("shift=-1", "shift: must be from"),
        ("solver.method=cross", "solver.method: 'cross' is not one of subspace, gmres, full"),
        ("solver.max_rank=1e9", "solver.max_rank: .*limit"),
        ("source.force=[0]", "source.force: expected a list of 2"),
        ("source.divergence=9**9**9**9", "source.divergence: .*not a finite"),
        ("source.divergence={file='none.npy'}", "source.divergence: no such file"),
        ("source.divergence={points=[[2,0,1]]}", "source.divergence: .*outside the box"),
        ("parameters.speed=2*speed", "parameters.speed: defined in a circle"),
        ("parameters.sped=3", "parameters.sped: no formula uses it"),
        ("parameters.viscosity=3", "parameters.viscosity: this sets nothing"),
        ("parameters.x=3", "parameters.x: "),
        ("grid.cells", "expected KEY=VALUE"),
    ],
)
def test_a_fault_is_named(load, setting, message):
    with pytest.raises(mpilr.InputError, match=message):
        load(CLEAN, setting)


def test_a_lone_periodic_face_is_refused(load):
    with pytest.raises(mpilr.InputError, match=r"boundary\.xmax: .*periodic xmin"):
        load(CLEAN, "grid.layout=staggered", "boundary.xmax=periodic")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace('"stokes"', "stokes"), "line 2: .*need quotes"),
        (CLEAN.replace("speed = 2", "speed = 2,5"), "line 7: .*decimal point"),
        (CLEAN.replace('"no-slip"', "“no-slip”"), "line 11: .*straight quotes"),
        (CLEAN.replace("sin(pi*y)", "20°").encode("cp1252"), "source.force"),
        (CLEAN + "[GRID]\n", "GRID: grid is given twice"),
        ("#" * 2**21, "larger than the limit"),
        ("a = " + "[" * 100_000, "nested deeper"),
        ("a." * 200_000 + "a = 1", "nested deeper"),
        ("a = " + "9" * 100_000, "too many digits"),
        (
            CLEAN.replace(
                "speed = 2",
                "speed = 'p40'\np0 = 'x'\n"
                + "\n".join(f"p{k + 1} = 'p{k}*p{k}'" for k in range(40)),
            ),
            "past the limits",
        ),
        ("", "equation: missing"),
    ],
    ids=range(11),
)
def test_unreadable_files_are_refused(load, text, message):
    with pytest.raises(mpilr.InputError, match=message):
        load(text)


def test_set_takes_toml_or_bare_words(load):
    case = load(
        CLEAN,
        "GRID.cells=[8,2^4]",
        "solver.method=gmres",
        "source.force=[max(x,y),0]",
        "parameters.Speed=3",
    )
    assert (case.cells, case.solver.method) == ((8, 16), "gmres")
    assert case.resolved["source"]["force"] == ["max(x,y)", 0]
    assert case.resolved["parameters"] == {"speed": 3}


def test_the_resolved_case_is_a_case_and_knows_its_files_by_content(load, tmp_path):
    np.save(tmp_path / "g.npy", np.zeros(3))
    case = load(CLEAN, "source.divergence={file='g.npy'}")
    text = case_text(case)
    assert tomllib.loads(text)["source"]["divergence"]["file"] == str(tmp_path / "g.npy")
    assert load(text).resolved == case.resolved
    np.save(tmp_path / "g.npy", np.ones(3))
    changed = load(CLEAN, "source.divergence={file='g.npy'}", "solver.method=gmres")
    assert differences(text, changed) == ["source.divergence"]
    with pytest.raises(mpilr.InputError, match="has changed"):
        load(text)


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("90", 5400),
        ("1:30", 90),
        ("1:30:00", 5400),
        ("2-12", 216_000),
        ("1-0:5", 86_700),
        ("0", math.inf),
    ],
)
def test_times_are_spelled_as_in_slurm(text, seconds):
    assert slurm_seconds(text) == seconds


@given(st.integers(0, len(CLEAN)), st.integers(0, 4), st.binary(max_size=4))
def test_any_damaged_file_is_a_case_or_an_input_error(at, cut, inserted):
    raw = CLEAN.encode()
    try:
        case = load_case(SERIAL, parse_toml(decode(raw[:at] + inserted + raw[at + cut :])))
    except mpilr.InputError as error:
        assert str(error)
    else:
        assert load_case(SERIAL, tomllib.loads(case_text(case))).cells == case.cells


WORDS = [
    "file",
    "points",
    "velocity",
    "field",
    "dirichlet",
    "x",
    "periodic",
    "poisson",
    "2^3",
    "\0",
    "",
]
JUNK = st.recursive(
    st.one_of(
        st.sampled_from(WORDS), st.integers(), st.floats(), st.booleans(), st.dates(), st.none()
    ),
    lambda inner: (
        st.lists(inner, max_size=4) | st.dictionaries(st.sampled_from(WORDS), inner, max_size=2)
    ),
    max_leaves=8,
)
PLACES = (
    "equation viscosity grid grid.cells grid.box grid.layout parameters parameters.speed source "
    "source.force source.divergence boundary boundary.ymax exact solver solver.tolerance"
)


@given(st.dictionaries(st.sampled_from(PLACES.split()), JUNK, min_size=1, max_size=3))
def test_any_document_is_a_case_or_an_input_error(changes):
    document = tomllib.loads(CLEAN)
    for place, junk in sorted(changes.items(), reverse=True):
        section, _, key = place.rpartition(".")
        (document[section] if section else document)[key] = copy.deepcopy(junk)
    try:
        case = load_case(SERIAL, document)
    except mpilr.InputError as error:
        assert ": " in str(error)
    else:
        assert load_case(SERIAL, tomllib.loads(case_text(case))).cells == case.cells
