"""The commands of the README and of the guides, as written but with fewer games and epochs."""

import csv
import shlex

import pytest
import yaml

from support.commands import SMALL, blocks, wandb_runs

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("undrawn")]


@pytest.fixture
def follow(cli):
    """follow(page, n) runs the commands of a page's n-th block, and gives what the last printed."""

    def run(page, number=0, logger="csv"):
        for program, *arguments in map(shlex.split, blocks(page, "sh")[number].splitlines()):
            name = program.removeprefix("mfgflow-")
            if name == "train" and "--cfg" not in arguments:
                small = dict(x.split("=") for x in SMALL) | {"logger": logger}
                arguments = [x for x in arguments if x.partition("=")[0] not in small]
                arguments += map("=".join, small.items())
            printed = cli(name, *arguments).out
        return printed

    return run


def test_the_readme_solves_trains_and_predicts(follow, tmp_path):
    follow("README.md")
    assert {path.name for path in tmp_path.glob("*.png")} == {"solved.png", "predicted.png"}


def test_the_guide_to_sweeps_ends_with_its_picture(follow, tmp_path):
    follow("docs/sweeps.md")
    with (tmp_path / "widths/report/table.csv").open() as table:
        rows = [(row["network.width"], row["seeds"]) for row in csv.DictReader(table)]
    assert rows == [("4", "2"), ("8", "2"), ("32", "2")]
    assert (tmp_path / "widths/report/error.png").is_file()


def test_the_guide_to_wandb_logs_what_its_dashboard_steps_use(follow, tmp_path):
    follow("docs/comparing_runs.md", logger="wandb")
    runs = wandb_runs(tmp_path / "depths")
    assert {(x["group"], x["state"]) for x in runs} == {("depths", "finished")}
    assert sorted(x["config"]["depth"] for x in runs) == [1, 1, 3, 3]
    for logged in runs:
        assert {"width", "parameters", "architecture", "game", "d", "seed"} <= {*logged["config"]}
        assert {"val/loss", "test/rmse_u"} <= {*logged["summary"]}


def test_the_page_on_configuration_overrides_and_varies(follow):
    config = yaml.safe_load(follow("docs/configuration.md"))
    assert config["network"]["width"] == 64 and config["vary"] == {"infection_rate": [0.5, 1.5]}
    assert "u(0)" in follow("docs/configuration.md", 1)
