"""Tells the author of a game what is wrong with it, by trying it on random values."""

import dataclasses
import inspect
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from mfgflow.errors import InputError, abridge, suggest, warn
from mfgflow.games import binding, discount, dynamics
from mfgflow.games.base import Game
from mfgflow.games.breaks import declared_breaks, find_cuts
from mfgflow.games.devices import mixes_devices
from mfgflow.games.objective import FAR
from mfgflow.games.probes import SCALES, probe_times, probes
from mfgflow.games.problem import Problem
from mfgflow.games.terminal import TerminalCost, finite_cost

_FACTORS = (-1, 0, 0.5, 0.9, 1.1, 2)
_FINE_FACTORS = (0.997, 1.003)
_TOLERANCE = 1e-8
_NUMERICAL_TOLERANCE = 1e-5
"""A rate such as the root of a control turns the minimiser's 1e-9 into nearly this."""
_MANY_JUMPS = 100_000
"""From here on, a single u tries the game on more jumps than all probes of a small game do."""
_REMEMBERED = 1000
_CHECKED: dict[tuple[type, type, str], "Findings | str"] = {}
"""What the checker said of the games that were solved last."""


@dataclass
class Findings:
    """What a correct game's uniqueness rests on."""

    monotone: bool
    """No sampled pair of distributions made a state cheaper for being more crowded."""
    rates_depend_on_mu: bool
    undeclared_breaks: tuple[float, ...] = ()
    """The times at which the game jumps, and which `breaks` does not list."""
    cpu_only: str = ""
    """Why the game would fail on a GPU, if it would."""

    def require_device(self, device: torch.device) -> None:
        if self.cpu_only and device.type != "cpu":
            raise InputError(self.cpu_only)

    def __str__(self) -> str:
        times = abridge(f"{t:.6g}" for t in self.undeclared_breaks)
        found = f" The game jumps at t = {times}, which mfgflow takes as breaks."
        return (
            self._uniqueness() + found * bool(self.undeclared_breaks) + f" {self.cpu_only}".rstrip()
        )

    def _uniqueness(self) -> str:
        if not self.monotone:
            return "The costs are not monotone in mu, so there may be several equilibria."
        if self.rates_depend_on_mu:
            return (
                "The costs look monotone in mu, but rates depend on mu: uniqueness is not assured."
            )
        return "The costs look monotone in mu, as uniqueness needs."


def check_game(game: Game, terminal_cost: TerminalCost | None = None) -> Findings:
    """Raise `InputError` at the first fault in a game; otherwise say whether it looks monotone.

    Args:
        game: The game, which is tried on fixed random u and mu.
        terminal_cost: A terminal cost to try along with it.
    """
    try:
        _check_names(game)
        u, mu = probes(game)
        if len(game.jumps) >= _MANY_JUMPS:
            # One game with a small u, and one whose states have all the scales between them.
            scale = torch.arange(len(u)) % len(SCALES)
            u = torch.stack([u[:, 1, :1], u[torch.arange(len(u)), scale, :1]], 1)
            mu = mu[:, :1].transpose(1, 2).contiguous()
        _check_arrays(binding.at(game, probe_times(game, u)), u, mu)
        binding.is_singular(game)
        game = binding.at(game, probe_times(game, u))
        _check_arrays(game, u, (mu == mu.amax(0)).to(mu.dtype))
        control = game.best_control(u, mu)
        _check_best_control(game, u, mu, control)
        _check_fast_forms(game, u, mu)
        _check_batches(game, u, mu)
        if game.symmetric and not callable(game.symmetric):
            _check_symmetry(game, u, mu)
        undeclared = _undeclared_jumps(binding.unbound(game))
        other = mu.roll(1, 2 if mu.shape[2] > 1 else 1)
        costs = [(game.cost(control, mu), game.cost(control, other), mu - other)]
        if terminal_cost is not None:
            ends = mu[..., :1], other[..., :1]
            first, second = (_terminal(game, terminal_cost, end) for end in ends)
            costs.append((first, second, ends[0] - ends[1]))
    except InputError as error:
        raise InputError(f"{type(game).__name__}: {error}") from None
    if discount.is_built_in_by(type(game)):
        warn(
            f"{type(game).__name__} declares discount_rate and uses it in its own code, so mfgflow "
            "does not discount it. Rename yours to have both, or to be rid of this note."
        )
    cpu_only = _cpu_only(game, terminal_cost, u[:, :1], mu[:, :1], control[:, :1])
    return Findings(
        cpu_only=cpu_only,
        undeclared_breaks=undeclared,
        monotone=all(((a - b) * gap).sum(0).min() > -_TOLERANCE for a, b, gap in costs),
        rates_depend_on_mu=not _close(game.rates(control, mu), game.rates(control, other)),
    )


