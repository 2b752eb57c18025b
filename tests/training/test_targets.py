"""Operators that learn mu or the master field, and predictions that check themselves."""

import shlex
import shutil
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch

import mfgflow
from mfgflow import InputError, MfgflowWarning
from mfgflow.games import SIS, Epidemic, Infection, LinearCongestion, Lockdown, Quadratic
from mfgflow.solver import Accurate
from support.commands import SMALL, blocks, metrics, numbers

GAME = {"eta": [[0.2, 0.3, 0.5], [0.7, 0.2, 0.1]], "kappa": [[0.1, 0.5, 0.9], [1, 0, 0.3]]}
QUIET = {"enable_progress_bar": False}
pytestmark = pytest.mark.usefixtures("undrawn")


def quadratic(**options):
    return mfgflow.train(Quadratic(), LinearCongestion(), **QUIET, **options)


@pytest.fixture(scope="module")
def field(private_environment):
    return quadratic(target="master_field", n_samples=300, max_epochs=40)


@pytest.mark.slow
@pytest.mark.parametrize("network", ["auto", "basis", "graph", "mlp", "fixed_grid"])
def test_every_network_learns_a_flow_that_is_a_distribution(network, tmp_path):
    run = quadratic(target="u_and_mu", network=network, n_samples=200, max_epochs=16)
    run.operator.save(tmp_path)
    operator = mfgflow.load(tmp_path)
    learned = operator.predict(**GAME, mu="learned")
    true = mfgflow.solve(Quadratic(), LinearCongestion(), **GAME)
    bound = 0.05 if network in ("mlp", "fixed_grid") else 1e-4
    assert (learned.mu - true.mu).square().mean().sqrt() < bound
    assert (learned.u - true.u).square().mean().sqrt() < 2 * bound
    corner = operator.predict([1, 0, 0], [1, 0, 0], mu="learned").mu
    assert corner.min() >= 0 and (corner.sum(-1) - 1).abs().max() < 1e-12
    parameters = operator.domain.parameters(**GAME)
    u, mu = operator.export().module()(parameters, learned.t)
    assert (u - learned.u).abs().max() < 1e-6 and (mu - learned.mu).abs().max() < 1e-6


def test_an_operator_says_what_it_has_not_learned(trained):
    operator = mfgflow.load(trained)
    with pytest.raises(InputError, match="target=u_and_mu"):
        operator.predict(**GAME, mu="learned")
    with pytest.raises(InputError, match="target=master_field"):
        operator.master_field(**GAME)
    with pytest.raises(InputError, match="target=master_field"):
        mfgflow.simulate(operator.predict(**GAME, rates=True), 10, react=True)


@pytest.mark.slow
def test_mixed_equilibria_get_their_flow_learned():
    data = {"n_corners": 1, "check_uniqueness": False, "edge_share": 0, "n_test": 2}
    game, cost = SIS(T=12), Infection(high=1)
    run = mfgflow.train(game, cost, n_samples=24, data=data, max_epochs=20, **QUIET)
    assert run.operator.domain.target == "u_and_mu" and "test/exploitability" not in run.metrics
    true = mfgflow.solve(game, cost, [0.5, 0.5], 0.5, rates=True)
    assert (run.operator.predict([0.5, 0.5], 0.5).mu - true.mu).abs().max() < 0.03
    with pytest.raises(InputError, match="rates from the solver"):
        run.operator.predict([0.5, 0.5], 0.5, rates=True)
    checked = run.operator.predict([0.5, 0.5], 0.5, tolerance=1e-5)
    assert checked.solved and (checked.u - true.u).abs().max() < 1e-4


@pytest.mark.slow
def test_the_master_field_is_the_value_of_every_shorter_game(field):
    U = field.operator.master_field(**GAME, times=[0.0, 0.6, 0.95, 1.0])
    for index, horizon in enumerate([1, 0.4, 0.05]):
        true = mfgflow.solve(Quadratic(T=horizon), LinearCongestion(), **GAME, times=[0.0])
        assert (U[:, index] - true.u[:, 0]).abs().max() < 2e-5
    terminal = torch.tensor(GAME["eta"]) + torch.tensor(GAME["kappa"])
    assert (U[:, -1] - terminal).abs().max() < 2e-5 and field.metrics["test/rmse_U"] < 1e-5


