"""The manual as a site: its mathematics, reference, gallery and notebooks, and the citation."""

import importlib
import pkgutil
import re
import subprocess
import sys

import nbformat
import pytest
import yaml

import mfgflow
from support.commands import ROOT

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
PACKAGES = "mfgflow", "mfgflow.games", "mfgflow.networks", "mfgflow.solver", "mfgflow.training"


def read(path):
    return path.read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_site_has_its_mathematics_and_notebooks_and_needs_no_network(tmp_path):
    build = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True)
    for page in tmp_path.rglob("*.html"):
        loaded = re.findall(r'<(?:script|img)[^>]* src="(.*?)"', read(page))
        loaded += re.findall(r'<link rel="stylesheet" href="(.*?)"', read(page))
        if page.name != "404.html":  # Its paths start at the root of a server.
            assert all((page.parent / path).is_file() for path in loaded), page
            assert any("mathjax" in path for path in loaded)
    source, games = read(ROOT / "docs/games.md"), read(tmp_path / "docs/games.html")
    assert games.count('<div class="arithmatex">') == source.count("```math") > 0
    assert games.count('<span class="arithmatex">') == source.count("$") / 2 > 0
    for notebook in NOTEBOOKS:
        assert ".png" in read(tmp_path / f"notebooks/{notebook.stem}.html").partition("<article")[2]
    assert 'id="mfgflow.Vector"' in read(tmp_path / "docs/reference/writing_a_game.html")


def test_the_reference_has_every_public_class_and_function():
    pages = "".join(map(read, (ROOT / "docs/reference").glob("*.md")))
    listed = [pkgutil.resolve_name(name) for name in re.findall(r"^::: (\S+)", pages, re.MULTILINE)]
    public = {name: getattr(mfgflow, name) for name in dir(mfgflow)}
    for package in map(importlib.import_module, PACKAGES):
        public |= {name: getattr(package, name) for name in package.__all__ if name != "KINDS"}
    assert [name for name, part in public.items() if part not in listed] == []


def test_the_gallery_has_one_picture_for_each_game():
    pattern = r"\(figures/(gallery/\w+\.png)\).*\]\(#(\w+)\)"
    pictures, games = zip(*re.findall(pattern, read(ROOT / "docs/games.md")), strict=True)
    assert sorted(games) == sorted(path.stem for path in (ROOT / "conf/model").glob("*.yaml"))
    assert len({(ROOT / "docs/figures" / name).read_bytes() for name in pictures}) == len(games)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_stores_the_output_of_one_whole_run(path):
    """If this fails after an edit, run `make notebooks`."""
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == [*range(1, len(cells) + 1)]
    outputs = [output for cell in cells for output in cell.outputs]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [x for x in outputs if x.output_type == "error" or x.get("name") == "stderr"]


def test_the_citation_names_the_paper_that_the_readme_credits():
    (paper,) = yaml.safe_load(read(ROOT / "CITATION.cff"))["references"]
    readme = " ".join(read(ROOT / "README.md").split())
    assert paper["title"] in readme and paper["url"].endswith("2602.13169")
    assert all(f"{x['given-names']} {x['family-names']}" in readme for x in paper["authors"])
