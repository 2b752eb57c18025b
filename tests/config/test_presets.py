"""The config groups and the paper's presets."""

import itertools

import pytest
from hydra._internal.utils import get_args

from mfgflow.config.compose import Composer, resolve
from mfgflow.config.objects import training_arguments
from mfgflow.training.record import Origin
from mfgflow.training.run import rehearse
from support.commands import ROOT


def options(group):
    return sorted(
        path.stem for path in (ROOT / "conf" / group).glob("*.yaml") if path.stem != "own"
    )


def compose(*overrides):
    return resolve(Composer("train", get_args([]))(overrides))


def build_plan(config):
    return rehearse(**training_arguments(config), origin=Origin(config))


@pytest.mark.slow
def test_any_combination_of_groups_builds():
    groups = ("network", "optimizer", "loss", "scheduler")
    sections = {g: [compose(f"{g}={option}")[g] for option in options(g)] for g in groups}
    plain, on_grid = compose(), compose("model=crowd", "model.n=4")
    for chosen in itertools.product(*sections.values()):
        base = on_grid if chosen[0]["_target_"].endswith(("Fourier", "Moments")) else plain
        plan = build_plan(base | dict(zip(groups, chosen, strict=True)))
        assert plan.network.arguments["width"] == chosen[0]["width"]


@pytest.mark.parametrize(
    ("name", "row"),
    {
        "cybersecurity": (4, 2000, 2000, 64, 8e-4, "Adam", "MSELoss", "MLP", 100),
        "cybersecurity_fixed": (4, 2000, 1000, 64, 8e-4, "Adam", "MSELoss", "FixedGrid", 50),
        **{
            f"quadratic_d{d}": (d, 4000, 2000, 64, 8e-4, "AdamW", "SmoothL1Loss", "MLP", 100)
            for d in (3, 4, 5)
        },
        "quadratic_d10": (10, 10000, 500, 128, 1e-4, "AdamW", "SmoothL1Loss", "MLP", 100),
        "quadratic_d10_resnet": (10, 10000, 500, 128, 1e-4, "AdamW", "SmoothL1Loss", "ResNet", 100),
        **{
            f"quadratic_d{d}_fixed": (d, n, 1000, 64, 8e-4, "Adam", "MSELoss", "FixedGrid", 100)
            for d, n in ((3, 4000), (4, 4000), (5, 4000), (10, 10000), (20, 20000))
        },
    }.items(),
)
def test_the_presets_hold_the_papers_table(name, row):
    plan = build_plan(compose(f"experiment=paper/{name}"))
    data, network = plan.sampler.settings, plan.network
    optimizer = plan.request.optimizer(network.parameters())
    classes = (type(part).__name__ for part in (optimizer, plan.request.loss, network))
    sizes = (
        network.domain.d,
        data.n_samples,
        plan.request.trainer["max_epochs"],
        network.arguments["width"],
    )
    assert (*sizes, optimizer.defaults["lr"], *classes, plan.request.solver.steps) == row
    assert (data.batch_size, data.points, data.edge_share, data.times) == (64, 1, 0, row[-1] + 1)
    assert network.arguments["depth"] == 4 and not network.arguments["standardize"]
    assert network.arguments.get("steps", row[-1]) == row[-1] and plan.finish is None


def test_each_model_brings_its_terminal_cost():
    assert compose("experiment=tuned/cybersecurity")["terminal_cost"]["high"] == 10
    assert compose("model=cybersecurity", "terminal_cost=zero")["terminal_cost"][
        "_target_"
    ].endswith("Zero")
