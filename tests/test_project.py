"""The manual's snippets and links, and the layering of the source."""

import ast
import re
import sys
import tomllib

import pytest
from commands import ROOT, execute

import mpilr

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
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


@pytest.mark.commands
@pytest.mark.parametrize(
    "page", [p for p in PAGES if snippets(p, "(?:toml|sh|python)")], ids=lambda page: page.name
)
def test_the_snippets_run(page, tmp_path):
    """`console` blocks are left out: they install, submit or call make."""
    for text in snippets(page, "toml"):
        if named := re.match(r"# (\S+\.toml)", text):
            (tmp_path / named[1]).write_text(text)
        else:
            solution = mpilr.solve(tomllib.loads(text))
            assert max(solution.errors.values(), default=0) < 1e-5
    for runner, language in [(["bash", "-e", "-c"], "sh"), ([sys.executable, "-c"], "python")]:
        done = execute([*runner, "".join(snippets(page, language))], tmp_path)
        assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.is_file()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w ]", "", text.lower()).replace(" ", "-") for text in headings
            ]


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
    manual = (ROOT / "docs" / "python-api.md").read_text()
    for name in mpilr.__all__:
        item = getattr(mpilr, name)
        members = [
            member
            for member in dir(item)
            if not (member.startswith("_") or hasattr(Exception, member))
        ]
        assert all(word in manual for word in [name, *members]), name
