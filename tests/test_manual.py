"""The README, the manual and the notebooks do what they say."""

import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner
from matplotlib import pyplot as plt

from robustsc.cli import main
from tests.marks import long

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def examples(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize(
    "page",
    [
        long(page) if page.stem in ("analysis", "command-line", "report") else page
        for page in filter(examples, [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))])
    ],
    ids=lambda page: page.name,
)
def test_every_example_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in examples(page):
        if language == "python":
            exec(code, names)
        for line in re.findall(r"^(?:\.venv/bin/)?robustsc (.*)", code, re.M):
            result = CliRunner().invoke(main, shlex.split(line, comments=True))
            assert result.exit_code == 0, result.output
    plt.close("all")


def test_generated_pages_are_current():
    for name, page in runpy.run_path(ROOT / "docs/generate.py")["PAGES"].items():
        assert (ROOT / "docs" / name).read_text(encoding="utf-8").split() == page().split(), (
            "run make docs"
        )


@pytest.mark.long
def test_the_site_builds_with_formulas_and_the_reference(tmp_path):
    pytest.importorskip("mkdocs")
    subprocess.run(
        [sys.executable, "-m", "mkdocs", "build", "--strict", "-q", "-d", tmp_path],
        cwd=ROOT,
        check=True,
    )
    assert 'class="arithmatex"' in (tmp_path / "games/index.html").read_text(encoding="utf-8")
    reference = (tmp_path / "api/index.html").read_text(encoding="utf-8")
    names = "network.Network.optimize_worst_case", "robust.solve", "ambiguity.Moments"
    for name in (*names, "decomposition.scenario_tree"):
        assert f'id="robustsc.{name}"' in reference


@pytest.mark.long
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_each_notebook_runs_and_is_committed_with_its_outputs(path, tmp_path):
    nbformat, nbclient = pytest.importorskip("nbformat"), pytest.importorskip("nbclient")
    notebook = nbformat.read(path, as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    committed = [any(out.output_type != "stream" for out in cell.outputs) for cell in cells]
    environment = os.environ | {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute(
        env=environment
    )
    assert committed == [any(out.output_type != "stream" for out in cell.outputs) for cell in cells]
    for cell in cells:
        draws = re.search(r"report\.(plot|diagram)", cell.source)
        assert not draws or any("image/png" in out.get("data", {}) for out in cell.outputs)
