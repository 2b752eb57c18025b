"""Every game of a batch is tried for what an aggregate and a planner need."""

from dataclasses import dataclass

import pytest
import torch

from mfgflow import Game, InputError, MfgflowWarning, stack
from mfgflow.model.model import Model
from mfgflow.model.solvable import ready_to_solve


@dataclass
class Leaving(Game):
    k: float = 0.0

    states = ("in", "out")
    jumps = (("in", "out"),)
    control_bounds = (0.0, 1.0)

    def rates(self, control, mu):
        return control


def with_one_odd_game(game):
    k = torch.zeros(300, dtype=torch.float64)
    k[290] = 3
    return Model(game).with_constants({"k": k}).inspected()


def test_several_q_are_found_late_in_a_batch():
    class Fashion(Leaving):
        def aggregate(self, control, mu):
            return mu[:1] * control

        def cost(self, control, mu, q):
            return stack(control[0] ** 2 / 2 + control[0] * (1 - self.k * q[0]), 0.0)

    with pytest.warns(MfgflowWarning, match="several q") as caught:
        ready_to_solve(with_one_odd_game(Fashion()), planner=False)
    assert len(caught) == 1


def test_a_planner_is_refused_a_hidden_slope_late_in_a_batch():
    class Hidden(Leaving):
        def cost(self, control, mu):
            return stack(control[0] ** 2 / 2, 0.0) + self.k * mu.detach()

    with pytest.raises(InputError, match=r"A planner needs.*Hidden\.cost depends on mu"):
        ready_to_solve(with_one_odd_game(Hidden()), planner=True)
