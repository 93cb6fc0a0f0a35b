"""The examples in the pages and the notebooks run."""

import os
import re
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import nbformat
import pytest
from markdown.extensions.toc import slugify
from nbclient import NotebookClient

from benchmarks import (
    ablation,
    batches,
    clusters,
    comparisons,
    cytometry,
    mixed,
    planted,
    reading,
    samples,
    scaling,
    speed,
    study,
    tables,
    validation,
)
from benchmarks.paper import tables as paper
from benchmarks.records import RESULTS, Records, rewritten_pages

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]


def scripts_of(page):
    """Join a page's blocks into a script for each language, in the order of their first blocks.

    Blocks marked sh need a network or a cluster, and are not run.
    """
    scripts = {}
    for language, code in re.findall(
        r"^```(python|bash)\n(.*?)^```", page.read_text(), re.S | re.M
    ):
        scripts[language] = scripts.get(language, "") + code
    return scripts


EXAMPLES = {page.name: scripts for page in PAGES if (scripts := scripts_of(page))}
EXAMPLES["demo"] = {"bash": "python examples/demo.py"}


@pytest.fixture
def this_environment(monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    for name in [name for name in os.environ if "proxy" in name.lower()]:
        monkeypatch.delenv(name)


@pytest.mark.integration
@pytest.mark.timeout(1200)
@pytest.mark.parametrize("name", EXAMPLES)
def test_a_pages_examples_run(name, tmp_path, this_environment):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    for language, code in EXAMPLES[name].items():
        command = ["python", "-c", code] if language == "python" else ["bash", "-ec", code]
        subprocess.run(command, cwd=tmp_path, check=True, timeout=900)


@pytest.mark.integration
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_has_its_outputs_and_runs(path, tmp_path, this_environment):
    notebook = nbformat.read(path, 4)
    assert any(
        "image/png" in out.get("data", {})
        for cell in notebook.cells
        for out in cell.get("outputs", [])
    )
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [slugify(heading, "-") for heading in headings], name


TABLES = {
    "paper": paper.tables,
    "published": partial(tables.tables_of, "published"),
    "packaged": partial(tables.tables_of, "packaged"),
    "clusters": clusters.tables,
    "batches": batches.tables,
    "mixed": mixed.tables,
    "planted": planted.tables,
    "comparisons": comparisons.tables,
    "study": study.tables,
    "samples": samples.tables,
    "speed": speed.tables,
    "scaling": scaling.tables,
    "cytometry": cytometry.tables,
    "reading": reading.tables,
    "ablation": ablation.tables,
    "validation": validation.tables,
}


@pytest.mark.parametrize("name", TABLES)
def test_the_manuals_tables_come_from_the_results_files(name):
    records = Records(RESULTS / f"{name}.jsonl")
    assert records
    for page, text in rewritten_pages(TABLES[name](records)).items():
        assert page.read_text() == text
