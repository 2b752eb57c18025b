"""The faults that `check_game` finds in a game."""

import warnings
from dataclasses import dataclass

import pytest
import torch

import mfgflow
from mfgflow import InputError, check_game, stack
from mfgflow.games import (
    Charging,
    Epidemic,
    Family,
    Infection,
    Linear,
    Quadratic,
    Zero,
)
from support.toll import Toll


def test_solve_warns_of_a_wrong_best_control():
    twice = {"best_control": lambda g, u, mu: Epidemic.best_control(g, 2 * u, mu)}
    game = dataclass(type("Twice", (Epidemic,), twice))()
    with pytest.warns(mfgflow.MfgflowWarning, match="may be wrong.*not the best"):
        mfgflow.solve(game, Infection(), [0.9, 0.1, 0], 1)
    with warnings.catch_warnings(action="error"):
        mfgflow.solve(game, Infection(), [0.9, 0.1, 0], 1, check_game=False)


def test_crowd_seeking_is_not_monotone():
    assert "not monotone" in str(check_game(Quadratic(congestion=-1)))


@pytest.mark.parametrize(
    ("base", "changes", "message"),
    [
        (
            Epidemic,
            {"jumps": (("S", "I"), ("I", "r"))},
            "'r' is not among the states. Did you mean 'R'",
        ),
        (
            Epidemic,
            {"cost": lambda g, a, mu: mu[:2]},
            r"cost returned shape \(2, 6, 17\); it must be \(3,",
        ),
        (Epidemic, {"cost": lambda g, a, mu: [0, 1, 0]}, "cost returned a list"),
        (Epidemic, {"cost": lambda g, a, mu: (mu - 0.1).log()}, "cost is not finite"),
        (
            Epidemic,
            {"rates": lambda g, a, mu: stack(a[0] - 0.5, 1)},
            "rate of S -> I can be negative",
        ),
        (
            Epidemic,
            {"best_control": lambda g, u, mu: stack(0.5 + 0 * mu[0])},
            "not the best: in state S",
        ),
        (
            Epidemic,
            {"best_control": lambda g, u, mu: Epidemic.best_control(g, 2 * u, mu)},
            "not the best",
        ),
        (
            Epidemic,
            {"best_control": lambda g, u, mu: Epidemic.best_control(g, 1.01 * u, mu)},
            "not the best",
        ),
        (Epidemic, {"symmetric": True}, "relabelling the states changes the game"),
        (
            Epidemic,
            {"cost": lambda g, a, mu: Epidemic.cost(g, a, mu) + mu[0].mean()},
            "depends on the others",
        ),
        (
            Quadratic,
            {"drift": lambda g, u, mu: 1.01 * Quadratic.drift(g, u, mu)},
            "drift differs by",
        ),
    ],
)
def test_the_checker_names_the_fault(base, changes, message):
    with pytest.raises(InputError, match=f"^Faulty: .*{message}"):
        check_game(dataclass(type("Faulty", (base,), changes))())


def test_a_fault_in_a_game_with_time_gets_the_checkers_message():
    game = type("Short", (Toll,), {"cost": lambda game, control, mu, t: t[None]})()
    with pytest.raises(InputError, match="cost returned shape"):
        Family(game, Zero())


@pytest.mark.parametrize(
    ("prices", "is_faulty"),
    [
        (lambda mu: torch.tensor([0.0, 1, 0], dtype=torch.float64), True),
        (lambda mu: 2 * torch.arange(3).double(), True),
        (lambda mu: torch.tensor([0.0, 1, 0]).to(mu), False),
        (lambda mu: torch.arange(3).double().to(mu.device), False),
        (lambda mu: mu.new_tensor([0, 1, 0]) * torch.tensor(2.0), False),
    ],
)
def test_the_checker_finds_a_tensor_that_stays_on_the_cpu(prices, is_faulty):
    def cost(game, control, mu):
        return Epidemic.cost(game, control, mu) + prices(mu)[:, None, None]

    findings = mfgflow.check_game(type("Priced", (Epidemic,), {"cost": cost})(), Zero())
    assert ("Write mu.new_tensor" in str(findings)) == is_faulty
    findings.require_device(torch.device("cpu"))
    if is_faulty:
        with pytest.raises(InputError, match="cost uses a tensor that stays on the CPU"):
            findings.require_device(torch.device("cuda"))


class Flat(Charging):
    def aggregate(self, control, mu):
        return (mu[:-1] * control).sum(0)


class Short(Linear):
    def __call__(self, game, kappa, mu):
        return kappa[1:]


def charging(**methods):
    return type("Faulty", (Charging,), methods)()


