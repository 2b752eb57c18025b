"""The report of a sweep."""

import csv
import json
import shutil

import numpy as np
import pytest

from mfgflow.analysis.report import escape, write_report
from mfgflow.analysis.sweep import read_sweep
from mfgflow.analysis.sweep_figures import error_against_games, error_against_speed
from support.commands import ROOT, SWEEP, jobs, metrics

pytestmark = pytest.mark.usefixtures("undrawn")


@pytest.mark.slow
def test_the_report_of_width_and_depth(cli, tmp_path):
    cli(
        "train",
        "sweep=width",
        *SWEEP,
        "network=mlp",
        "network.width=4,8",
        "network.depth=1,2",
        "seed=0,1",
    )
    shutil.move("sweep", "moved")
    cli("report", "sweep=moved")
    report = tmp_path / "moved" / "report"
    drawn = {path.stem for path in report.glob("*.png")}
    assert drawn == {"losses", "heat_map", "speed", "weight_norm"}
    rows = list(csv.DictReader((report / "table.csv").read_text().splitlines()))
    (row,) = [row for row in rows if (row["network.width"], row["network.depth"]) == ("8", "1")]
    errors = [
        metrics(path)["test/rmse_u"] for path in (tmp_path / "moved").glob("width-8*depth-1*")
    ]
    assert len(rows) == 4 and len(errors) == 2
    assert float(row["test/rmse_u_mean"]) == pytest.approx(np.mean(errors))
    assert float(row["test/rmse_u_std"]) == pytest.approx(np.std(errors, ddof=1))


@pytest.mark.slow
def test_the_report_fits_the_slope(cli, tmp_path):
    cli("train", "sweep=samples", *SWEEP[:1], *SWEEP[2:], "data.n_samples=20,80", "seed=0")
    small, large = (metrics(job)["test/rmse_u"] for job in jobs(tmp_path))
    labels = error_against_games(read_sweep("sweep")).axes[0].get_legend_handles_labels()[1]
    assert f"fitted slope {np.log(large / small) / np.log(4):.2f}" in labels
    assert "theory's slope -0.050" in labels


@pytest.mark.slow
def test_jobs_that_were_not_timed_are_left_out_of_the_speeds(tmp_path):
    shutil.copytree(ROOT / "tests/released/format_3/sweep", tmp_path / "sweep")
    page = write_report(read_sweep(tmp_path / "sweep")).read_text()
    assert "losses.png" in page and "speed" not in page and "pays" not in page

    job = jobs(tmp_path)[0]
    times = {"time/solver_s_per_game": 1, "time/operator_s_per_game": 4, "time/cost_s": 9}
    (job / "metrics.json").write_text(json.dumps(metrics(job) | times))
    sweep = read_sweep(tmp_path / "sweep")
    page = write_report(sweep).read_text()
    assert "speed.png" in page and "| 0.25 | never |" in page and "| – | – |\n" in page
    (point,), _ = error_against_speed(sweep).axes[0].get_legend_handles_labels()
    assert point.get_xydata().tolist() == [[0.25, metrics(job)["test/rmse_u"]]]


def test_names_are_no_markup():
    assert escape("<b>*a*|[x](y) _z_ $q$ k_I") == r"\<b\>\*a\*\|\[x\](y) \_z\_ \$q\$ k_I"