@pytest.mark.slow
def test_the_master_field_is_u_along_an_equilibrium(field):
    true = mfgflow.solve(Quadratic(), LinearCongestion(), **GAME, times=11)
    along = field.operator.master_field(true.mu[0], GAME["kappa"][0], times=true.t)
    assert (along.diagonal().T - true.u[0]).abs().max() < 2e-5
    played = field.operator.predict(**GAME, times=11, exploitability=True)
    assert (played.u - true.u).abs().max() < 2e-5 and (played.mu - true.mu).abs().max() < 2e-6
    assert torch.equal(played.U, field.operator.master_field(**GAME, times=11))


@pytest.mark.slow
def test_the_master_field_solves_the_master_equation(field):
    """dU/dt + H(U, eta) + the derivative of U along the drift is zero."""
    eta, kappa = (torch.tensor(GAME[name][1], dtype=torch.float64) for name in ("eta", "kappa"))

    def U(t, eta):
        return field.operator.master_field(eta, kappa, times=t)[0, 0]

    for t in torch.tensor([[0.2], [0.7], [0.97]], dtype=torch.float64):
        by_t, by_eta = torch.autograd.functional.jacobian(U, (t, eta))
        pair = U(t, eta)[:, None, None], eta[:, None, None]
        least, drift = Quadratic().hamiltonian(*pair).flatten(), Quadratic().drift(*pair).flatten()
        assert least.abs().max() > 0.1
        assert (by_t[:, 0] + least + by_eta @ drift).abs().max() < 5e-4


@pytest.mark.slow
def test_players_react_to_their_own_distribution(field):
    results = field.operator.predict(**GAME, rates=True, times=21)
    elsewhere = torch.tensor([0.1, 0.1, 0.8], dtype=torch.float64)
    true = mfgflow.solve(
        Quadratic(T=0.5), LinearCongestion(), elsewhere, GAME["kappa"][1], times=2, rates=True
    )
    rates = results.feedback(1, results.t[10:11], elsewhere)
    assert (rates[0] - true.rates[0, 0]).abs().max() < 1e-5
    crowd = mfgflow.simulate(results, 20_000, game=1, react=True)
    assert abs(crowd.mu - results.mu[1].numpy()).max() < 0.015
    assert (crowd.states != mfgflow.simulate(results, 20_000, game=1).states).any()


@pytest.mark.slow
def test_the_master_field_of_a_game_in_time_starts_its_clock_late():
    options = {"n_samples": 150, "max_epochs": 16, "data": {"n_corners": 2, "start_times": 25}}
    run = mfgflow.train(Lockdown(), Infection(), target="master_field", **options, **QUIET)
    later = replace(Lockdown(), T=30, start=0, end=10)
    true = mfgflow.solve(later, Infection(), [0.6, 0.3, 0.1], 2, times=[0.0]).u
    assert (run.operator.master_field([0.6, 0.3, 0.1], 2, times=[20.0]) - true).abs().max() < 0.03


@pytest.mark.slow
def test_the_estimate_finds_a_bad_prediction_and_the_solver_mends_it():
    vary, cost = {"infection_rate": (0.5, 1.5)}, Infection()
    run = mfgflow.train(Epidemic(), cost, vary=vary, n_samples=400, max_epochs=24, **QUIET)
    assert run.metrics["test/error_estimate_share"] >= 0.95
    games = [[1, 0, 0], [0.5, 0.3, 0.2]], [10, 5]
    asked = {"constants": {"infection_rate": [1.5, 1]}, "rates": True}
    true = mfgflow.solve(Epidemic(), cost, *games, **asked)
    plain = run.operator.predict(*games, **asked, exploitability=True)
    error = (plain.u - true.u).abs().amax((1, 2))
    assert ((plain.error_estimate / error).log().abs() < np.log(4)).all() and error[0] > 4 * error[
        1
    ]
    checked = run.operator.predict(*games, **asked, tolerance=float(plain.error_estimate.mean()))
    assert checked.solved.tolist() == [True, False] and checked.error_estimate[0] < 1e-5
    for name in ("u", "mu", "rates"):
        assert (getattr(checked, name)[0] - getattr(true, name)[0]).abs().max() < 2e-6
        assert torch.equal(getattr(checked, name)[1], getattr(plain, name)[1])


