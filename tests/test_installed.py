"""The product as a user gets it: a built wheel, the tutorial's code, and the notebooks."""

import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
import venv

import nbformat
import pytest
from nbclient import NotebookClient

from support.commands import ROOT, SMALL, blocks, metrics

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The bin folder of an environment with our wheel. It borrows the dependencies from this one,
    whose editable install it does not see."""
    home = tmp_path_factory.mktemp("wheel")
    for name in ("src", "conf"):
        shutil.copytree(
            ROOT / name, home / "source" / name, ignore=shutil.ignore_patterns("*.egg-info")
        )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, home / "source")
    subprocess.run(
        [sys.executable, "-m", "build", "--no-isolation", "-o", home, home / "source"], check=True
    )
    shutil.rmtree(home / "source")
    venv.create(home / "env")
    pip = [
        sys.executable,
        "-m",
        "pip",
        "--python",
        home / "env/bin/python",
        "install",
        "--no-deps",
        "--no-index",
    ]
    subprocess.run([*pip, *home.glob("*.whl")], check=True)
    site = sysconfig.get_path("purelib", "venv", {"base": home / "env"})
    borrowed = "\n".join(path for path in sys.path if path.endswith("-packages"))
    (home / site / "borrowed.pth").write_text(borrowed)
    return home / "env" / "bin"


@pytest.fixture
def shell(installed, tmp_path):
    def run(line, code=0):
        program, *arguments = shlex.split(line)
        done = subprocess.run(
            [installed / program, *arguments], cwd=tmp_path, capture_output=True, text=True
        )
        assert done.returncode == code, done.stderr
        return done.stdout + done.stderr

    return run


def test_the_wheel_runs_the_documented_main_job(shell, tmp_path):
    assert str(ROOT) not in shell("python -c 'import mfgflow.conf as c; print(c.__file__)'")
    shell(f"mfgflow-train experiment=tuned/quadratic {' '.join(SMALL)} hydra.run.dir=my_run")
    (tmp_path / "games.csv").write_text(blocks("docs/formats.md", "csv")[0])
    assert "Predicted 2 game(s)" in shell("mfgflow-predict run=my_run input=games.csv")
    shell(f"python -c {shlex.quote(blocks('docs/python.md', 'python')[0])}")
    assert (tmp_path / "game.png").exists()
    shell(f"python -c {shlex.quote(blocks('docs/python.md', 'python')[2])}")
    assert (tmp_path / "operator.pt2").exists()


def test_the_documented_python_trains(shell):
    check = "assert run.metrics['test/rmse_u'] < 1e-5 and u.shape == (1, 101, 5)"
    shell(f"python -c {shlex.quote(blocks('docs/python.md', 'python')[1] + check)}")
    assert "test/rmse_u" in shell(
        f"python -c {shlex.quote(*blocks('docs/lightning.md', 'python'))}"
    )


def test_the_page_on_networks_runs_outside_the_checkout(shell, tmp_path):
    page = "docs/your_network.md"
    network, script = blocks(page, "python")
    (tmp_path / "gated.py").write_text(network)
    (tmp_path / "my_conf" / "network").mkdir(parents=True)
    (tmp_path / "my_conf" / "network" / "gated.yaml").write_text(blocks(page, "yaml")[0])
    small = " data.n_samples=300 trainer.max_epochs=16 logger=csv"
    for line in blocks(page, "sh")[0].splitlines():
        shell(line + small * line.startswith("mfgflow-train"))
    result = metrics(tmp_path / "gated_run")
    assert result["test/rmse_u"] < result["baseline/affine_rmse_u"] / 10
    shell(f"python -c {shlex.quote(script)}")
    result = metrics(tmp_path / "python_run")
    assert result["test/rmse_u"] < result["test/std_u"] / 4


@pytest.mark.parametrize("name", ["richer_games", "steady_states", "social_optimum"])
def test_the_examples_of_a_page_run_without_a_warning(name, shell):
    page = f"docs/{name}.md"
    for line in "".join(blocks(page, "sh")).splitlines():
        assert "Warning" not in shell(line)
    script = "".join(blocks(page, "python"))
    if name == "richer_games":
        script += "print(mfgflow.check_game(SlowSouth()), mfgflow.check_game(Congested()))"
    assert "Warning" not in shell(f"python -c {shlex.quote(script)}")


@pytest.mark.parametrize("name", ["first_steps", "roads"])
def test_a_worked_example_runs_outside_the_checkout(name, shell, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    page, small = f"docs/{name}.md", " data.n_samples=100 trainer.max_epochs=8 logger=csv"
    for line in "".join(blocks(page, "sh")).splitlines():
        shell(line + small * line.startswith("mfgflow-train"))
    for script in blocks(page, "python"):
        shell(f"python -c {shlex.quote(script)}")
    assert (tmp_path / "predicted.png").is_file()


def test_the_tutorial_runs_outside_the_checkout(shell, tmp_path):
    page = "docs/your_game.md"
    game, script = blocks(page, "python")
    (tmp_path / "commute.py").write_text(game)
    (tmp_path / "my_conf" / "model").mkdir(parents=True)
    (tmp_path / "my_conf" / "model" / "commute.yaml").write_text(blocks(page, "yaml")[0])
    small = " data.n_samples=300 trainer.max_epochs=16 logger=csv"
    for line in blocks(page, "sh")[0].splitlines():
        shell(line + small * line.startswith("mfgflow-train"))
    shell(f"python -c {shlex.quote(script)}")
    result = metrics(tmp_path / "commute_run")
    assert result["test/rmse_u"] < result["baseline/affine_rmse_u"] / 5

    sweep = f"mfgflow-train -m --config-dir my_conf model=commute {' '.join(SMALL)}"
    sweep += " hydra.sweep.dir=sweep"
    shell(f"{sweep} network=mlp,basis hydra/launcher=joblib hydra.launcher.n_jobs=2")
    assert "2 of 2 jobs are finished" in shell("mfgflow-report sweep=sweep")

    # An edited game is another game: neither its finished jobs nor its solved games are reused.
    (tmp_path / "commute.py").write_text(game.replace("switching +", "switching + 1 +"))
    assert "differs in its game" in shell(f"{sweep} network=mlp", code=1)
    shell(
        f"mfgflow-train --config-dir my_conf model=commute {' '.join(SMALL)} hydra.run.dir=edited"
    )
    assert metrics(tmp_path / "edited")["data/solved"] == 40

    os.remove(tmp_path / "commute.py")
    assert "Giving u alone" in shell("mfgflow-predict run=edited eta=[1,0] kappa=[0,0]")


@pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)
def test_notebooks_run_and_draw(path, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    notebook = NotebookClient(nbformat.read(path, 4), timeout=300).execute(cwd=tmp_path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
