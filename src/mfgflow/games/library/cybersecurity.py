"""The paper's cybersecurity game."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfgflow.errors import require_number
from mfgflow.games import dynamics
from mfgflow.games.base import Constant, Game, stack


@dataclass(kw_only=True)
class Cybersecurity(Game):
    """Computers are defended or not (D, U), and susceptible or infected (S, I).

    The control of a state is 1 while its owner tries to switch the defence, and 0 otherwise.
    The paper gives no constants; docs/games.md says where these come from.
    """

    T: float = 10.0
    beta_UU: Constant = 0.3
    beta_UD: Constant = 0.4
    beta_DU: Constant = 0.3
    beta_DD: Constant = 0.4
    v_H: Constant = 0.6
    rho: Constant = 0.8
    q_rec_D: Constant = 0.5
    q_rec_U: Constant = 0.4
    q_inf_D: Constant = 0.4
    q_inf_U: Constant = 0.3
    k_D: Constant = 0.3
    k_I: Constant = 0.5

    states = ("DS", "DI", "US", "UI")
    infected = ("DI", "UI")
    jumps = (
        *(("DS", "DI"), ("US", "UI"), ("DI", "DS"), ("UI", "US")),
        *(("DS", "US"), ("DI", "UI"), ("US", "DS"), ("UI", "DI")),
    )
    control_bounds = (0.0, 1.0)

    def validate(self) -> None:
        for name in dynamics.constant_names(self):
            require_number(name, getattr(self, name), at_least=0)

    def best_control(self, u: Tensor, mu: Tensor) -> Tensor:
        return (u.roll(2, 0) < u).to(u.dtype)

    def rates(self, control: Tensor, mu: Tensor) -> Tensor:
        _, di, _, ui = mu
        defended = self.v_H * self.q_inf_D + self.beta_DD * di + self.beta_UD * ui
        undefended = self.v_H * self.q_inf_U + self.beta_UU * ui + self.beta_DU * di
        disease = stack(defended, undefended, self.q_rec_D, self.q_rec_U)
        return torch.cat([disease, self.rho * control])

    def cost(self, control: Tensor, mu: Tensor) -> Tensor:
        return stack(self.k_D, self.k_D + self.k_I, torch.zeros_like(mu[0]), self.k_I)
