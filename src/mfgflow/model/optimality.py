"""The checker's trial of a best control: no other allowed control may have a lower
pre-Hamiltonian."""

from collections.abc import Iterator
from itertools import chain

import torch
from torch import Tensor

from mfgflow.errors import InputError
from mfgflow.model.minimiser import FAR, Objective, find_owners
from mfgflow.model.snapshot import Snapshot

TOLERANCE = 1e-8
MANY_JUMPS = 100_000
"""From here on, a single u tries the game on more jumps than all probes of a small game do."""
_NUMERICAL_TOLERANCE = 1e-5
"""A rate such as the root of a control turns the minimiser's 1e-9 into nearly this."""
_FACTORS = (-1, 0, 0.5, 0.9, 1.1, 2)
_FINE_FACTORS = (0.997, 1.003)
_SHRINKINGS = 20
"""So often at most, a u whose control explodes is divided by three."""
_MODERATE = 4
"""The first so many games of the probes have a u of moderate size."""


def within_reach(game: Snapshot, u: Tensor, mu: Tensor) -> Tensor:
    """u, made smaller wherever the game explodes at it.

    Under an entropy cost the best control is exponential in u. It overflows at probes that no
    equilibrium comes near, and that is no fault. A fault that stays for a tiny u is one.
    """
    smaller = u
    for _ in range(_SHRINKINGS):
        control = game.best_control(smaller, mu)
        rates, cost = game.play(control, smaller, mu)
        sound = (control.abs() < FAR).all(0) & rates.isfinite().all(0) & cost.isfinite().all(0)
        if sound.all():
            return smaller
        smaller = torch.where(sound, smaller, smaller / 3)
    return u


def require_least_value(game: Snapshot, u: Tensor, mu: Tensor) -> None:
    """Refuse a pre-Hamiltonian that falls for ever towards an infinite bound. One whose slope is
    still rising out there has a least value, however far away."""
    control = game.best_control(u, mu)
    if (far := control[:, :_MODERATE].abs() >= FAR).any():
        objective = Objective(game, u, mu)
        there, before = (objective.slope(x)[:, :_MODERATE] for x in (control, control / 10))
        if (far & torch.isclose(there, before, rtol=1e-6, atol=1e-6)).any():
            raise InputError(
                "the pre-Hamiltonian has no least value. Give control_bounds finite ends."
            )


def require_best(game: Snapshot, u: Tensor, mu: Tensor, control: Tensor) -> None:
    best, numerical = game.pre_hamiltonian(control, u, mu), game.minimiser is not None
    allowed = (_NUMERICAL_TOLERANCE if numerical else TOLERANCE) * (1 + best.abs())
    limits = " If the control has other limits than control_bounds, leave those bounds out."
    rivals = chain(
        ((rival, "") for rival in _other_best_controls(game, u, mu)),
        ((rival, limits) for rival in _towards_bounds(game, u, mu, control)),
    )
    for rival, hint in rivals:
        gain = best - game.pre_hamiltonian(rival, u, mu)
        for row in torch.nonzero(gain > allowed)[:1, 0].tolist():
            state = game.game.states[row]
            if numerical:
                raise InputError(
                    f"the least cost in state {state} cannot be found numerically. Write rates "
                    "and cost smoothly in the control, or define best_control."
                )
            raise InputError(
                f"best_control is not the best: in state {state} another control costs "
                f"{gain[row].nan_to_num(0).max():.3g} less. It must minimise cost + the sum of "
                f"rate * (u(to) - u(from)); check its sign and its factors.{hint}"
            )


def _other_best_controls(game: Snapshot, u: Tensor, mu: Tensor) -> Iterator[Tensor]:
    """The best controls for other u, which are surely allowed."""
    if len(game.jumps) >= MANY_JUMPS:  # The states can then try the factors side by side.
        factors = u.new_tensor(_FACTORS)[torch.arange(len(u)) // 2 % len(_FACTORS), None, None]
        others = [factor * u for factor in (0.9, 1.1, factors)]
    else:
        others = [*(factor * u for factor in (*_FACTORS, *_FINE_FACTORS)), u.roll(1, 2)]
    for other in others:
        rival = game.best_control(other, mu)
        yield rival.masked_fill(rival.abs() >= FAR, torch.nan)


def _towards_bounds(game: Snapshot, u: Tensor, mu: Tensor, control: Tensor) -> Iterator[Tensor]:
    """Controls between the best one and the ends of `control_bounds`.

    The controls of a state may be probabilities, as from a softmax, and then fill only a part of
    their box. So their sum must stay within the sums that the game's own best controls have.
    """
    if not (bounds := game.bounds(u)):
        return
    if len(game.jumps) >= MANY_JUMPS:
        is_first = torch.arange(2)[:, None] == 0  # Each of the two games tries one end.
        yield control.lerp(torch.where(is_first, *bounds), 0.05)
        return
    owner = _owners(game, u, mu, control)

    def sums(values: Tensor) -> Tensor:
        return values if owner is None else torch.zeros_like(u).index_add_(0, owner, values)[owner]

    seen, is_alone = sums(control), sums(torch.ones_like(control)) == 1
    least, most = seen.amin((1, 2), keepdim=True), seen.amax((1, 2), keepdim=True)
    for bound in bounds:
        for share in (0.05, 1):
            rival = control.lerp(torch.zeros_like(control) + bound, share)
            allowed = is_alone | (sums(rival) == sums(rival).clamp(least, most))
            yield torch.where(allowed, rival, control)


def _owners(game: Snapshot, u: Tensor, mu: Tensor, control: Tensor) -> Tensor | None:
    """The state of each control, if the control is the game's own and autograd can tell."""
    if game.minimiser is not None:
        return None
    objective = Objective(game, u, mu)
    try:
        return find_owners(objective, control.lerp(objective.centre, 0.5))
    except InputError:
        return None