def findings_of(problem: Problem) -> Findings | str:
    """What the checker finds with the constants of a problem's first member, or the fault."""
    game, terminal_cost = problem.template, problem.terminal_cost
    constants = {name: float(values[0]) for name, values in problem.constants.items()}
    key = type(game), type(terminal_cost), repr((game, terminal_cost, constants))
    if key not in _CHECKED:
        if len(_CHECKED) == _REMEMBERED:
            del _CHECKED[next(iter(_CHECKED))]
        try:
            game = dataclasses.replace(game, **constants) if constants else game
            _CHECKED[key] = check_game(game, terminal_cost)
        except Exception as error:  # the solver's own values may still suit the game
            _CHECKED[key] = str(error) if isinstance(error, InputError) else repr(error)
    return _CHECKED[key]


def warn_of_faults(problem: Problem) -> None:
    """Of a game or a terminal cost of the user's."""
    parts = problem.template, problem.terminal_cost
    built_in = all(map(binding.is_built_in, parts))
    if not built_in and isinstance(fault := findings_of(problem), str):
        warn(f"The answer may be wrong, since the game fails the checker. {fault}")


def _check_names(game: Game) -> None:
    states = list(game.states)
    if not all(isinstance(state, str) for state in states) or len(set(states)) < len(states):
        raise InputError(f"states must be distinct strings, not {abridge(states)}.")
    if not game.jumps:
        raise InputError("jumps is empty; list the (from, to) pairs of states.")
    try:
        source, target = dynamics.jump_ends(game, torch.device("cpu"))
        sound = not (source == target).any() and {*map(len, game.jumps)} == {2}
        sound = sound and str not in map(type, game.jumps)
    except (KeyError, IndexError, TypeError):
        sound = False
    for jump in () if sound else game.jumps:
        if not isinstance(jump, tuple | list) or len(jump) != 2 or jump[0] == jump[1]:
            raise InputError(f"the jump {jump!r} must be a pair of two different states.")
    named = set() if sound else {state for jump in game.jumps for state in jump}
    for role in (game.infected, game.growing):  # unless a helper of the user's has that name
        named.update(role if isinstance(role, Collection) else ())
    for name in named - set(states):
        raise InputError(f"'{name}' is not among the states. {suggest(str(name), states)}")


def _array(name: str, value: object, rows: int | None, like: Tensor, what: str) -> Tensor:
    """Hold a method's result to the shape (rows, games, times), float64 and finite values."""
    wanted = (
        f"({rows or 'controls'}, {like.shape[1]}, {like.shape[2]}), which is ({what}, games, times)"
    )
    if not isinstance(value, Tensor):
        raise InputError(f"{name} returned a {type(value).__name__}, not a tensor; use stack(...).")
    if value.shape[1:] != like.shape[1:] or rows not in (None, len(value)):
        raise InputError(f"{name} returned shape {tuple(value.shape)}; it must be {wanted}.")
    if value.dtype != like.dtype:
        raise InputError(f"{name} returned {value.dtype}; convert it with .to(mu.dtype).")
    if not value.isfinite().all():
        raise InputError(
            f"{name} is not finite in row {_first_row(~value.isfinite())} of its {what}. Look for "
            "a division by zero or the log of zero; masses and controls can be exactly zero."
        )
    return value


