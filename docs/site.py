"""The hooks that gather the files of the site, and keep the numbers of its tables whole.

MkDocs takes its files from one folder. Our pages are also read in the repository, so they link to
files all over it. The site therefore has the layout of the repository, and holds the pages of its
navigation, all that they link to, and MathJax.
"""

import posixpath
import re
from importlib.resources import files as package_files
from pathlib import Path

from mkdocs.plugins import event_priority
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[1]
MATHJAX = "mathjax/tex-svg-full.js"
"""This build of MathJax is one file that loads no other, so it needs no network."""


@event_priority(100)  # The plugins must see these files, such as the one that converts notebooks.
def on_files(files, config):
    of_theme = [file for file in files if file.src_dir != config.docs_dir]
    styles = [path for path in config.extra_css if path.startswith("docs/")]  # Plugins add others.
    paths = _with_linked([*_pages(config.nav), *styles])
    own = [File(path, str(ROOT), config.site_dir, False) for path in sorted(paths)]
    source = package_files("mathjax") / "static/mathjax/es5" / posixpath.basename(MATHJAX)
    return Files([*of_theme, *own, File.generated(config, MATHJAX, abs_src_path=str(source))])


def on_page_content(html, **_):
    """A browser would break 7.1e-3 after its hyphen, and the jump S → I beside its arrow."""
    cell, whole = r"(?<=<td>)[^<]+", r"[\d.]+e-\d+|\w+ [→↔] \w+"
    return re.sub(cell, lambda x: re.sub(whole, r'<span class="whole">\g<0></span>', x[0]), html)


def _pages(nav):
    if isinstance(nav, str):
        return [nav]
    entries = nav.values() if isinstance(nav, dict) else nav
    return [page for entry in entries for page in _pages(entry)]


def _with_linked(paths):
    found, waiting = set(paths), list(paths)
    while waiting:
        page = waiting.pop()
        text = (ROOT / page).read_text("utf-8") if page.endswith((".md", ".ipynb")) else ""
        for link in re.findall(r"\]\(([^)#:]+)[)#]", text):
            path = posixpath.normpath(posixpath.join(posixpath.dirname(page), link))
            if path not in found and (ROOT / path).is_file():
                found.add(path)
                waiting.append(path)
    return found
