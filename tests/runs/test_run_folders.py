"""Folders that are taken, damaged, foreign or newer."""

import pytest

from mfgflow.runs.run_folder import RunFolder
from support.commands import SMALL, numbers

pytestmark = pytest.mark.usefixtures("undrawn")


@pytest.mark.slow
def test_a_damaged_checkpoint_costs_only_time(cli, tmp_path):
    cli("train", *SMALL, "hydra.run.dir=run")
    folder, expected = RunFolder("run"), numbers("run")
    folder.metrics_file.unlink()
    folder.checkpoint.write_bytes(folder.checkpoint.read_bytes()[:5000])
    assert "is damaged" in cli("train", "resume=run").err
    assert numbers("run") == expected


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("config.yaml", "torch.nn.MSELoss", "this.s", "never imports what a saved file names"),
        ("run.json", '"format_version": 4', '"format_version": 5', "Upgrade mfgflow"),
    ],
)
def test_a_foreign_or_newer_run_is_not_resumed(cli, tmp_path, file, old, new, message):
    cli("train", *SMALL, "hydra.run.dir=run")
    (tmp_path / "run" / "metrics.json").unlink()
    path = tmp_path / "run" / file
    path.write_text(path.read_text().replace(old, new))
    assert message in cli("train", "resume=run", code=1).err
