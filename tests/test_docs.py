"""The code in the README, the docs and the examples runs, and their links lead somewhere."""

import graphlib
import re
import runpy
import shlex
from decimal import Decimal

import pytest
from matplotlib import pyplot
from support import ROOT, has_bad_data

from pyssf.cli.main import main

PAGES = [ROOT / "README.md", ROOT / "csrc/README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = sorted(ROOT.glob("examples/*.py"))


WITH_OUTPUTS = runpy.run_path(str(ROOT / "docs/write_outputs.py"))["with_outputs"]
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]\d+)?")


def shown(text):
    """Return the words and the numbers in a page's outputs, without pandas' footers."""
    outputs = re.sub(r".*dtype: .*", "", "".join(re.findall(r"```text\n(.*?)```", text, re.DOTALL)))
    return NUMBER.sub(" ", outputs).split(), NUMBER.findall(outputs)


@pytest.mark.parametrize(
    "page",
    [path for path in PAGES if "```python" in path.read_text("utf-8")],
    ids=lambda path: path.name,
)
@has_bad_data
def test_a_page_shows_what_its_code_prints(page, tmp_path):
    (words, numbers), want = shown(WITH_OUTPUTS(page, tmp_path)), shown(page.read_text("utf-8"))
    assert words == want[0], "run: python3 run.py outputs"
    for got, printed in zip(numbers, want[1], strict=True):  # to the last digit shown
        rounded = Decimal(printed).normalize() if abs(float(printed)) > 100 else Decimal(printed)
        unit = 10.0 ** rounded.as_tuple().exponent
        assert float(got) == pytest.approx(float(printed), rel=2e-3, abs=1.01 * unit)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_exist(page):
    for target in re.findall(r"\]\(([\w./-]+)[)#]", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.stem)
def test_an_example_prints_its_results(example, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(example), run_name="__main__")
    printed = capsys.readouterr().out
    assert re.search("converged|Strong convergence|posterior mean", printed)
    assert "not converged" not in printed
    assert not re.search(r"\bnan\b", printed, re.IGNORECASE)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_the_api_reference_is_current():
    page = runpy.run_path(str(ROOT / "docs/write_api.py"))["page"]()
    assert (ROOT / "docs/api.md").read_text("utf-8") == page, "run: python3 run.py api"


@pytest.mark.parametrize(
    "commands",
    re.findall(r"```sh\n(.*?)\n```", (ROOT / "docs/cli.md").read_text("utf-8"), re.DOTALL),
)
def test_the_commands_of_the_docs_run(commands, tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    for command in commands.splitlines():
        assert main(shlex.split(command)[1:]) == 0, command


def imports_by_module():
    """Those for type checkers and inside functions count too."""
    paths = {
        ".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in ROOT.glob("pyssf/*/**/*.py")
    }
    pattern = re.compile(r"from (pyssf[\w.]*) import (\([^)]*|.*)")
    return {
        module: paths.keys()
        & {
            name
            for base, names in pattern.findall(path.read_text("utf-8"))
            for name in (base, *(f"{base}.{word}" for word in re.findall(r"\w+", names)))
        }
        for module, path in paths.items()
    }


def test_no_modules_import_one_another_in_a_circle():
    imports = imports_by_module()
    assert "pyssf.engine.ensemble" in imports["pyssf.api.fit"]
    graphlib.TopologicalSorter(imports).prepare()


def test_imports_point_down_the_table_of_layers():
    rows = re.findall(
        r"^\| (`pyssf/\w+/`.*?) \|", (ROOT / "docs/architecture.md").read_text(), re.M
    )
    depth = {name: i for i, row in enumerate(rows) for name in re.findall(r"pyssf/(\w+)/", row)}
    for module, imported in imports_by_module().items():
        for name in imported:
            assert depth[name.split(".")[1]] >= depth[module.split(".")[1]], (module, name)
