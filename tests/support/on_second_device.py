"""Solves, trains, resumes, predicts and differentiates on a stand-in for a GPU.

It needs a process of its own. Each part yields the name of a case, and its gap to the CPU.
"""

import json
import sys
import tempfile
import time
from functools import partial

import lightning
import numpy as np
import torch

import mfgflow
from mfgflow import games
from mfgflow.games import Family, Infection, Linear, LinearCongestion
from mfgflow.games.library import GAMES
from mfgflow.networks import KINDS, Own
from mfgflow.solver import Accurate, Euler
from mfgflow.solver.quick import respond_quickly
from mfgflow.solver.time.paths import selected
from mfgflow.training import Finish
from support import second_device
from support.hard_games import without_closed_form

second_device.install()
torch.set_num_threads(1)
mfgflow.training.attempt.save_run_figures = lambda *arguments: None
BUILT_IN_NETWORKS = [kind for kind in KINDS if not kind.startswith("own_")]


def solves():
    cases = {
        "cybersecurity": (games.Cybersecurity(rho=10, T=2, discount_rate=0.1), Infection()),
        "lockdown": (games.Lockdown(), Infection()),
        "no closed form": (without_closed_form(games.Lockdown(T=12)), Infection()),
        "mixed": (games.SIS(T=10), Infection(high=1)),
        "weighted": (games.Graph(edges=[(1, 2, 3), (2, 3, 1)], weights="length"), Linear()),
        "beach bar": (games.BeachBar(n=3, smooth=1), Linear()),
        "grid": (games.Crowd(n=5, walls=True, exits=[(1, 1)]), Linear()),
        "populations": (games.AgeEpidemic(T=5), Infection()),
        "aggregate": (games.Charging(T=0.3), Linear()),
        "actions": (type("Few", (games.SIS,), {"actions": games.Actions(0, 1)})(T=5), Infection()),
    }
    for name, (game, cost) in cases.items():
        family = Family(game, cost)
        eta, kappa, _ = family.domain.split(family.draw(np.random.default_rng(0), 1))
        for solver in (Accurate(), Euler(steps=20))[: 1 + (name == "lockdown")]:
            here, there = (
                mfgflow.solve(game, cost, eta, kappa, solver=solver, rates=True, device=device)
                for device in ("cpu", "gpu")
            )
            yield name, float((here.u - there.u).abs().max())
    epidemic = games.Epidemic(T=2), Infection(), [0.9, 0.1, 0], 1
    here, there = (mfgflow.solve(*epidemic, planner=True, device=x) for x in ("cpu", "gpu"))
    yield "planner", float((here.u - there.u).abs().max())
    priced = games.Charging(T=0.1), Linear(), [0.2] * 5, [2, 1.5, 1, 0.5, 0]
    here, there = (mfgflow.solve(*priced, planner=True, device=x) for x in ("cpu", "gpu"))
    yield "planner with an aggregate", float((here.u - there.u).abs().max())
    found = mfgflow.equilibria(
        games.Herding(), games.Conformity(), [0.5, 0.5], 0, starts=4, device="gpu"
    )
    yield "equilibria", float(abs(found.mu[:, -1, 0].sum() - 1.5))
    family = Family(games.Cybersecurity(), Infection())
    problem = family.problem(family.draw(np.random.default_rng(0), 256)).to(second_device.DEVICE)
    second_device.TRAFFIC.clear()
    Accurate().solve(problem)
    assert second_device.TRAFFIC["uploads"] < 20, second_device.TRAFFIC


def gradient_gap(answer, *point):
    """Between the gradients of `answer(device, *point)` on the two devices, as a share of the
    CPU's."""
    gradients = []
    for device in ("cpu", "gpu"):
        inputs = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in point]
        results = answer(device, *inputs)
        values = torch.cat([results.u.flatten(), results.mu.flatten()])
        weights = torch.from_numpy(np.random.default_rng(0).normal(size=len(values)))
        found = torch.autograd.grad(values @ weights.to(values.device), inputs)
        gradients.append(torch.cat([x.flatten() for x in found]))
    here, there = gradients
    return float((here - there).norm() / here.norm())


def solved(game, cost, name, device, eta, kappa, constant, **options):
    constants = {name: constant}
    return mfgflow.solve(game, cost, eta, kappa, constants=constants, device=device, **options)


