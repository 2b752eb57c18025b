"""Training's accuracy and cost: python benchmarks/training.py [epoch] [ingredients] ..."""

import tempfile

import plain_loop
from measure import FIGURES, MODELS, command, released, run_parts, show, train

from mfgflow.analysis.canvas import canvas, legend_above, save

QUADRATIC = "experiment=tuned/quadratic model.d="
FAMILIES = {f"quadratic, d = {d}": f"{QUADRATIC}{d}" for d in (3, 10)}
FAMILIES["cybersecurity"] = "experiment=tuned/cybersecurity"
ERRORS = ("test/rmse_u", "test/max_u", "test/edge_max_u")


def epoch() -> None:
    """The best of three turns each, taken alternately."""
    recipe = "experiment=paper/quadratic_d3 trainer.max_epochs=200 logger=wandb logger.mode=offline"
    turns = [(plain_loop.best_seconds(200), train(recipe)["time/train_s"]) for _ in range(3)]
    plain, ours = map(min, zip(*turns, strict=True))
    rows = [["plain loop", 5 * plain, 1], ["mfgflow", 5 * ours, ours / plain]]
    show("An epoch of paper/quadratic_d3", ["loop", "ms", "ratio"], rows)


def overhead() -> None:
    """The tuned recipes against those of the last release; the best of three turns each."""
    rows = []
    for name in ("quadratic, d = 3", "quadratic, d = 10", "cybersecurity"):
        turns = [[train(FAMILIES[name], env=env) for env in (released(), None)] for _ in range(3)]
        before, now = (min(run["seconds"] for run in runs) for runs in zip(*turns, strict=True))
        rows.append([name, before, now, now / before, *(run["test/rmse_u"] for run in turns[0])])
    header = ["family", "last release, s", "now, s", "ratio", "RMSE before", "RMSE now"]
    show("Labels and training of the tuned recipes", header, rows)


def _compare(title: str, variants: dict[str, str]) -> None:
    runs = {name: train(overrides) for name, overrides in variants.items()}
    rows = [[name, *(run[key] for key in (*ERRORS, "seconds"))] for name, run in runs.items()]
    show(title, ["recipe", "RMSE in u", "largest error", "at corners", "seconds"], rows)


def ingredients() -> None:
    smooth = "network.activation=silu network.width=32 network.depth=2"
    changes = {
        "all ingredients": "",
        "no shared weights": "network=basis",
        "no shared weights, no time basis": f"network=fixed_grid {smooth}",
        "nor whole trajectories": f"network=mlp data.points=1 {smooth}",
        "no affine fit first": "network.affine_first=false",
        "ReLU for SiLU": "network.activation=relu",
        "L-BFGS for BFGS": "optimizer.finish.dense_limit=0",
        "no second-order phase": "optimizer=adam",
        "no games near the corners": "data.edge_share=0",
        "labels from the paper's scheme": "solver=euler",
    }
    _compare("Leaving out, at d = 10", {name: f"{QUADRATIC}10 {c}" for name, c in changes.items()})


def overrides() -> None:
    names = ("network=mlp", "network=resnet", "network=fixed_grid", "optimizer=adam")
    _compare("One override on the default", {f"`{name}`": name for name in names})


def constants() -> None:
    families = (
        "model.d=5 +vary.b=[2,6] +vary.congestion=[0.5,2]",
        "model=cybersecurity +vary.k_I=[0.3,1] +vary.v_H=[0.3,0.9]",
    )
    _compare("Varied constants", {f"`{family}`": family for family in families})


def error_against_time() -> None:
    figure, axes = canvas(1, 1)
    recipes = (
        ("default", f"{QUADRATIC}3", (4, 12, 40, 120)),
        ("paper's", "experiment=paper/quadratic_d3", (50, 200, 600, 2000)),
    )
    for label, recipe, lengths in recipes:
        runs = [train(f"{recipe} trainer.max_epochs={epochs}") for epochs in lengths]
        points = [(run["seconds"], run["test/rmse_u"]) for run in runs]
        axes[0, 0].loglog(*zip(*points, strict=True), "o-", label=f"{label} recipe")
        if label == "default":
            axes[0, 0].axhline(
                runs[0]["baseline/affine_rmse_u"], color="k", ls=":", label="affine fit"
            )
    axes[0, 0].set(
        xlabel="seconds for labels and training", ylabel="test RMSE in u", title="quadratic, d = 3"
    )
    legend_above(axes[0, 0])
    save(figure, FIGURES / "error_against_time.png")


def parallel() -> None:
    rows = []
    for name, launcher in (
        ("one after another", []),
        ("two at once", ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]),
    ):
        with tempfile.TemporaryDirectory() as folder:
            places = f"hydra.sweep.dir={folder}/sweep", f"data.cache_dir={folder}/cache"
            recipe = "experiment=paper/quadratic_d3 trainer.max_epochs=300 seed=0,1,2,3 logger=csv"
            rows.append([name, command("train", "-m", *recipe.split(), *places, *launcher)[0]])
    show(
        "Four jobs of 300 epochs",
        ["jobs", "seconds", "speed-up"],
        [[*row, rows[0][1] / row[1]] for row in rows],
    )


def memory() -> None:
    """Each worker adds to the peak, so their number is fixed."""
    rows = []
    for name in MODELS:
        run = train(f"model={name} data.workers=2")
        rows.append([name, run["peak"], run["wall"], run["test/rmse_u"]])
        print(rows[-1], flush=True)
    show("Default runs with two workers", ["model", "peak GB", "seconds", "RMSE in u"], rows)


if __name__ == "__main__":
    run_parts(
        epoch,
        overhead,
        ingredients,
        overrides,
        constants,
        error_against_time,
        parallel,
        memory,
    )
