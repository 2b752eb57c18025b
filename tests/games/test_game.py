"""What a subclass of `Game` may define, and what it inherits."""

import inspect
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pytest
import torch

import mfgflow
from mfgflow import InputError, check_game
from mfgflow.games import (
    Cybersecurity,
    Epidemic,
    Family,
    Infection,
    Quadratic,
    Zero,
)
from mfgflow.runs.description import describe, rebuild
from support.toll import Toll


def test_a_helper_cannot_take_the_place_of_ours():
    names = ("gains", "sum_by_source", "cost_to_go", "best_rates", "jump_ends", "with_constants")
    names += ("growing", "symmetric", "breaks", "controls")
    helpers = dict.fromkeys(names, lambda game, *arguments: 1 / 0)
    game, query = dataclass(type("Helped", (Epidemic,), helpers))(), ([0.9, 0.1, 0], 1)
    assert check_game(game).monotone
    assert torch.equal(*(mfgflow.solve(g, Infection(), *query).u for g in (game, Epidemic())))


@pytest.mark.parametrize("base", [Quadratic, Cybersecurity])
def test_a_variant_does_not_inherit_faster_forms(base):
    dearer = type("Dearer", (base,), {"cost": lambda g, a, mu: base.cost(g, a, mu) + 2})()
    eta = np.full(len(dearer.states), 1 / len(dearer.states))
    plain, changed = (mfgflow.solve(game, Zero(), eta) for game in (base(), dearer))
    assert (changed.u - plain.u - 2 * (dearer.T - plain.t[:, None])).abs().max() < 1e-6


def test_time_comes_last():
    with pytest.raises(InputError, match="time must come last"):
        type("First", (Toll,), {"cost": lambda game, t, control, mu: mu})()


class Plain(Epidemic):
    T = 5.0
    infection_rate = 3.0


class Undecorated(Epidemic):
    T: float = 5.0
    infection_rate: float = 3.0


@dataclass
class Unannotated(Epidemic):
    T = 5.0
    infection_rate = 3.0


@dataclass
class Grandchild(Plain):
    other: float = 0.0


class Fast:
    T, infection_rate = 5.0, 3.0


class Mixed(Fast, Epidemic):
    pass


class OwnInit(Plain):
    def __init__(self, **fields):
        super().__init__(**fields)


@pytest.mark.parametrize("cls", [Plain, Undecorated, Unannotated, Grandchild, Mixed, OwnInit])
def test_a_class_attribute_is_the_default_of_its_field(cls):
    games = cls(), Epidemic(T=5.0, infection_rate=3.0)
    assert torch.equal(*(mfgflow.solve(x, Infection(), [0.9, 0.1, 0], 1).u for x in games))
    given = replace(cls(T=10.0), infection_rate=1.0)
    assert (given.T, given.infection_rate) == (Epidemic().T, Epidemic().infection_rate) == (10, 1)


def test_arguments_keep_their_places_and_saved_fields_win():
    shifted = dataclass(type("Shifted", (Grandchild,), {"T": 2.0, "other": 4.0}))
    assert (shifted().other, shifted(7.0).other, shifted(7.0).T) == (4, 7, 2)
    assert inspect.signature(Plain) == inspect.signature(Epidemic)
    saved = describe(Family(Plain(T=10.0, infection_rate=1.0), Zero()))
    game = rebuild(saved, Plain).model.plain
    assert (game.T, game.infection_rate) == (10, 1)


def test_a_class_attribute_is_the_default_of_a_terminal_cost():
    dear = type("Dear", (Infection,), {"high": 50.0})
    assert (dear().high, dear(high=10.0).high, Infection().high) == (50, 10, 10)
    assert [*inspect.signature(dear()).parameters] == ["game", "kappa", "mu"]


@pytest.mark.parametrize("value", [cached_property(lambda game: 5.0), field(default=5.0)])
def test_what_cannot_be_a_default_is_refused(value):
    cls = type("Odd", (Epidemic,), {"T": value})
    with pytest.raises(InputError, match="would be ignored. Write T = VALUE"):
        cls()
    assert cls(T=2.0).T == 2
