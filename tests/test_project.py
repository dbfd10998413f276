"""The manual's snippets, links and figures, and the layering of the source."""

import re
import sys
import tomllib

import pytest
from commands import ROOT, execute
from imports import imported

import mpilr

MEASUREMENTS = ROOT / "benchmarks" / "measurements.md"
PAGES = [
    ROOT / "README.md",
    ROOT / "output" / "README.md",
    MEASUREMENTS,
    *sorted((ROOT / "docs").rglob("*.md")),
]
LAYERS = [
    "parallel",
    "tensor",
    "grid",
    "values",
    "case",
    "control",
    "operators",
    "linear",
    "nonlinear",
    "stepping",
    "equations",
    "engines",
    "driver",
    "fields",
    "results",
    "api",
    "cli",
]


def snippets(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def page_name(page):
    return str(page.relative_to(ROOT))


def figures(text):
    """Its numbers as they are written, without their signs."""
    return set(re.findall(r"\d+(?:[,.]\d+)*(?:e[-+]?\d+)?", text))


@pytest.mark.commands
@pytest.mark.parametrize(
    "page", [p for p in PAGES if snippets(p, "(?:toml|sh|python)")], ids=page_name
)
def test_the_snippets_run(page, tmp_path):
    """`console` blocks are left out: they install, submit or call make.

    Each line of a `text` block is part of what the page's snippets print.
    """
    for text in snippets(page, "toml"):
        if named := re.match(r"# (\S+\.toml)", text):
            (tmp_path / named[1]).write_text(text)
        else:
            solution = mpilr.solve(tomllib.loads(text))
            assert max(solution.errors.values(), default=0) < 1e-5
    printed = ""
    for runner, language in [(["bash", "-e", "-c"], "sh"), ([sys.executable, "-c"], "python")]:
        done = execute([*runner, "".join(snippets(page, language))], tmp_path)
        assert done.returncode == 0, done.stderr
        printed += done.stdout + done.stderr
    for line in "".join(snippets(page, "text")).splitlines():
        assert line in printed


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_the_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.is_file(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings
            ]


@pytest.mark.parametrize("page", [p for p in PAGES if "<!-- from:" in p.read_text()], ids=page_name)
def test_the_figures_are_the_measured_ones(page):
    """A table under `<!-- from: a b -->` quotes those tables of measurements.md.

    Its header and its first column describe the cases, and are not checked.
    """
    tables = dict(re.findall(r"<!-- (\S+) -->\n(.*?)<!-- \1 -->", MEASUREMENTS.read_text(), re.S))
    for names, table in re.findall(r"<!-- from: (.*) -->\n((?:\|.*\n)+)", page.read_text()):
        measured = figures("".join(tables[name] for name in names.split()))
        for row in table.splitlines()[2:]:
            assert figures(row.split("|", 2)[2]) <= measured, row


def breaches(source, package):
    """What the source, in a package of some layer, imports and may not."""
    layer = package.split(".")[1]
    forbidden = LAYERS[LAYERS.index(layer) + 1 :]
    if "api" in forbidden:  # The public names, and the bare package that has them, lead there.
        forbidden += [*mpilr.__all__, "*", ""]
    waiting, seen, found = imported(source, package), set(), set()
    while waiting:
        seen.add(name := waiting.pop())
        top, part, *_ = *name.split("."), ""
        if (top == "mpi4py" and layer != "parallel") or (top == "mpilr" and part in forbidden):
            found.add(name)
        elif top == "mpilr" and (path := ROOT / "mpilr" / f"{part}.py").is_file():
            # A module outside the layers must not be a way round them.
            waiting |= imported(path.read_text(), "mpilr") - seen
    return found


def test_every_folder_is_a_layer():
    paths = (path.relative_to(ROOT / "mpilr") for path in (ROOT / "mpilr").glob("*/**/*.py"))
    assert {path.parts[0] for path in paths} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_below(layer):
    for path in (ROOT / "mpilr" / layer).rglob("*.py"):
        assert not breaches(path.read_text(), ".".join(path.parent.relative_to(ROOT).parts)), path


@pytest.mark.parametrize(
    "source",
    [
        "import mpilr.api.solution",
        "import os, mpilr.grid as grid",
        "import mpilr",
        "from mpilr.engines.flow import FlowSolver",
        "from mpilr import arrays, driver",
        "from mpilr import solve",
        "from mpilr import *",
        "from mpilr import fileformat",  # which imports the grid
        "from .. import grid",
        "from ..grid.axis import Axis",
        "def late():\n    from mpilr.cli import main",
        "if TYPE_CHECKING:\n    from mpilr.case.model import Case",
        "from mpi4py import MPI",
        "importlib.import_module('mpi4py.MPI')",
        "import_module(name='mpilr.api')",
        "import_module('..api', __package__)",
        "import_module('.api', package='mpilr')",
        "from importlib import import_module as load\nload('mpi4py')",
        "__import__('mpi4py')",
        "__import__('api', globals(), level=2)",
        "HOMES = {'solve': 'mpilr.api.solution'}",
        "HOMES = ['mpilr.cli.main:main']",
        "HOMES = {'a': 'api.solution'}\nimport_module(f'mpilr.{HOMES[name]}')",
        "for name in ['cli']:\n    import_module('mpilr.' + name)",
        "for name in ['mpi4py']:\n    import_module(name)",
    ],
)
def test_a_breach_of_the_layers_is_seen(source):
    assert breaches(source, "mpilr.tensor")


@pytest.mark.parametrize(
    "source",
    [
        "from mpilr.parallel.comm import Comm",
        "from mpilr import __version__, limits, parallel",
        "from . import grid",
        "from ..parallel import rows",
        "from scipy import linear",
        "import_module('.api', __package__)",
        "import_module(f'{__package__}.{name}')\nNAMES = ['api']",
        "__import__('mpilr', fromlist=['parallel'])",
        "file['fields'], case['grid.cells'], version('mpi4py'), 'mpilr.api is above'",
    ],
)
def test_a_sound_import_is_no_breach(source):
    assert not breaches(source, "mpilr.tensor")


def test_the_lazy_table_of_the_package_is_seen():
    names = imported((ROOT / "mpilr" / "__init__.py").read_text(), "mpilr")
    assert {getattr(mpilr, name).__module__ for name in mpilr._HOMES} <= names


def test_every_public_name_is_documented():
    """As a whole word of inline code, so that neither `argmin` nor prose counts for `min`."""
    manual = re.sub(r"```.*?```", "", (ROOT / "docs" / "python-api.md").read_text(), flags=re.S)
    documented = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]+)`", manual))))
    for name in mpilr.__all__:
        item = getattr(mpilr, name)
        members = [
            member
            for member in dir(item)
            if not (member.startswith("_") or hasattr(Exception, member))
        ]
        assert not {name, *members} - documented, name