def _check_arrays(game: Game, u: Tensor, mu: Tensor) -> None:
    numerical = not binding.is_own(game, "best_control")
    if numerical:  # which needs sound rates and costs
        low, high = game.control_bounds or (0, 0)
        inside = min(max(low + (high - low) / 2, low), low + 1) if low > -FAR else min(high - 1, 0)
        count = getattr(game, "controls", len(game.jumps))
        _check_rates_and_cost(game, u.new_full((count, *u.shape[1:]), inside), mu)
    control = _array("best_control", game.best_control(u, mu), None, u, "controls")
    _check_rates_and_cost(game, control, mu)
    if (bounds := game.control_bounds) and not _close(control, control.clamp(*bounds)):
        raise InputError(f"best_control leaves control_bounds {bounds}. Clamp it.")
    if numerical and (control[:, :4].abs() >= FAR).any() and mu.min() > 0:
        raise InputError("the cost to go has no least value. Give control_bounds finite ends.")


def _check_rates_and_cost(game: Game, control: Tensor, mu: Tensor) -> None:
    rates = _array("rates", game.rates(control, mu), len(game.jumps), mu, "jumps")
    _array("cost", game.cost(control, mu), len(mu), mu, "states")
    if (rates < 0).any():
        source, target = game.jumps[_first_row(rates < 0)]
        own = binding.is_own(game, "best_control")
        raise InputError(
            f"the rate of {source} -> {target} can be negative ({rates.min():.3g}). "
            + ("Clamp the control in best_control." if own else "Narrow control_bounds.")
        )


def _cpu_only(game: Game, cost: TerminalCost | None, u: Tensor, mu: Tensor, control: Tensor) -> str:
    plain, game = binding.unbound(game), binding.at(game, probe_times(game, u))
    calls: dict[str, tuple[object, Callable[[], object]]] = {
        name: (plain, partial(getattr(game, name), control if name in ("rates", "cost") else u, mu))
        for name in binding.METHODS
        if binding.is_own(game, name)
    }
    if cost is not None:
        kappa = mu.new_ones(cost.size(plain), 1, 1)
        calls["the terminal cost"] = cost, partial(finite_cost, cost, plain, kappa, mu[..., :1])
    for name, (owner, work) in calls.items():
        if not binding.is_built_in(owner) and mixes_devices(owner, work):
            return (
                f"{type(plain).__name__} cannot run on a GPU, since {name} uses a tensor that "
                "stays on the CPU. Write mu.new_tensor([...]) or stack(...), or add .to(mu)."
            )
    return ""


def _undeclared_jumps(game: Game) -> tuple[float, ...]:
    cpu, listed = torch.device("cpu"), getattr(game, "breaks", ())
    if not binding.time_arguments(game):
        if isinstance(listed, tuple | list) and listed:
            warn(f"{type(game).__name__} lists breaks, but none of its methods takes t.")
        return ()
    if not declared_breaks(game, cpu).isfinite().all():
        raise InputError(f"breaks must list times, not {listed!r}.")
    return tuple(find_cuts(game, game, 1, cpu).undeclared[0].tolist())