def gradients_of_solves():
    cases = {
        "smooth": (games.Quadratic(), LinearCongestion(), "b"),
        "switches": (games.Cybersecurity(T=2), Infection(), "k_D"),
        "stiff": (games.Cybersecurity(rho=20, T=2), Infection(), "rho"),
        "breaks": (games.Lockdown(T=12), Infection(), "start"),
        "no closed form": (without_closed_form(games.Epidemic(T=2)), Infection(), "infection_cost"),
        "fixed vector": (games.Crowd(n=5, T=0.2), Linear(), "nu"),
        "varied vector": (games.Crowd(n=5, T=0.2), Linear(), "potential"),
        "many states": (games.Crowd(n=40, T=0.5), Linear(), "congestion"),
        "planner": (games.Epidemic(T=2), Infection(), "infection_rate"),
    }
    for case, (game, cost, name) in cases.items():
        family = Family(game, cost)
        eta, kappa, _ = family.domain.split(family.draw(np.random.default_rng(0), 1))
        answer = partial(solved, game, cost, name, planner=case == "planner")
        yield case, gradient_gap(answer, eta.tolist(), kappa.tolist(), getattr(game, name))


class Stop(lightning.Callback):
    def __init__(self):
        self.armed = True

    def on_train_epoch_start(self, trainer, module):
        if self.armed and trainer.current_epoch == 2:
            self.armed = False
            raise ZeroDivisionError


def trains():
    kinds = ["basis", "equivariant", "graph", "mlp", "resnet", "fixed_grid", torch.nn.Linear]
    recipes = [{"network": kind} for kind in kinds]
    recipes += [{"target": "u_and_mu", "n_samples": 400}, {"target": "master_field"}]
    recipes += [{"deterministic": True}]
    query = [0.2, 0.3, 0.5], [0, 0.5, 1]
    for recipe in recipes:
        data = {"n_test": 2, "check_uniqueness": False}
        data |= {"start_times": 5} if recipe.get("target") == "master_field" else {}
        options = {"n_samples": 20, "max_epochs": 4, "checkpoint_seconds": 0, "data": data} | recipe
        options |= {"accelerator": "gpu", "callbacks": Stop(), "enable_progress_bar": False}
        options["finish"] = Finish(iterations=2)
        with tempfile.TemporaryDirectory() as folder:
            for _ in range(2):
                try:
                    run = mfgflow.train(
                        games.Quadratic(), LinearCongestion(), folder=folder, **options
                    )
                except ZeroDivisionError:
                    run = None
            own = recipe["network"] if callable(recipe.get("network")) else None
            here, there = (mfgflow.load(folder, network=own, device=x) for x in ("cpu", "gpu"))
        assert there.device == second_device.DEVICE and len(run.history) == 4
        flows = [x.predict(*query, exploitability=True, rates=True).mu.cpu() for x in (here, there)]
        yield str(recipe), float((flows[0] - flows[1]).abs().max())
    assert torch.are_deterministic_algorithms_enabled()
    timed = mfgflow.solve(games.Lockdown(), games.Zero(), [0.9, 0.1, 0], device="gpu")
    assert timed.converged.all()
    assert there.predict(*query, tolerance=1e-9).solved.all()


def predicted(operators, vary, device, eta, kappa, *constants):
    constants = dict(zip(vary, constants, strict=True))
    return operators[device].predict(eta, kappa, constants=constants, times=5)


def operator_gap(game, cost, vary=None, network="auto", **options):
    """Train and test on the stand-in, and load on both devices. The gap is the largest between
    their predictions, or between the gradients of those."""
    data = {"n_samples": 6, "n_test": 1, "n_corners": 1, "check_uniqueness": False}
    options |= {"data": data | options.get("data", {}), "finish": Finish(share=0.5, iterations=2)}
    options |= {"accelerator": "gpu", "max_epochs": 2, "enable_progress_bar": False}
    with tempfile.TemporaryDirectory() as folder:
        run = mfgflow.train(game, cost, vary=vary, network=network, folder=folder, **options)
        own = None if run.operator.network.kind in BUILT_IN_NETWORKS else network
        operators = {x: mfgflow.load(folder, network=own, device=x) for x in ("cpu", "gpu")}
    assert operators["gpu"].device == second_device.DEVICE
    family = run.operator.family
    weights = run.operator.network.trained_on.get("eta_weights")
    query = family.domain.arguments(family.draw(np.random.default_rng(0), 1, 0, weights))
    control = not run.operator.network.trained_on["mixed"]
    here, there = (
        x.predict(**query, exploitability=True, rates=control) for x in operators.values()
    )
    gaps = [float((getattr(here, x) - getattr(there, x).cpu()).abs().max()) for x in ("u", "mu")]
    point = [x.tolist() for x in (query["eta"], query["kappa"], *query["constants"].values())]
    gaps.append(gradient_gap(partial(predicted, operators, query["constants"]), *point))
    return float(np.max(gaps))