def quadratic(**methods):
    return type("Faulty", (Quadratic,), methods)()


MISSHAPEN = {
    r"aggregate returned shape .*keepdim=True": Flat(),
    "aggregate returned a list": charging(aggregate=lambda g, a, mu: [mu[0] * a[0]]),
    "cost returned shape": charging(cost=lambda g, a, mu, q: a * (a / 2 + q)),
    "cost returned a list": quadratic(cost=lambda g, a, mu: [0, 1, 0]),
    "rates returned shape": quadratic(rates=lambda g, a, mu: a[:2]),
}
QUESTIONS = {
    "solve": lambda game, eta: mfgflow.solve(game, Zero(), eta),
    "unchecked": lambda game, eta: mfgflow.solve(game, Zero(), eta, check_game=False),
    "plan": lambda game, eta: mfgflow.solve(game, Zero(), eta, planner=True),
    "equilibria": lambda game, eta: mfgflow.equilibria(game, Zero(), eta, starts=2),
    "stationary": lambda game, eta: mfgflow.stationary(game),
    "train": lambda game, eta: mfgflow.train(game, Linear()),
}


@pytest.mark.usefixtures("in_empty_folder")
@pytest.mark.parametrize("question", QUESTIONS)
@pytest.mark.parametrize("message", MISSHAPEN)
def test_a_shape_that_crashes_a_solve_gets_the_message_alone(message, question, recwarn):
    game = MISSHAPEN[message]
    with pytest.raises(InputError, match=rf"^\w+: {message}") as error:
        QUESTIONS[question](game, torch.eye(len(game.states))[0])
    assert not [x for x in recwarn if x.category is mfgflow.MfgflowWarning]
    assert error.value.__suppress_context__ and error.value.__cause__ is None


def test_a_wrong_shape_that_only_a_flow_meets_gets_the_message_alone(recwarn):
    with pytest.raises(InputError, match="drift returned shape"):
        mfgflow.solve(quadratic(drift=lambda g, u, mu: mu[1:]), Zero(), [1, 0, 0])
    with pytest.raises(InputError, match="the terminal cost returned shape"):
        mfgflow.solve(Quadratic(), Short(), [1, 0, 0], [0, 1, 2])
    assert not recwarn


@pytest.mark.parametrize("question", ["solve", "equilibria", "stationary"])
def test_a_shape_that_broadcasts_gets_one_warning(question):
    game = quadratic(rates=lambda g, a, mu: 2 + 0 * a[:, :1, :1], cost=lambda g, a, mu: mu)
    with pytest.warns(mfgflow.MfgflowWarning, match="may be wrong.*rates returned shape") as caught:
        assert QUESTIONS[question](game, [1, 0, 0]).converged.all()
    assert len(caught) == 1


@pytest.mark.parametrize(
    "command", ["solve", "solve stationary=true", "solve check_game=false", "train"]
)
def test_a_command_names_a_wrong_shape_alone(command, cli):
    name, *settings = command.split()
    said = cli(name, "model=charging", f"model._target_={__name__}.Flat", *settings, code=1).err
    assert "keepdim=True" in said and "Warning" not in said and "Traceback" not in said


class Priced(Quadratic):
    def cost(self, control, mu):
        return mu + mu.new_tensor([0.0, 1.0, 0.0])


class PricedEnd(Linear):
    def __call__(self, game, kappa, mu):
        return kappa + mu.new_ones(2, 1, 1)


@pytest.mark.usefixtures("in_empty_folder")
@pytest.mark.parametrize("question", ["check", *QUESTIONS])
def test_a_failure_to_broadcast_names_the_method_its_line_and_its_shapes(question):
    ask = QUESTIONS.get(question, lambda game, eta: check_game(game))
    with pytest.raises(InputError, match=r"^Priced: cost combines.*mu \(3, 6, 17\)") as error:
        ask(Priced(), [1, 0, 0])
    assert f"{__file__}, line {Priced.cost.__code__.co_firstlineno + 1} " in str(error.value)
    assert error.value.__suppress_context__ and error.value.__cause__ is None


def test_a_terminal_cost_or_an_aggregate_that_fails_to_broadcast_is_named():
    with pytest.raises(InputError, match=r"the terminal cost combines.*kappa \(3, 6, 1\)"):
        check_game(Quadratic(), PricedEnd())
    with pytest.raises(InputError, match="aggregate combines.*line.*controls = "):
        check_game(charging(aggregate=lambda g, a, mu: mu * a))


def test_another_error_of_a_method_keeps_its_traceback():
    with pytest.raises(RuntimeError, match="is invalid for input"):
        check_game(quadratic(cost=lambda g, a, mu: mu.view(1000)))
