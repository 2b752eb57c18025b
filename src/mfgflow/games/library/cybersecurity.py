"""The paper's cybersecurity game."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfgflow.games.base import Constant, Game, stack
from mfgflow.games.constants import constant_names
from mfgflow.games.library.shared import require_non_negative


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
    control_names = tuple(f"switch in {x}" for x in states)
    infected = ("DI", "UI")
    jumps = (
        *(("DS", "DI"), ("US", "UI"), ("DI", "DS"), ("UI", "US")),
        *(("DS", "US"), ("DI", "UI"), ("US", "DS"), ("UI", "DI")),
    )
    control_bounds = (0.0, 1.0)
    _forms_are_not_inherited = True

    def validate(self) -> None:
        require_non_negative(self, *constant_names(self))

    def best_control(self, u: Tensor, mu: Tensor) -> Tensor:
        return (u.roll(2, 0) < u).to(u.dtype)

    def rates(self, control: Tensor, mu: Tensor) -> Tensor:
        disease = stack(*self._infection_rates(mu), self.q_rec_D, self.q_rec_U)
        return torch.cat([disease, self.rho * control])

    def cost(self, control: Tensor, mu: Tensor) -> Tensor:
        return stack(self.k_D, self.k_D + self.k_I, torch.zeros_like(mu[0]), self.k_I)

    # The faster forms below work on pairs of states, and never list the eight jumps.

    def hamiltonian(self, u: Tensor, mu: Tensor) -> Tensor:
        ds, di, us, ui = u
        total = u.roll(2, 0).sub_(u).clamp_max_(0).mul_(self.rho)
        (defended, undefended), loss_d, loss_u = self._infection_rates(mu), di - ds, ui - us
        total[0].addcmul_(defended, loss_d).add_(self.k_D)
        total[1].sub_(self.q_rec_D * loss_d).add_(self.k_D + self.k_I)
        total[2].addcmul_(undefended, loss_u)
        total[3].sub_(self.q_rec_U * loss_u).add_(self.k_I)
        return total

    def drift(self, u: Tensor, mu: Tensor) -> Tensor:
        (ds, di, us, ui), (defended, undefended) = mu, self._infection_rates(mu)
        side = (u[:2] - u[2:]).detach().sign_()
        dropped = torch.addcmul(side.clamp_min(0) * mu[:2], side.clamp_max(0), mu[2:])
        dropped_s, dropped_i = dropped.mul_(self.rho)
        cured_d = (self.q_rec_D * di).addcmul_(defended, ds, value=-1)
        cured_u = (self.q_rec_U * ui).addcmul_(undefended, us, value=-1)
        changes = cured_d - dropped_s, (cured_d + dropped_i).neg_()
        return torch.stack([*changes, cured_u + dropped_s, dropped_i - cured_u])

    def _infection_rates(self, mu: Tensor) -> tuple[Tensor, Tensor]:
        _, di, _, ui = mu
        defended = (self.beta_DD * di).add_(self.beta_UD * ui).add_(self.v_H * self.q_inf_D)
        undefended = (self.beta_UU * ui).add_(self.beta_DU * di).add_(self.v_H * self.q_inf_U)
        return defended, undefended