@pytest.mark.slow
def test_an_operator_remembers_where_its_games_started(cli):
    cli("train", *SMALL, "model=lockdown", "data.eta_weights=[60,3,0]", "hydra.run.dir=run")
    assert not cli("predict", "run=run", "eta=[0.95,0.05,0]", "kappa=1").err
    with pytest.warns(MfgflowWarning, match=r"Far outside.*\(eta of R in \[0, 0\]\): game 2"):
        mfgflow.load("run").u([[0.95, 0.05, 0], [0.93, 0.05, 0.02]], 1)
    assert "one weight for each state" in cli("train", "data.eta_weights=[1,2]", code=1).err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("choice", "asked", "array"),
    [
        ("target=u_and_mu", "mu=learned", "error_estimate"),
        ("target=master_field", "tolerance=1e-9", "U"),
        ("network=graph", "tolerance=1e-9", "solved"),
    ],
)
def test_the_commands_train_resume_evaluate_and_predict(cli, choice, asked, array):
    cli("train", *SMALL, choice, "model.discount_rate=0.2", "hydra.run.dir=run")
    shutil.copytree("run", "again", ignore=shutil.ignore_patterns("metrics.json", "operator"))
    cli("train", "resume=again")
    assert numbers("again") == pytest.approx(numbers("run"), rel=1e-6)
    assert f"{metrics('run')['test/rmse_mu']:.3g}" in cli("evaluate", "run=run").out
    query = "run=run", "eta=[0.2,0.3,0.5]", "kappa=[0,0.5,1]", asked
    assert "Largest estimated error" in cli("predict", *query, "output=out.npz").out
    cli("predict", *query, "output=out.csv")
    with open("out.csv") as table:
        assert array in np.load("out.npz") and array in table.readline().strip().split(",")


@pytest.mark.slow
@pytest.mark.parametrize("page", ["operators", "solver"])
def test_the_documented_commands_run(cli, page):
    lines = "".join(blocks(f"docs/{page}.md", "sh")).splitlines()
    assert lines
    for program, *arguments in map(shlex.split, lines):
        arguments += ["model.n=8", "model.T=0.1"] * ("model=crowd" in arguments)
        cli(program.removeprefix("mfgflow-"), *SMALL * program.endswith("train"), *arguments)


@pytest.mark.slow
def test_a_game_above_the_tolerance_gets_the_solvers_own_equilibrium_or_fails(cli, monkeypatch):
    cli("train", *SMALL, "model=herding", "data.check_uniqueness=false", "hydra.run.dir=run")
    operator, eta = mfgflow.load("run"), [[x, 1 - x] for x in np.linspace(0.44, 0.56, 12)]
    with warnings.catch_warnings(action="ignore", category=MfgflowWarning):
        checked = operator.predict(eta, 0, tolerance=1e-6)
    family = operator.family
    true = mfgflow.solve(family.game, family.terminal_cost, eta, 0)
    assert checked.solved.all() and (checked.mu - true.mu).abs().max() < 1e-5

    monkeypatch.setattr("mfgflow.prediction.Accurate", partial(Accurate, max_iterations=1))
    asked = "run=run", "eta=[0.45,0.55]", "kappa=0", "tolerance=1e-6", "output=kept.npz"
    assert "Game 1 is not within the tolerance" in cli("predict", *asked, code=1).err
    assert not np.load("kept.npz")["solved"].any()
