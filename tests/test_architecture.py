import ast
import re
import subprocess
import sys

import networkx as nx
import pytest

import mfgflow
from support.commands import ROOT

LAYERS = [
    "errors",
    "console",
    "resources",
    "formats",
    "derivatives",
    "games",
    "targets",
    "model",
    "results",
    "solver",
    "networks",
    "runs",
    "players",
    "prediction",
    "prediction_gradients",
    "operator",
    "data",
    "analysis",
    "training",
    "config",
    "cli",
]
"""A module imports only from its own layer and from those before it."""
UPWARD = ("base.py", "model", "minimiser")
"""The one exception is `Game.best_control`, which a user may call on a game without a model."""
FIRST_USER = {
    "lightning": "data",
    "matplotlib": "analysis",
    "wandb": "training",
    "hydra": "config",
    "omegaconf": "config",
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, path
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_point_one_way():
    package = ROOT / "src" / "mfgflow"
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        own = LAYERS.index(path.relative_to(package).parts[0].removesuffix(".py"))
        for top, *rest in imports(path):
            needed = rest[0] if top == "mfgflow" else FIRST_USER.get(top, LAYERS[0])
            if (path.name, *rest[:2]) != UPWARD:
                assert LAYERS.index(needed) <= own, f"{path} imports {top} {rest}"


def test_no_modules_import_each_other():
    """Imports within functions and for type checking count too."""
    source = ROOT / "src"
    paths = {
        ".".join(path.relative_to(source).with_suffix("").parts).removesuffix(".__init__"): path
        for path in source.rglob("*.py")
    }
    graph = nx.DiGraph()
    for module, path in paths.items():
        for name in imports(path):
            nearest = next((x for x in map(".".join, (name, name[:-1])) if x in paths), None)
            graph.add_edges_from([(module, nearest)] if nearest not in (None, module) else [])
    assert graph.has_edge("mfgflow.model.model", "mfgflow.games.base")
    assert not list(nx.simple_cycles(graph))


def test_no_test_imports_a_benchmark():
    # benchmarks/support.py only leads to tests/support, which is what that name means here.
    scripts = {path.stem for path in (ROOT / "benchmarks").glob("*.py")} - {"support"}
    for path in (ROOT / "tests").rglob("*.py"):
        for top, *_ in imports(path):
            assert top not in {"benchmarks", *scripts}, f"{path} imports {top}"


@pytest.mark.slow
def test_the_public_names_need_no_framework():
    code = "import sys; from mfgflow import *; "
    code += "print({'hydra', 'lightning', 'wandb'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_the_public_names_are_documented():
    page = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    page = page.partition("## Public names")[2]
    table = [line.split("|")[1] for line in page.splitlines() if line.startswith("| `")]
    documented = set(re.findall(r"`(\w+)[`(]", "".join(table)))
    assert {"train", "FlowMapModule"} <= set(dir(mfgflow)) <= documented
    assert all(hasattr(mfgflow, name) for name in documented)
