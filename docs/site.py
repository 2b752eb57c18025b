"""The hooks with which MkDocs builds the site from pages that are also read as plain Markdown."""

import importlib
import inspect
import posixpath
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[1]
PACKAGES = "mfgflow", "mfgflow.games", "mfgflow.networks", "mfgflow.solver", "mfgflow.training"
LIGHTNING = "GamesDataModule", "FlowMapModule"
STYLE = "\n\n<style>.md-typeset table code {word-break: normal}</style>"


def on_files(files, config):
    """The site has the layout of the repository, and holds every file to which the README leads."""
    of_theme = [file for file in files if file.src_dir != config.docs_dir]
    own = [File(path, str(ROOT), config.site_dir, False) for path in sorted(_linked("README.md"))]
    return Files([*of_theme, *own, File.generated(config, "reference.md", content=_reference())])


def on_page_markdown(markdown, **_):
    """Equations become MathML, which browsers typeset without a script."""

    def typeset(block):
        lines = (convert(line, display="block") for line in block[1].strip().split("\\\\\n"))
        return "\n".join(f'<div style="overflow-x: auto; padding: 0.3em">{x}</div>' for x in lines)

    return re.sub(r"```math\n(.*?)```", typeset, markdown, flags=re.DOTALL) + STYLE


def _linked(start):
    found, waiting = {start}, [start]
    while waiting:
        page = waiting.pop()
        for link in re.findall(r"\]\(([^)#:]+)[)#]", (ROOT / page).read_text(encoding="utf-8")):
            path = posixpath.normpath(posixpath.join(posixpath.dirname(page), link))
            if path not in found and (ROOT / path).is_file():
                found.add(path)
                waiting += [path] * path.endswith(".md")
    return found


def _reference():
    """A page that has mkdocstrings show each public class and function."""
    lines, seen = ["# Classes and functions"], set()
    for package in map(importlib.import_module, PACKAGES):
        lines.append(f"## {package.__name__}")
        for name in [*package.__all__, *LIGHTNING * (package.__name__ == "mfgflow")]:
            part = getattr(package, name)
            if (inspect.isclass(part) or inspect.isfunction(part)) and part not in seen:
                seen.add(part)
                options = "heading_level: 3" + "\n      members: [operator]" * (name in LIGHTNING)
                options += "\n      show_root_full_path: false"
                lines.append(f"::: {part.__module__}.{name}\n    options:\n      {options}")
    return "\n\n".join(lines)
