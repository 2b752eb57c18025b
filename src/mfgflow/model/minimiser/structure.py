"""What shape the pre-Hamiltonian L has in the control, found by trying it at given u and mu.

Along a line from a to b, a convex L has

    L'(a) (b - a)  <=  L(b) - L(a)  <=  L'(b) (b - a).

That is tried between random points, and from many distances towards each bound, where a fixed fee
sits. A jump inside the box may be far smaller than the slack of a long line. So lines are also
halved again and again, towards the half that the trapezoidal rule fits worse.
"""

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from mfgflow.errors import InputError
from mfgflow.games.dynamics import Dynamics
from mfgflow.model.minimiser.objective import FAR, Objective

_NOISE = 1e-9
_REACH = 10.0
"""An infinite bound is tried this far from the middle."""
_NEAREST = 1e-4
"""No slope is taken nearer to a bound, where a guard such as log(a.clamp_min(1e-8)) bends L."""
_DISTANCES = 7
"""So many distances from a bound are tried, each by its share of the points."""
_CELLS = (1, 4, 32)
"""A third of the points each start their halving from one of so many cells of the box."""
_HALVINGS = 12
_FEWEST_POINTS = 96
"""With fewer, not every distance and cell would be tried, so the points are repeated."""


@dataclass(frozen=True)
class Structure:
    owner: Tensor
    """The state that each control belongs to, (controls,)."""
    coupled: bool
    """Whether the best value of one control depends on another."""
    convex: bool
    jumps_inside: bool
    """Whether the pre-Hamiltonian jumps inside the box, as it does with a fee above some level."""
    closed: bool
    """Whether the cost is finite on the bounds, as a log a is not."""
    bounded: bool

    def __post_init__(self) -> None:
        if not self.convex and (self.coupled or not self.bounded):
            raise InputError(
                "The pre-Hamiltonian is not convex in controls that are coupled or have no bound, "
                "so its least value cannot be found reliably. Define best_control."
            )

    @cached_property
    def rank(self) -> Tensor:
        """Each control's place among those of its state."""
        return ranks(self.owner)

    @cached_property
    def most(self) -> int:
        """The most controls that a state has."""
        return int(self.rank.max()) + 1

    def turns(self) -> list[Tensor]:
        """Masks (controls, 1, 1), each with at most one control of any state."""
        return [self.rank[:, None, None] == turn for turn in range(self.most)]

    @property
    def assumptions(self) -> tuple[bool, ...]:
        return self.coupled, self.convex, self.jumps_inside, self.closed

    def joined(self, other: "Structure") -> "Structure":
        """What holds for the games and points of both."""
        return Structure(
            # A control that does nothing in some games seems to belong to the first state there.
            self.owner.maximum(other.owner.to(self.owner.device)),
            self.coupled or other.coupled,
            self.convex and other.convex,
            self.jumps_inside or other.jumps_inside,
            self.closed and other.closed,
            self.bounded and other.bounded,
        )

    def to(self, device: torch.device) -> "Structure":
        return self if self.owner.device == device else replace(self, owner=self.owner.to(device))


class Point(NamedTuple):
    control: Tensor
    value: Tensor
    slope: Tensor

    @classmethod
    def at(cls, objective: Objective, control: Tensor) -> "Point":
        return cls(control, objective.values(control), objective.slope(control))


@dataclass
class Span:
    """A line between two controls. What is said of it is for each state, (d, games, times)."""

    objective: Objective
    owner: Tensor
    left: Point
    right: Point

    @classmethod
    def between(cls, objective: Objective, owner: Tensor, left: Tensor, right: Tensor) -> "Span":
        return cls(objective, owner, Point.at(objective, left), Point.at(objective, right))

    @cached_property
    def noise(self) -> Tensor:
        return _NOISE * (1 + self.left.value.abs())

    @property
    def mismatch(self) -> Tensor:
        """By how much the trapezoidal rule over the slopes misses the change of L."""
        return (self._excess(self.left) + self._excess(self.right)).abs() / 2

    @property
    def defies_convexity(self) -> Tensor:
        return (self._excess(self.left) < -self.noise) | (self._excess(self.right) > self.noise)

    def halved(self) -> "Span":
        """In each state, the half with the larger mismatch."""
        middle = Point.at(self.objective, (self.left.control + self.right.control) / 2)
        first, second = replace(self, right=middle), replace(self, left=middle)
        by_state = first.mismatch >= second.mismatch
        masks = by_state[self.owner], by_state, by_state[self.owner]
        left = Point(*map(torch.where, masks, first.left, second.left))
        right = Point(*map(torch.where, masks, first.right, second.right))
        return replace(self, left=left, right=right)

    def _excess(self, end: Point) -> Tensor:
        """The change of L along the line, less that of its tangent at one end."""
        by_tangent = end.slope * (self.right.control - self.left.control)
        return (self.right.value - self.left.value).index_add_(0, self.owner, by_tangent, alpha=-1)


