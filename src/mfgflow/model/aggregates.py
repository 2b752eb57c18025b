"""A game whose rates and costs depend on aggregates q of the others' controls.

At each time, q solves the k equations

    q = G(q) = aggregate(the best control for u, mu and q; mu).

That makes q and the control functions of u and mu, so that the solvers see an ordinary game. The
equations are solved by Newton's method, for all games and times at once. Within Picard iteration q
is itself an iterate: it takes one step in each pass, and converges along with u and mu. Arrays are
(k, games, times).

Source: Gomes, Patrizi and Voskanyan, "On the existence of classical solutions for stationary
extended mean field games", for this kind of game.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import torch
from torch import Tensor

from mfgflow.derivatives import first_order_only, for_autograd, weighted_gradient
from mfgflow.model.snapshot import Snapshot

_TOLERANCE = 1e-7
"""One more step follows a residual of this relative size, and gains about six more digits. It lies
below the step of the differences, or a jump of G would pass for a root."""
_NUDGED, _ITERATED = 1e-5, 0.1
"""A single step is enough where q and the control change by less than the first share, as they do
in a finite difference. An iterate's next passes mend its error, so it may change by the second."""
_DIFFERENCE, _LEAST_SIZE = 1e-6, 1e-3
"""The relative step of the Jacobian's differences, and the size that a smaller q counts as."""
_MOST_STEPS, _MORE_WHOLE_STEPS, _MOST_HALVINGS = 40, 2, 24


class _Step(NamedTuple):
    """Newton's step from q."""

    q: Tensor
    residual: Tensor
    """G(q) - q"""
    inverse: Tensor
    """Of the residual's Jacobian, (games, times, k, k)."""
    move: Tensor
    control: Tensor
    """The best control for q + move, to first order."""

    @property
    def end(self) -> Tensor:
        return self.q + self.move.nan_to_num(0, 0, 0)

    @property
    def is_repelled(self) -> Tensor:
        """Where the step points away from G(q), (games, times). It would lead to a root that
        repels the population, or to none."""
        return ~((self.move * self.residual).sum(0) > 0)

    @property
    def is_open(self) -> Tensor:
        """Where q is not yet a root, (games, times)."""
        left = self.move.abs().fmin(self.residual.abs())
        return (left > _TOLERANCE * (self.q.abs() + _LEAST_SIZE)).any(0)

    def continues(self, last: "_Step", share: float) -> bool:
        """Whether it changes the last step's q by this share at most. The control is compared too,
        since steps can go to and fro across a range of q in which that flips."""
        pairs = (self.q + self.move, self.q), (self.control, last.control)
        sizes = (old.abs().amax(2, keepdim=True) + _LEAST_SIZE for _, old in pairs)
        is_near = (
            ((x - y).abs() <= share * z).all() for (x, y), z in zip(pairs, sizes, strict=True)
        )
        return all(is_near) and not (self.is_repelled & self.is_open).any()