def _rivals(game: Game, u: Tensor, mu: Tensor, control: Tensor) -> Iterator[Tensor]:
    """Controls that are surely allowed: the best ones for other u, and points within bounds."""
    if len(game.jumps) >= _MANY_JUMPS:  # the states can try the factors and the bounds side by side
        factors = u.new_tensor(_FACTORS)[torch.arange(len(u)) // 2 % len(_FACTORS), None, None]
        yield from (game.best_control(factor * u, mu) for factor in (0.9, 1.1, factors))
        if bounds := game.control_bounds:
            yield control.lerp(u.new_tensor(bounds)[:, None], 0.05)
        return
    for factor in (*_FACTORS, *_FINE_FACTORS):
        yield game.best_control(factor * u, mu)
    yield game.best_control(u.roll(1, 2), mu)
    for bound in game.control_bounds or ():
        for share in (0.05, 1):
            yield control.lerp(torch.full_like(control, bound), share)


def _check_best_control(game: Game, u: Tensor, mu: Tensor, control: Tensor) -> None:
    best = dynamics.cost_to_go(game, control, u, mu)
    numerical = not binding.is_own(game, "best_control")
    for rival in _rivals(game, u, mu, control):
        gain = best - dynamics.cost_to_go(game, rival, u, mu)
        beaten = gain > (_NUMERICAL_TOLERANCE if numerical else _TOLERANCE) * (1 + best.abs())
        if beaten.any() and numerical:
            raise InputError(
                f"the least cost in state {game.states[_first_row(beaten)]} cannot be found "
                "numerically. Write rates and cost smoothly in the control, or define best_control."
            )
        if beaten.any():
            raise InputError(
                f"best_control is not the best: in state {game.states[_first_row(beaten)]} another "
                f"control costs {gain[_first_row(beaten)].max():.3g} less. It must minimise cost + "
                "the sum of rate * (u(to) - u(from)); check its sign and its factors."
            )


def _check_fast_forms(game: Game, u: Tensor, mu: Tensor) -> None:
    for name in binding.FAST_FORMS:
        derived = getattr(Game, name)
        if getattr(type(game), name) is derived:
            continue
        try:
            t = {"t": u} if binding.time_arguments(game).get(name) == "t" else {}
            inspect.signature(getattr(binding.unbound(game), name)).bind(u, mu, **t)
        except TypeError:
            raise InputError(f"{name}(u, mu) is a method of every Game. Rename yours.") from None
        whole = derived(game, u, mu)
        for games in [slice(None), *(slice(i, i + 1) for i in range(u.shape[1]))]:
            pair = u[:, games], mu[:, games]
            part = binding.at(game, probe_times(game, u)[games])
            fast = _array(name, getattr(part, name)(*pair), len(u), pair[0], "states")
            if not _close(fast, slow := whole[:, games]):
                raise InputError(
                    f"{name} differs by {(fast - slow).abs().max():.3g} from the form derived from "
                    "best_control, rates and cost. Mend it, or rename it if it is no faster form."
                )


def _check_batches(game: Game, u: Tensor, mu: Tensor) -> None:
    """One game of a batch must not see the others, whether or not its constants are its own."""
    values = {
        name: torch.full_like(u[0, :, 0], getattr(game, name))
        for name in dynamics.constant_names(game)
    }
    t = probe_times(game, u)
    try:
        varied = dynamics.with_constants(binding.unbound(game), values)
        batch = _slopes(binding.at(varied, t), u, mu)
        if binding.time_arguments(game):
            declared_breaks(varied, u.device)
    except (RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"it fails when constants have shape (games, 1): {str(error).splitlines()[0]}. Use "
            "torch functions and stack(...) on them, or annotate one that must not vary as Final."
        ) from None
    alone = _slopes(binding.at(game, t[-1:, -1:]), u[:, -1:, -1:], mu[:, -1:, -1:])
    if not _close(batch[:, -1:, -1:], alone):
        raise InputError(
            "its answer for one game depends on the others in the batch. Sum over the states "
            "with .sum(0): arrays are (states, games, times)."
        )


def _check_symmetry(game: Game, u: Tensor, mu: Tensor) -> None:
    swap = [1, 0, *range(2, len(u))]
    shuffles: list[Callable[[Tensor], Tensor]] = [lambda y: y.roll(1, 0), lambda y: y[swap]]
    for shuffle in shuffles:  # these two generate every permutation
        for form in (game.hamiltonian, game.drift):
            if not _close(form(shuffle(u), shuffle(mu)), shuffle(form(u, mu))):
                raise InputError("symmetric is True, but relabelling the states changes the game.")


def _terminal(game: Game, terminal_cost: TerminalCost, mu: Tensor) -> Tensor:
    kappa = mu.new_full((terminal_cost.size(game), *mu.shape[1:]), terminal_cost.high)
    cost = finite_cost(terminal_cost, binding.unbound(game), kappa, mu)
    return _array("the terminal cost", cost, len(mu), mu, "states")


def _slopes(game: Game, u: Tensor, mu: Tensor) -> Tensor:
    return torch.cat([game.hamiltonian(u, mu), game.drift(u, mu)])


def _close(first: Tensor, second: Tensor) -> bool:
    return bool((first - second).abs().max() <= _TOLERANCE * (1 + second.abs().max()))


def _first_row(mask: Tensor) -> int:
    return int(torch.nonzero(mask)[0, 0])