def ranks(owner: Tensor) -> Tensor:
    """Each control's place among those that have the same owner."""
    in_order = owner.sort(stable=True)
    return in_order.indices.argsort() - torch.searchsorted(in_order.values, owner)


def shared_control(index: int) -> InputError:
    return InputError(
        f"control[{index}] acts in several states, but a player chooses anew in each state. "
        "Give each state a control of its own; by default control[j] is that of jump j. Its cost "
        "belongs to the state that the jump leaves, where self.sum_by_source puts it."
    )


def find_structure(game: Dynamics, u: Tensor, mu: Tensor) -> Structure:
    """The structure that the pre-Hamiltonian shows at u and mu, which are (d, games, times)."""
    with torch.inference_mode(False), torch.no_grad():
        return _try(Objective(game, u, mu).repeated(math.ceil(_FEWEST_POINTS / u.shape[2])))


def find_owners(objective: Objective, control: Tensor) -> Tensor:
    """The state of each control. With each state weighted by its number, a control's slope is
    multiplied by that of its state.

    The slope is taken for arbitrary gains in place of those of u. The true one is zero wherever
    players are indifferent, and its rounding error belongs to no state.
    """
    objective = copy.copy(objective)
    gains = torch.arange(len(objective.gains)).to(objective.gains)[:, None, None].sin() + 2
    objective.gains = gains.expand_as(objective.gains)
    numbers = torch.arange(len(objective.u)).to(objective.u)[:, None, None]
    try:
        slopes = torch.stack([objective.slope(control, x) for x in (None, numbers)])
    except RuntimeError as error:
        raise InputError(
            f"Autograd cannot follow rates and cost ({str(error).splitlines()[0]:.100}). Write "
            "them with torch functions and none in place, or define best_control."
        ) from error
    slope, weighted = slopes.where(slopes.isfinite().all(0), 0).flatten(2)
    size = slope.abs().amax(1, keepdim=True).clamp_min(1e-300)
    slope, weighted = slope / size, weighted / size
    owner = ((weighted * slope).sum(1) / slope.square().sum(1).clamp_min(1)).round()
    gap = (weighted - owner[:, None] * slope).abs().amax(1)
    for shared in torch.nonzero(gap > _NOISE * len(numbers))[:1, 0].tolist():
        raise shared_control(shared)
    return owner.long()


def _try(objective: Objective) -> Structure:
    """One trial at each point. All games get the same one, so that none depends on its place."""
    (controls, _, times), middle = objective.shape, objective.middle()
    bounded = (objective.bounds[1] - objective.bounds[0]) < FAR / 2
    low, high = (
        torch.where(bounded, end, end.clamp(middle - _REACH, middle + _REACH))
        for end in objective.bounds
    )
    generator = torch.Generator().manual_seed(0)
    draws = torch.rand(3, controls, 1, times, generator=generator, dtype=low.dtype, device="cpu")
    first, second, coin = draws.to(low.device)
    a, b = (low.lerp(high, 0.01 + 0.98 * share) for share in (first, second))
    owner = find_owners(objective, a)
    random = Span.between(objective, owner, a, b)

    slope, size = random.left.slope, _NOISE * (1 + random.left.slope.abs())
    partly = objective.slope(torch.where(coin < 0.5, a, b))
    coupled = bool((((partly - slope).abs() > size) & (coin < 0.5)).any())
    bent = random.defies_convexity.any()
    if not coupled:
        bent |= ((random.right.slope - slope) * (b - a).sign() < -size).any()

    count = torch.arange(times, device=low.device)
    nearest = _NEAREST * (high - low).clamp_max(1)
    distance = nearest * ((high - low) / nearest) ** (count % _DISTANCES / _DISTANCES)
    closed = True
    for bound, near in ((low, low + distance), (high, high - distance)):
        on_bound = Point(bound, objective.values(bound), torch.full_like(bound, torch.nan))
        bent |= Span(objective, owner, Point.at(objective, near), on_bound).defies_convexity.any()
        closed = closed and bool(on_bound.value.isfinite().all())

    cells = count.new_tensor(_CELLS)[count % len(_CELLS)]
    cell, width = count // len(_CELLS) % cells, (high - low - 2 * nearest) / cells
    span = Span.between(objective, owner, *(low + nearest + (cell + i) * width for i in (0, 1)))
    for _ in range(_HALVINGS):
        bent |= span.defies_convexity.any()
        if not (span.mismatch > span.noise).any():  # The rule is exact for a quadratic cost.
            break
        span = span.halved()
    # On so short a line, a smooth L keeps to its tangents up to rounding, convex or not.
    bend = (span.right.slope - span.left.slope) * (span.right.control - span.left.control)
    slack = torch.zeros_like(span.noise).index_add_(0, owner, bend.abs())
    jumps = bool((span.mismatch > slack + span.noise).any())
    return Structure(owner, coupled, not (bent or jumps), jumps, closed, bool(bounded.all()))