class Aggregated(Snapshot):
    """Unless q is held, it follows from the control that is played. Where the equations have no
    solution, q and the best control are NaN."""

    _last: _Step | None = None
    """A solver asks one snapshot again and again, at a u and a mu that change less and less, so
    each search starts where the last one ended."""
    _single_step = _NUDGED

    def iterating(self) -> Self:
        other = self.holding(self.q)
        other._single_step = _ITERATED
        return other

    def best_control(self, u: Tensor, mu: Tensor) -> Tensor:
        if self.q is not None:
            return super().best_control(u, mu)
        if self._is_tracked(u, mu):
            game = self.deviating(u, mu)
            assert game.q is not None
            return game.best_control(u, mu) + 0 * game.q[0].detach()
        step = self._solved(u, mu, share=self._single_step)
        structure = self.minimiser.structure if self.minimiser else None
        if structure is None or not (structure.convex and structure.closed):
            return self.holding(step.end).best_control(u, mu) + 0 * step.end[0]
        # The step has the control already, which saves one more search for it.
        bounds = self.bounds(u)
        return (step.control.clamp(*bounds) if bounds else step.control) + 0 * step.end[0]

    def deviating(self, u: Tensor, mu: Tensor, guess: Tensor | None = None) -> Self:
        if self.q is not None:
            return self
        step = self._solved(u, mu, guess)
        if not self._is_tracked(u, mu):
            return self.holding(step.end)
        # This is the implicit function theorem, as a Newton step of no length.
        move = _times(step.inverse, self.holding(step.end).outcome(u, mu)[0] - step.end)
        q = first_order_only(step.end - (move - move.detach()), lambda: "q is found numerically")
        return self.holding(q)

    def outcome(self, u: Tensor, mu: Tensor) -> tuple[Tensor, Tensor]:
        """G of the q that is held, and the best control for that q."""
        control = self.best_control(u, mu)
        return self.call("aggregate", control, mu), control

    def _is_tracked(self, u: Tensor, mu: Tensor) -> bool:
        given = (u, mu, *vars(self.game).values())
        return torch.is_grad_enabled() and any(getattr(x, "requires_grad", False) for x in given)

    @torch.no_grad()
    def _solved(
        self, u: Tensor, mu: Tensor, guess: Tensor | None = None, share: float = 0
    ) -> _Step:
        """The last step to the root. One step will do if it changes less than a `share`."""
        last, step_from = self._last_for(mu), partial(self._step_from, u, mu)
        if guess is None:
            guess = self._first_guess(mu) if last is None else last.end.expand(-1, *mu.shape[1:])
        step = step_from(guess)
        if last is None or not step.continues(last, share):
            step = _root(step_from, step)
        self._last = step if step.q.isfinite().all() else None
        return step

    def _step_from(self, u: Tensor, mu: Tensor, q: Tensor) -> _Step:
        """q and its copies with one entry moved go through the game together."""
        k, steps = len(q), _DIFFERENCE * (q.abs() + _LEAST_SIZE)
        units = torch.eye(k, dtype=q.dtype, device=q.device)[..., None, None]
        copies = torch.cat([q, *(q + units * steps)], 2)
        game = self.repeated(mu, k + 1).holding(copies)
        outcome, control = game.outcome(*(y.repeat(1, 1, k + 1) for y in (u, mu)))
        values = torch.cat([outcome - copies, control.expand(-1, *copies.shape[1:])])
        here, beside = values.unflatten(2, (k + 1, -1)).movedim(2, 1).split([1, k], 1)
        here, slopes = here[:, 0], (beside - here) / steps
        jacobian = slopes[:k].permute(2, 3, 0, 1)  # LAPACK takes fifty times as long on a number.
        inverse = 1 / jacobian if k == 1 else torch.linalg.inv_ex(jacobian).inverse
        move = -_times(inverse, here[:k])
        control = here[k:] + (slopes[k:] * move.nan_to_num(0, 0, 0)).sum(1)
        return _Step(q, here[:k], inverse, move, control)

    def _last_for(self, mu: Tensor) -> _Step | None:
        """A batch of another size is the copies of one game that finite differences take."""
        last = self._last
        if last is None or last.q.shape[2] != mu.shape[2]:
            return None
        if last.q.shape[1] == mu.shape[1]:
            return last
        return last._replace(q=last.q[:, :1], move=last.move[:, :1], control=last.control[:, :1])

    def _first_guess(self, mu: Tensor) -> Tensor:
        return self.call("aggregate", self.any_control(mu[..., :1]).expand(-1, *mu.shape[1:]), mu)


class Planned(Aggregated):
    """A planner also charges each player for their part in the aggregates, at the price

        p = sum_y mu(y) dL(y)/dq,

    where L is the pre-Hamiltonian. That part is d aggregate / d mu(x), as long as the aggregates
    are linear in mu. What is held and solved for is q and then p, (2 k, games, times)."""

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

    def outcome(self, u: Tensor, mu: Tensor) -> tuple[Tensor, Tensor]:
        assert self.q is not None
        control, player = self.best_control(u, mu), Snapshot(self.game, self.t, self.methods)

        def pre_hamiltonian(q: Tensor) -> Tensor:
            return player.holding(q).pre_hamiltonian(*map(for_autograd, (control, u, mu)))

        prices = weighted_gradient(pre_hamiltonian, self.q.chunk(2)[0], mu)
        return torch.cat([self.call("aggregate", control, mu), prices]), control

    def _first_guess(self, mu: Tensor) -> Tensor:
        q = super()._first_guess(mu)
        return torch.cat([q, torch.zeros_like(q)])


def _root(step_from: Callable[[Tensor], _Step], step: _Step) -> _Step:
    """The last step of Newton's method, whose q is NaN where no root was found.

    A step is turned round if it is repelled, and is halved until it lowers the residual. Before
    that it gets a few more whole steps, since one that settles a price can raise the residual of
    the aggregate that follows the price, and halving would then creep towards a kink.
    """
    for _ in range(_MOST_STEPS):
        if not (is_open := step.is_open).any():
            return step
        start, is_repelled = step.q, step.is_repelled
        move = torch.where(is_repelled, step.residual - step.move.nan_to_num(0, 0, 0), step.move)
        move = move.masked_fill(~is_open, 0)
        allowed = step.residual.square().sum(0).masked_fill(is_repelled, torch.inf)
        tried = move
        for halvings in range(1 - _MORE_WHOLE_STEPS, _MOST_HALVINGS):
            step = step_from(start + tried)
            if not (is_worse := is_open & ~(step.residual.square().sum(0) < allowed)).any():
                break
            onward = tried + step.move.masked_fill(step.is_repelled, 0)
            tried = torch.where(is_worse, move / 2**halvings if halvings > 0 else onward, tried)
    return step._replace(q=step.q.masked_fill(step.is_open, torch.nan))


def _times(matrices: Tensor, values: Tensor) -> Tensor:
    return torch.einsum("gtij,jgt->igt", matrices, values)
