"""The code in the README, the manual and the notebooks runs, and their links lead somewhere."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import nbformat
import pytest
from nbclient import NotebookClient

from jaxph._cli import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def commands(page):
    return [line for block in blocks(page, "sh") for line in block.splitlines() if line.startswith("jaxph ")]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[] if page == PAGES[0] else pytest.mark.slow)
        for page in PAGES
        if (blocks(page, "python") or commands(page))
        and page.name != "tutorial.md"  # the pictures run that one
    ],
)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    """Any status but OPTIMAL warns, and a warning fails the test."""
    shutil.copytree(ROOT / "tests" / "data", tmp_path / "tests" / "data")
    monkeypatch.chdir(tmp_path)
    code = "\n".join(blocks(page, "python"))
    with jax.enable_x64("jax_enable_x64" in code):
        exec(compile(code, str(page), "exec"), {"__name__": "page"})
    plt.close("all")
    assert [main(shlex.split(line)[1:]) for line in commands(page)] == [0] * len(commands(page))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_a_notebook_is_stored_with_its_pictures(path):
    assert any("image/png" in output.get("data", {}) for output in outputs(nbformat.read(path, 4)))


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_a_notebook_runs(path, monkeypatch):
    monkeypatch.delenv("XLA_FLAGS")  # these run long enough to need optimised code
    executed = NotebookClient(nbformat.read(path, 4), timeout=1200).execute()
    assert not [output.text for output in outputs(executed) if "SolveWarning" in output.get("text", "")]


@pytest.mark.slow
def test_one_script_draws_every_picture_and_the_tutorial_prints_what_it_says(tmp_path, capsys, float32):
    runpy.run_path(ROOT / "docs" / "pictures.py")["main"](tmp_path)
    shown = {name for page in PAGES for name in re.findall(r"pictures/([\w-]+\.png)", page.read_text())}
    for folder in (tmp_path, ROOT / "docs" / "pictures"):
        assert {path.name for path in folder.iterdir()} == shown
    said = re.findall(r"^print.*\n# (.*)", (ROOT / "docs" / "tutorial.md").read_text(), re.MULTILINE)
    assert capsys.readouterr().out.splitlines() == said
