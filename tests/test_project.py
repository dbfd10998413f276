"""The manual's snippets, links and figures, and the layering of the source."""

import ast
import re
import sys
import tomllib

import pytest
from commands import ROOT, execute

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
    "solvers",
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


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_below(layer):
    forbidden = [f"mpilr.{above}" for above in LAYERS[LAYERS.index(layer) + 1 :]] + ["mpi4py"] * (
        layer != "parallel"
    )
    for path in (ROOT / "mpilr" / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [getattr(node, "module", ""), *(alias.name for alias in node.names)]
                assert not any(name.startswith(tuple(forbidden)) for name in names), path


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