def every_game():
    cases = [
        (games.Quadratic(), LinearCongestion()),
        (games.Cybersecurity(T=1), Infection()),
        (games.Epidemic(T=2), Infection()),
        (games.Graph(edges=[(1, 2, 3), (2, 3, 1)], weights="length"), Linear()),
        (games.SIS(T=2), Infection(high=1)),
        (games.Vaccination(T=0.01), Infection(high=1)),
        (games.Lockdown(T=3, start=1, end=2), Infection()),
        (games.Corruption(T=0.1), Infection(high=1)),
        (games.BeachBar(n=3, smooth=1, T=0.05), Linear()),
        (games.Herding(T=0.2), games.Conformity()),
        (games.Crowd(n=5, T=0.02, walls=True, exits=[(1, 1)]), Linear()),
        (games.Savings(n=4, T=1), games.Pension()),
        (games.AgeEpidemic(T=2), Infection()),
        (games.Charging(T=0.05), Linear()),
        (games.LockdownSchedule(T=2, schedule=(1, 0.7)), Infection()),
    ]
    assert {type(game) for game, _ in cases} == {*GAMES}
    for game, cost in cases:
        yield type(game).__name__, operator_gap(game, cost)


def every_network():
    """On a game with a fixed vector, but for the networks that need a symmetric one."""
    crowd = games.Crowd(n=5, T=0.02), Linear(), {"congestion": (0.5, 1)}
    symmetric = games.Quadratic(), LinearCongestion(), {}
    networks = {kind: kind for kind in BUILT_IN_NETWORKS}
    networks |= {f"own_{x}": Own(torch.nn.Linear, x) for x in ("pointwise", "basis", "equivariant")}
    assert networks.keys() == KINDS.keys()
    for kind, network in networks.items():
        yield kind, operator_gap(*(symmetric if "equivariant" in kind else crowd), network)
    room = games.Crowd(n=3, dims=2, walls=True, T=0.1), Linear(), {"potential": (0, 1)}
    yield "fno on a rectangle", operator_gap(*room, "fno")


def every_target():
    """On a game with a fixed vector."""
    game = games.LockdownSchedule(T=2, schedule=(1, 0.7)), Infection(), {"c_I": (0.5, 1)}
    recipes = [{"target": "u_and_mu"}, {"target": "master_field", "data": {"start_times": 3}}]
    recipes += [{"planner": True}, {"data": {"adaptive": 0.3}}]
    for recipe in recipes:
        yield str(recipe), operator_gap(*game, **recipe)


def large_batches():
    """Their games share a mesh, leave it in groups, and add switches to it."""
    for game in (games.Epidemic(), games.Cybersecurity(T=2), games.Lockdown()):
        family = Family(game, Infection())
        parameters = family.draw(np.random.default_rng(0), 100, edge_share=0.2)
        true, t = Accurate().solve(family.problem(parameters)), family.domain.times(11)

        def answers(chosen, t, true=true):
            own = selected(
                true.u, torch.arange(100)[chosen if isinstance(chosen, slice) else chosen.cpu()]
            )
            return (own.at(t.cpu()) + 1e-5).to(t.device), None

        with torch.no_grad():
            problem = family.problem(parameters.to(second_device.DEVICE))
            found = respond_quickly(problem, answers, 1e-6, score=True)
        gaps = found.flow.at(t).cpu() - true.mu.at(t), found.error_estimate.cpu() - 1e-5
        yield type(game).__name__, max(float(x.square().mean().sqrt()) for x in gaps)


print(json.dumps(dict(globals()[sys.argv[1]]())))
# Autograd's thread for the stand-in frees Python objects after a backward pass has returned, and
# aborts the process if Python is ending by then.
time.sleep(1)
