"""The check of autograd against differences, for a game that may hide a slope from autograd.

NumPy, `detach` and a bisection all give right values with wrong slopes. To find that, one input is
moved by h, 2 h and 3 h along a random direction. That gives each entry of a quantity f two
difference quotients,

    q1 = (f(2 h) - f(h)) / h,        q2 = (f(3 h) - f(2 h)) / h.

The slope s at 2 h lies between them where f is smooth, and equals one of them beside a kink or a
jump. A right slope therefore has

    |s - (q1 + q2) / 2| <= e = |q1 - q2| / 2 + an allowance for rounding.

One backward pass gives the sum of s / e over all n entries, each with a random sign. By Hoeffding's
inequality, it lies within a few times sqrt(n) of the same sum of the mean quotients.

The allowance grows with f. A large cost that all states share would therefore cover a hidden slope,
although it does nothing to the control. So a cost's differences along the jumps are compared too.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from mfgflow.games.base import jumps_of
from mfgflow.model.captured import TrackedArguments, moved, partial_gradients
from mfgflow.model.probes import Points
from mfgflow.model.problem import Problem
from mfgflow.model.snapshot import LEAST_MASS, Snapshot

Quantity = Callable[[Problem, Points], Tensor]
"""Something (rows, games, points) that is computed from the games at some points."""

NEARLY_EMPTY = 1e-100
"""This mass changes no value, and the slope of a root is finite at it."""
_DOUBLE = (1e-5, 1e-5, 1e-4), (1e-4, 1e-5, 1e-4)
"""For each trial: the relative step h; the allowance as a share of a game's largest value; and the
share of a cost that its differences count as at least, since they have its rounding error. A slope
is wrong only if it fails every trial."""
_SINGLE = (1e-3, 3e-4, 0.1), (1e-2, 3e-4, 0.1)
"""A game that computes in float32 gets these trials as well."""
_MISMATCH = 1e-4
"""The allowance also has this share of the slope itself."""
_DEVIATIONS = 6.0
"""A sum of right slopes strays beyond so many times sqrt(n) with a chance below 1e-7."""
_SUMS = 4
"""So many sums are compared, since wrong slopes can cancel in one."""
_LEAST_SIZE = 1e-2
"""A value or a constant that is smaller counts as this large."""
_SMALL = 1e-3
"""A mass is small below this share of the mean mass, and so is a difference of u below this share
of u."""


@dataclass(frozen=True)
class Inputs:
    """Those in which slopes are needed, besides mu."""

    u: bool = True
    t: bool = False
    kappa: bool = False
    constants: Sequence[str] = ()
    captured: Sequence[Tensor] = ()


@dataclass(frozen=True)
class Cost:
    """A quantity with a row for each state, whose differences between states decide the control."""

    quantity: Quantity

    def __call__(self, problem: Problem, points: Points) -> Tensor:
        return self.quantity(problem, points)


def hidden_slope(
    problem: Problem,
    points: Points,
    quantities: Sequence[Quantity],
    inputs: Inputs,
    subject: str = "",
) -> str:
    """Which slope of the quantities autograd gets wrong at these points, with the remedy; empty if
    there is none. The last point of each game stands for the time T. Without a `subject`, the
    method at fault is looked for."""
    if problem.model.is_built_in:
        return ""
    with torch.inference_mode(False), torch.no_grad():
        trial = _Trial(problem, points, inputs)
        for move in trial.moves():
            if not trial.agrees(quantities, move):
                methods = _methods(problem.planned(False), trial.points)
                wrong = (name for name, method in methods if not trial.agrees([method], move))
                subject = subject or next(wrong, f"the game {problem.model.name}")
                return (
                    f"autograd cannot follow how {subject} depends on {move.name}. Write it with "
                    "torch functions, without NumPy, float, detach, a search or a change in place"
                )
    return ""


@Cost
def final_cost(problem: Problem, points: Points) -> Tensor:
    return problem.final_cost(points.mu[..., -1:])


@dataclass(frozen=True)
class _Move:
    name: str
    tensors: Sequence[Tensor]
    direction: Callable[[Tensor, Tensor], Tensor]
    """From one of the tensors, and random numbers near one in its shape."""


class _Trial:
    """Copies of the games' inputs, of which those that need a slope require a gradient."""

    def __init__(self, problem: Problem, points: Points, inputs: Inputs) -> None:
        def leaf(values: Tensor, is_tracked: bool) -> Tensor:
            return values.detach().clone().requires_grad_(is_tracked)

        self.problem, self.inputs = problem, inputs
        mu = points.mu.masked_fill(points.mu < LEAST_MASS, NEARLY_EMPTY)
        self.points = Points(leaf(points.u, inputs.u), leaf(mu, True), leaf(points.t, inputs.t))
        self.eta, self.kappa = leaf(problem.eta, False), leaf(problem.kappa, inputs.kappa)
        self.constants = {k: leaf(x, k in inputs.constants) for k, x in problem.constants.items()}
        self.generator = torch.Generator().manual_seed(0)

    def moves(self) -> Iterator[_Move]:
        (u, mu, t), inputs, horizon = self.points, self.inputs, self.problem.horizon
        if inputs.u:
            gain = jumps_of(self.problem.model.game).gains(u).abs().mean(0)
            yield _Move("u", [u], lambda x, r: r * (gain + _SMALL * (1 + x.abs().amax(0))))
        yield _Move("mu", [mu], lambda x, r: _along_simplex(x, r * x))
        if (small := mu < _SMALL / len(mu)).any():  # A relative step would hardly move these.
            yield _Move("mu", [mu], lambda x, r: _along_simplex(x, r * small / len(x)))
        if inputs.t and self.problem.timed:
            yield _Move("t", [t], lambda x, r: torch.where(x < horizon / 2, r, -r) * horizon)
        if inputs.kappa and self.kappa.numel():
            yield _Move("kappa", [self.kappa], _relative)
        for name in inputs.constants:
            yield _Move(name, [self.constants[name]], _relative)
        if inputs.captured:
            yield _Move("a tensor that it reads", inputs.captured, _relative)

    def agrees(self, quantities: Sequence[Quantity], move: _Move) -> bool:
        passes = partial(self._passes, quantities, move)
        try:
            if any(passes(*trial) for trial in _DOUBLE):
                return True
            with torch.enable_grad(), TrackedArguments() as arguments:
                self._values(quantities, {})
            is_single = any(x.dtype == torch.float32 for x in arguments.tensors)
            return is_single and any(passes(*trial) for trial in _SINGLE)
        except RuntimeError:
            self._values(quantities, {})  # An error that is not autograd's is raised here.
            return False

    def _passes(
        self, quantities: Sequence[Quantity], move: _Move, h: float, share: float, floor: float
    ) -> bool:
        directions = [move.direction(x, 0.5 + self._random(x)) for x in move.tensors]

        @contextmanager
        def at(count: int) -> Iterator[list[tuple[Tensor, Tensor]]]:
            steps = {id(x): count * h * y for x, y in zip(move.tensors, directions, strict=True)}
            captured = [x for x in self.inputs.captured if id(x) in steps]
            with moved(captured, [steps[id(x)] for x in captured]):
                yield [*self._with_sizes(quantities, self._values(quantities, steps), floor)]

        def plain(count: int) -> list[Tensor]:
            with at(count) as values:
                return [x.detach() for x, _ in values]

        behind, ahead = plain(1), plain(3)
        with torch.enable_grad(), at(2) as middle:
            for first, (values, size), last in zip(behind, middle, ahead, strict=True):
                quotient, allowed = _quotients(first, values.detach(), last, h, share * size)
                is_finite, bound = allowed.isfinite(), _DEVIATIONS * values.numel() ** 0.5
                for _ in range(_SUMS):
                    seed = torch.where(is_finite, (self._random(values) - 0.5).sign() / allowed, 0)
                    found = _along(partial_gradients(values, move.tensors, seed), directions)
                    gap = abs(found - float((seed * quotient)[is_finite].sum()))
                    # A step that leaves the game's domain can make any slope NaN.
                    if gap > bound or (math.isnan(gap) and is_finite.all()):
                        return False
        return True

    def _with_sizes(
        self, quantities: Sequence[Quantity], values: Sequence[Tensor], floor: float
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """The values and the differences of each cost, each with its size (1, games, 1)."""
        jumps = jumps_of(self.problem.model.game)
        for quantity, x in zip(quantities, values, strict=True):
            yield x, (size := _size(x))
            if isinstance(quantity, Cost) and len(x) == len(jumps.states) and len(jumps):
                yield (gains := jumps.gains(x)), _size(gains).maximum(floor * size)

    def _values(self, quantities: Sequence[Quantity], steps: dict[int, Tensor]) -> list[Tensor]:
        """Those after these steps, which are listed by the `id` of their input."""

        def stepped(*inputs: Tensor) -> list[Tensor]:
            return [x + steps.get(id(x), 0) for x in inputs]

        problem = self.problem.with_tensors(
            *stepped(self.eta, self.kappa, *self.constants.values())
        )
        if self.inputs.captured:
            problem.model = problem.model.reread()
        return [x(problem, Points(*stepped(*self.points))).double() for x in quantities]

    def _random(self, like: Tensor) -> Tensor:
        drawn = torch.rand(like.shape, generator=self.generator, dtype=torch.float64, device="cpu")
        return drawn.to(like.device)


def _quotients(
    behind: Tensor, middle: Tensor, ahead: Tensor, h: float, rounding: Tensor
) -> tuple[Tensor, Tensor]:
    """The mean quotient and e of each entry."""
    quotient, bend = (ahead - behind) / (2 * h), (ahead - 2 * middle + behind).abs() / (2 * h)
    return quotient, bend + _MISMATCH * quotient.abs() + rounding


def _size(values: Tensor) -> Tensor:
    largest = values.detach().nan_to_num(0, 0, 0).abs().amax((0, 2), keepdim=True)
    return largest.clamp_min(_LEAST_SIZE)


def _along(gradients: Sequence[Tensor], directions: Sequence[Tensor]) -> float:
    """The slope along a direction. An empty mass that stays where it is may have any slope."""
    pairs = zip(gradients, directions, strict=True)
    return sum(float(torch.where(x.abs() > LEAST_MASS, slope * x, 0).sum()) for slope, x in pairs)


def _relative(values: Tensor, random: Tensor) -> Tensor:
    return random * values.abs().clamp_min(_LEAST_SIZE)


def _along_simplex(mu: Tensor, added: Tensor) -> Tensor:
    return added - mu * added.sum(0)


def _methods(players: Problem, points: Points) -> Iterator[tuple[str, Quantity]]:
    """The parts of a game with their names, each before those that use it. The control is held at
    first, since the slopes of a control that is found numerically come from the other methods."""
    model, name = players.model, players.model.name
    held = players.at(points.t).best_control(points.u, points.mu).detach()

    def game_at(problem: Problem, points: Points) -> Snapshot:
        return problem.planned(False).at(points.t)

    def best_control(problem: Problem, points: Points) -> Tensor:
        return game_at(problem, points).on_trial(points.mu).best_control(points.u, points.mu)

    def of_control(method: str, is_held: bool, problem: Problem, points: Points) -> Tensor:
        game, control = game_at(problem, points), held if is_held else best_control(problem, points)
        return getattr(game, method.replace("aggregate", "aggregates"))(control, points.mu)

    def of_u(method: str, problem: Problem, points: Points) -> Tensor:
        return game_at(problem, points).call(method, points.u, points.mu)

    def bounds(problem: Problem, points: Points) -> Tensor:
        ends = game_at(problem, points).bounds(points.u) or ()
        return torch.cat([x.nan_to_num(0, 0, 0) * torch.ones_like(points.u[:1]) for x in ends])

    def discount(problem: Problem, points: Points) -> Tensor:
        return torch.ones_like(points.u[:1]) * problem.model.game.discount_rate

    def named(method: str, quantity: Quantity) -> tuple[str, Quantity]:
        return f"{name}.{method}", Cost(quantity) if method in ("cost", "hamiltonian") else quantity

    takers = (*["aggregate"] * bool(model.methods.take_q), "rates", "cost")
    yield from (named(x, partial(of_control, x, True)) for x in takers)
    if model.discount is not None:
        yield named("discount_rate", discount)
    is_own = "best_control" in model.methods.own
    if not is_own and players.at(points.t).bounds(points.u):
        yield named("control_bounds", bounds)
    yield f"{name}.best_control" if is_own else f"the best control of {name}", best_control
    yield from (named(x, partial(of_control, x, False)) for x in takers)
    forms = (x for x in ("hamiltonian", "drift") if x in model.methods.own)
    yield from (named(x, partial(of_u, x)) for x in forms)
    yield f"the terminal cost {type(model.terminal_cost).__name__}", final_cost
