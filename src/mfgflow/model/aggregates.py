"""A game whose rates and costs depend on aggregates q of the others' controls.

At each time, q solves the k equations

    q = G(q) = aggregate(the best control for u, mu and q; mu).

That makes q and the control functions of u and mu, so that the solvers see an ordinary game. The
equations are solved by Newton's method, for all games and times at once. Arrays are
(k, games, times).

Source: Gomes, Patrizi and Voskanyan, "On the existence of classical solutions for stationary
extended mean field games", for this kind of game.
"""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from mfgflow.derivatives import first_order_only, for_autograd, weighted_gradient
from mfgflow.model.snapshot import Snapshot

_TOLERANCE = 1e-7
"""One more step follows a residual of this relative size, and gains about six more digits."""
_DIFFERENCE, _LEAST_SIZE = 1e-6, 1e-3
"""The relative step of the Jacobian's differences, and the size that a smaller q counts as."""
_MOST_STEPS, _MOST_HALVINGS = 40, 24


class Aggregated(Snapshot):
    """Unless q is held, it follows from the control that is played. Where the equations have no
    solution, q and the best control are NaN."""

    _last: Tensor | None = None
    """The q that was found last. A solver asks one snapshot in every pass, at a u and a mu that
    change less and less, so each search starts from there."""

    def best_control(self, u: Tensor, mu: Tensor) -> Tensor:
        if self.q is not None:
            return super().best_control(u, mu)
        game = self.facing(u, mu)
        assert game.q is not None
        return game.best_control(u, mu) + 0 * game.q[0].detach()

    def facing(self, u: Tensor, mu: Tensor, guess: Tensor | None = None) -> Self:
        if self.q is not None:
            return self

        def residuals(trials: list[Tensor]) -> list[Tensor]:
            count, q = len(trials), torch.cat(trials, 2)
            game = self.repeated(mu, count).holding(q)
            return [*(game.outcome(*(y.repeat(1, 1, count) for y in (u, mu))) - q).chunk(count, 2)]

        with torch.no_grad():
            q, inverse = _root(residuals, self._start(mu) if guess is None else guess)
            self._last = q if q.isfinite().all() else None
        given = (u, mu, *vars(self.game).values())
        if torch.is_grad_enabled() and any(getattr(x, "requires_grad", False) for x in given):
            # This is the implicit function theorem, as a Newton step of no length.
            move = _times(inverse, residuals([q])[0])
            q = first_order_only(q - (move - move.detach()), lambda: "q is found numerically")
        return self.holding(q)

    def outcome(self, u: Tensor, mu: Tensor) -> Tensor:
        """G of the q that is held."""
        return self.call("aggregate", self.best_control(u, mu), mu)

    def _start(self, mu: Tensor) -> Tensor:
        if self._last is None or self._last.shape[1:] != mu.shape[1:]:
            return self._first_guess(mu)
        return self._last

    def _first_guess(self, mu: Tensor) -> Tensor:
        return self.call("aggregate", self.any_control(mu[..., :1]).expand(-1, *mu.shape[1:]), mu)


class Planned(Aggregated):
    """A planner also charges each player for their part in the aggregates, at the price

        p = sum_y mu(y) dL(y)/dq,

    where L is the cost to go. That part is d aggregate / d mu(x), as long as the aggregates are
    linear in mu. What is held and solved for is q and then p, (2 k, games, times)."""

    def aggregates(self, control: Tensor, mu: Tensor) -> Tensor:
        return super().aggregates(control, mu) if self.q is None else self.q.chunk(2)[0]

    def cost(self, control: Tensor, mu: Tensor) -> Tensor:
        own = super().cost(control, mu)
        if self.q is None:
            return own
        prices = self.q.chunk(2)[1]
        return own + weighted_gradient(
            lambda x: self.call("aggregate", for_autograd(control), x), mu, prices
        )

    def outcome(self, u: Tensor, mu: Tensor) -> Tensor:
        assert self.q is not None
        control, player = self.best_control(u, mu), Snapshot(self.game, self.t, self.methods)

        def cost_to_go(q: Tensor) -> Tensor:
            return player.holding(q).cost_to_go(*map(for_autograd, (control, u, mu)))

        prices = weighted_gradient(cost_to_go, self.q.chunk(2)[0], mu)
        return torch.cat([self.call("aggregate", control, mu), prices])

    def _first_guess(self, mu: Tensor) -> Tensor:
        q = super()._first_guess(mu)
        return torch.cat([q, torch.zeros_like(q)])


def _root(residuals: Callable[[list[Tensor]], list[Tensor]], q: Tensor) -> tuple[Tensor, Tensor]:
    """The root of G(q) - q, and the inverse (games, times, k, k) of the Jacobian there.

    A step is halved until it lowers the residual. One that points away from G(q) would lead to a
    root that repels the crowd, or to none, and is therefore turned round.
    """
    units = torch.eye(len(q), dtype=q.dtype, device=q.device)[..., None, None]

    def linearised(q: Tensor) -> tuple[Tensor, Tensor]:
        steps = _DIFFERENCE * (q.abs() + _LEAST_SIZE)
        here, *beside = residuals([q, *(q + unit * steps for unit in units)])
        return here, (torch.stack(beside, 1) - here[:, None]) / steps

    residual, jacobian = linearised(q)
    for _ in range(_MOST_STEPS):
        inverse = torch.linalg.inv_ex(jacobian.permute(2, 3, 0, 1)).inverse
        move, size = -_times(inverse, residual), residual.square().sum(0)
        is_open = (move.abs().fmin(residual.abs()) > _TOLERANCE * (q.abs() + _LEAST_SIZE)).any(0)
        if not is_open.any():
            break
        is_repelled = ~((move * residual).sum(0) > 0)
        move = torch.where(is_repelled, residual - move.nan_to_num(0, 0, 0), move)
        start, trial = q, move.masked_fill(~is_open, 0)
        for _ in range(_MOST_HALVINGS):
            residual, jacobian = linearised(q := start + trial)
            allowed = size.masked_fill(is_repelled, torch.inf)
            if not (is_worse := is_open & ~(residual.square().sum(0) < allowed)).any():
                break
            trial = torch.where(is_worse, trial / 2, trial)
    return (q + move.nan_to_num(0, 0, 0)).masked_fill(is_open, torch.nan), inverse


def _times(matrices: Tensor, values: Tensor) -> Tensor:
    return torch.einsum("gtij,jgt->igt", matrices, values)
