import ast
import dataclasses
import re
import subprocess
import sys

import networkx as nx
import pytest

import mfgflow
from mfgflow.model.domain import Domain
from mfgflow.targets import TARGETS
from support.commands import ROOT

LAYERS = [
    "errors",
    "progress",
    "verdict",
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


def sources(*left_out):
    """The syntax tree of each source file, but for those whose paths start so."""
    package = ROOT / "src" / "mfgflow"
    for path in package.rglob("*.py"):
        if not (name := path.relative_to(package).as_posix()).startswith(left_out):
            yield name, ast.parse(path.read_text(encoding="utf-8"))


def test_only_the_targets_know_their_names():
    # "u" is also the name of an array, so only a comparison with a target counts for it.
    for name, tree in sources("targets.py"):
        for node in ast.walk(tree):
            if isinstance(node, ast.Compare):
                words = {x.value for x in ast.walk(node) if isinstance(x, ast.Constant)}
                named = TARGETS.keys() if "target" in ast.unparse(node) else TARGETS.keys() - {"u"}
                assert not words & named, f"{name}: {ast.unparse(node)}"


def test_fingerprints_stay_within_runs():
    for name, tree in sources("runs/"):
        for node in ast.walk(tree):
            used = [getattr(node, x, None) for x in ("module", "name", "attr", "value")]
            assert not {"fingerprint", "mfgflow.runs.fingerprint"} & {*map(str, used)}, name


def test_runs_and_results_know_no_game_by_name():
    package = ROOT / "src" / "mfgflow"
    for path in (
        package / "runs/settings.py",
        package / "results.py",
        *package.glob("training/*.py"),
    ):
        text = path.read_text(encoding="utf-8")
        assert not re.search(
            r"games\.library|formats\.graphs|\bGraph\b|build_graph|weight_scale", text
        )


def test_all_of_a_domain_counts_in_its_equality():
    assert all(field.compare for field in dataclasses.fields(Domain))
