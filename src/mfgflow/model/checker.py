"""Tells the author of a game what is wrong with it, by trying it on random values."""

import dataclasses
import inspect
import re
import traceback
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial, reduce

import torch
from torch import Tensor

from mfgflow.errors import InputError, MfgflowError, abridge, suggest, warn
from mfgflow.formats.whole import digest
from mfgflow.games.base import Game, jumps_of
from mfgflow.games.constants import vector_names
from mfgflow.games.controls import Actions, actions_of
from mfgflow.games.copies import rebuilt
from mfgflow.games.dynamics import FAST_FORMS, Dynamics
from mfgflow.games.library import is_built_in
from mfgflow.games.terminal import TerminalCost
from mfgflow.model import inspection, optimality
from mfgflow.model.breaks import declared_breaks, find_cuts
from mfgflow.model.devices import mixes_devices
from mfgflow.model.model import Model
from mfgflow.model.optimality import MANY_JUMPS, TOLERANCE
from mfgflow.model.probes import SCALES, Points, corners, probes
from mfgflow.model.snapshot import Snapshot
from mfgflow.model.solvable import ready_to_solve
from mfgflow.model.traits import is_monotone
from mfgflow.model.varied import Row, Value, extreme_rows
from mfgflow.resources import on_cpu

_CPU = torch.device("cpu")
_ROUNDING = 1e-12
"""A rate may be this far below zero, as one minus a sum of probabilities can be."""
_MAY_BE_WRONG = "The answer may be wrong, since the game fails the checker. "
_NO_BROADCAST = re.compile(
    "broadcast|must match the (existing )?size|Sizes of tensors must match|to be equal size"
    "|number of sizes provided"
)
"""How PyTorch and NumPy say that shapes do not fit. Neither has a class of errors for it."""
_REMEMBERED = 1000
_VERDICTS: dict[tuple[type, type, str], "Findings | str"] = {}
"""What the checker said of the games that were solved last, by what those games compute."""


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
    notes: tuple[str, ...] = ()
    """What is no fault, but may not be what the author meant."""

    def joined(self, other: "Findings") -> "Findings":
        """What holds for the games of both."""
        return dataclasses.replace(
            self,
            monotone=self.monotone and other.monotone,
            rates_depend_on_mu=self.rates_depend_on_mu or other.rates_depend_on_mu,
            cpu_only=self.cpu_only or other.cpu_only,
        )

    def warn(self) -> None:
        for note in self.notes:
            warn(note)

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
    findings = check_model(Model(game, terminal_cost))
    findings.warn()
    return findings


def check_model(model: Model, row: Row | None = None) -> Findings:
    """`check_game` for the model's plain game, with the constants of `row` in place of its own."""
    try:
        _check_names(model.plain)
        with _naming_broadcasts():
            return _check(model.fixing(row or {}))
    except InputError as error:
        values = abridge(f"{name} = {_as_text(x)}" for name, x in (row or {}).items())
        faults = " ".join([str(error), *_likely_slips(model)])
        raise InputError(f"{model.name}{f' with {values}' if row else ''}: {faults}") from None


@contextmanager
def naming_faults(game: Game, terminal_cost: TerminalCost) -> Iterator[None]:
    """A game is inspected before any checker has run, which can say better what is wrong."""
    try:
        yield
    except Exception:
        check_model(Model(game, terminal_cost))
        raise


def findings_of(model: Model) -> Findings | str:
    """What the checker finds in those games of a batch that have an extreme constant, or the
    first fault. A game that computes what one did before is not checked again."""
    found = []
    for row in extreme_rows(model.constants) or [{}]:
        try:
            key = type(model.plain), type(model.terminal_cost), _digest_of(model.fixing(row))
            if key not in _VERDICTS:
                if len(_VERDICTS) == _REMEMBERED:
                    del _VERDICTS[next(iter(_VERDICTS))]
                _VERDICTS[key] = _verdict(model, row)
        except Exception as error:  # The solver's own values may still suit the game.
            return _fault_of_shape(model) or repr(error)
        if isinstance(verdict := _VERDICTS[key], str):
            return verdict
        found.append(verdict)
    return reduce(Findings.joined, found)


def warn_of_faults(model: Model) -> None:
    """Of a game or a terminal cost of the user's. A wrong shape is left to `naming_shapes`."""
    if model.is_built_in:
        return
    if not isinstance(found := findings_of(model), str):
        found.warn()
    elif not _fault_of_shape(model):
        warn(_MAY_BE_WRONG + found)


@contextmanager
def naming_shapes(model: Model, check_game: bool) -> Iterator[None]:
    """Around a solve. Some wrong shapes broadcast and others crash it, so only its end shows
    whether such a fault is a warning or an error."""
    try:
        yield
    except Exception as error:
        if fault := _fault_of_shape(model):
            raise InputError(fault) from None
        if fault := _failed_broadcast(error):  # The checker's arrays may happen to fit.
            raise InputError(f"{model.name}: {fault}") from None
        raise
    if check_game and (fault := _fault_of_shape(model)):
        warn(_MAY_BE_WRONG + fault)


def _fault_of_shape(model: Model) -> str:
    """The checker's message if a method's result has the wrong shape or type, and else nothing."""
    if model.is_built_in:
        return ""
    try:
        with torch.no_grad(), on_cpu(), _naming_broadcasts():
            _check_all_shapes(model.fixing({}))
    except InputError as error:
        return " ".join([f"{model.name}: {error}", *_likely_slips(model)])
    except Exception:
        pass  # A game that fails in its own code is best explained by the traceback.
    return ""


@contextmanager
def _naming_broadcasts() -> Iterator[None]:
    try:
        yield
    except (RuntimeError, ValueError) as error:
        if fault := _failed_broadcast(error):
            raise InputError(fault) from None
        raise


def _failed_broadcast(error: Exception) -> str:
    """The method, its line and its arrays, if shapes did not fit in the user's code. For any other
    error it is empty."""
    cause = str(error).partition("\n")[0].rstrip(". ")
    if isinstance(error, MfgflowError) or not _NO_BROADCAST.search(cause):
        return ""
    name, place = "", ""
    given: dict[str, object] = {}
    # The arrays are read in the frame that made the call, since a method may reuse their names.
    for frame, line in traceback.walk_tb(error.__traceback__):
        own, package = frame.f_locals, frame.f_globals.get("__name__", "").partition(".")[0]
        if frame.f_code is Dynamics.call.__code__:
            name, place = own["name"], ""
            first = "u" if name in ("best_control", *FAST_FORMS) else "control"
            given = {first: own["x"], "mu": own["mu"], **own["further"]}
        elif frame.f_code is Model.terminal.__code__:
            name, place = "the terminal cost", ""
            given = {key: own.get(key) for key in ("kappa", "mu")}
        elif name and package not in ("mfgflow", "torch", "numpy"):
            place = f"{frame.f_code.co_filename}, line {line}"
    if not place:
        return ""
    shapes = ", ".join(f"{key} {tuple(x.shape)}" for key, x in given.items() if torch.is_tensor(x))
    return (
        f"{name} combines shapes that do not broadcast, in {place} ({cause:.160}). It is given "
        f"{shapes}, whose last axes are the games and the times. A number for each state needs the "
        "shape (states, 1, 1): write mu.new_tensor([...])[:, None, None]. Values of the "
        "jumps become those of the states by self.sum_by_source."
    )


def _as_text(value: Value) -> str:
    return f"({abridge(map(_as_text, value), 4)})" if isinstance(value, tuple) else f"{value:g}"


def _verdict(model: Model, row: Row) -> Findings | str:
    try:
        return check_model(model, row)
    except InputError as error:
        return str(error)


def _digest_of(model: Model) -> str:
    """Of all that the checker looks at. It is exact, and so holds within one process only."""
    game, points = model.game, _probes(model.game)
    arrays = [*inspection.answers(game, points).values(), _terminal(model, points.mu[..., :1])]
    declared = (
        game.control_bounds,
        actions_of(game),
        game.symmetric,
        declared_breaks(game, _CPU).tolist(),
    )
    values = [digest(x.detach().numpy().tobytes()) for x in arrays]
    return digest([repr((model.plain, model.terminal_cost, declared)), *values])


def _probes(game: Game) -> Points:
    u, mu, t = probes(game)
    if len(game.jumps) < MANY_JUMPS:
        return Points(u, mu, t)
    # There is one game with a small u, and one whose states have all the scales between them.
    scale = torch.arange(len(u)) % len(SCALES)
    u = torch.stack([u[:, 1, :1], u[torch.arange(len(u)), scale, :1]], 1)
    return Points(u, mu[:, :1].transpose(1, 2).contiguous(), t[:2, :1])


def _check(model: Model) -> Findings:
    _check_all_shapes(model)
    u, mu, t = _probes(model.game)
    game = Snapshot(model.game, t, model.methods).on_trial(mu)
    if game.q is not None:
        _finite("aggregate", game.q, "aggregates")
    if "best_control" not in model.methods.own:  # The minimiser needs sound rates and costs.
        _check_values(game, game.any_control(u), mu)
    _check_purity(model.game, Points(u, mu, t))
    model = model.inspected()
    game = model.at(t).on_trial(mu)
    if model.minimiser is not None:
        optimality.require_least_value(game, u, mu)
    u = optimality.within_reach(game, u, mu)
    control = _checked_control(game, u, mu)
    empty = corners(model.game)
    _checked_control(model.at(empty.t).on_trial(empty.mu), empty.u, empty.mu)
    optimality.require_best(game, u, mu, control)
    _check_fast_forms(model, Points(u, mu, t))
    ready_to_solve(model, planner=False)
    game = model.at(t)
    _check_batches(model, Points(u, mu, t))
    if model.game.symmetric and not callable(model.game.symmetric):
        _check_symmetry(game, u, mu)

    other = mu.roll(1, 2 if mu.shape[2] > 1 else 1)
    running = game.cost(control, mu), game.cost(control, other), mu, other
    first, second = mu[..., :1], other[..., :1]
    final = _terminal(model, first), _terminal(model, second), first, second
    return Findings(
        monotone=is_monotone(*running) and is_monotone(*final),
        rates_depend_on_mu=not _close(game.rates(control, mu), game.rates(control, other)),
        undeclared_breaks=_undeclared_jumps(model),
        cpu_only=_cpu_only(model, Points(u[:, :1], mu[:, :1], t[:1]), game.shown(control[:, :1])),
        notes=tuple(_notes(model)),
    )


def _notes(model: Model) -> Iterator[str]:
    game, breaks = model.plain, getattr(model.game, "breaks", ())
    if model.self_discounting:
        yield (
            f"{model.name} declares discount_rate, and its rates or costs change with it, so "
            "mfgflow does not discount it. Rename yours to have both, or to be rid of this note."
        )
    if not model.methods.timed and isinstance(breaks, tuple | list) and breaks:
        yield f"{model.name} lists breaks, but none of its methods takes t."
    yield from _likely_slips(model)
    if type(game).__post_init__ is not Game.__post_init__ and _is_out_of_date(model):
        yield (
            f"{model.name} differs from a new one with the same fields. If you have set a field "
            "since it was built, __post_init__ has not seen that; use dataclasses.replace."
        )


def _likely_slips(model: Model) -> Iterator[str]:
    """What is allowed, since a game may use these names for its own ends, but is seldom meant."""
    game, names = model.plain, sorted({*model.methods.timed.values()} - {"t", "time"})
    if "q" in names:
        yield f"{model.name} has no method aggregate, so its argument q is given the time."
    elif names and callable(getattr(game, "aggregate", None)):
        yield f"The argument {names[0]} is given the time. To get the aggregates, name it q."
    actions = getattr(game, "actions", None)
    is_listed = isinstance(actions, tuple | list | range) and len(actions) > 1
    if is_listed and all(isinstance(x, int | float | Actions) for x in actions or ()):
        yield "The listed actions are not used. For finite ones, write actions = Actions(0, 1)."
    match game.control_bounds:
        case [[a, b], [c, d]] if a == c or b == d:
            yield (
                f"The control_bounds of {model.name} fix a control, since they are read as (all "
                "lows, all highs), and not as a pair for each control."
            )


def _is_out_of_date(model: Model) -> bool:
    with suppress(Exception):  # A game that cannot be built again cannot be compared.
        anew = Model(rebuilt(model.plain), model.terminal_cost)
        return repr(anew.plain) == repr(model.plain) and not inspection.same_game(
            anew.game, model.game
        )
    return False


def _check_names(game: Game) -> None:
    states = list(game.states)
    if not all(isinstance(state, str) for state in states) or len(set(states)) < len(states):
        raise InputError(f"states must be distinct strings, not {abridge(states)}.")
    if not game.jumps:
        raise InputError("jumps is empty; list the (from, to) pairs of states.")
    try:
        source, target = jumps_of(game).ends(_CPU)
        sound = not (source == target).any() and {*map(len, game.jumps)} == {2}
        sound = sound and str not in map(type, game.jumps)
    except (KeyError, IndexError, TypeError):
        sound = False
    for jump in () if sound else game.jumps:
        if not isinstance(jump, tuple | list) or len(jump) != 2 or jump[0] == jump[1]:
            raise InputError(f"the jump {jump!r} must be a pair of two different states.")
    named = set() if sound else {state for jump in game.jumps for state in jump}
    for role in (game.infected, game.growing):  # A helper of the user's may have that name.
        named.update(role if isinstance(role, Collection) else ())
    for name in named - set(states):
        raise InputError(f"'{name}' is not among the states. {suggest(str(name), states)}")


def _shaped(name: str, value: object, rows: int | None, like: Tensor, what: str) -> Tensor:
    """Hold a method's result to the shape (rows, games, times), and to float64."""
    wanted = f"({rows or what}, {like.shape[1]}, {like.shape[2]}), which is ({what}, games, times)"
    if not isinstance(value, Tensor):
        raise InputError(f"{name} returned a {type(value).__name__}, not a tensor; use stack(...).")
    if value.shape[1:] != like.shape[1:] or rows not in (None, len(value)):
        lacks_axis = name == "aggregate" and value.shape == like.shape[1:]
        raise InputError(
            f"{name} returned shape {tuple(value.shape)}; it must be {wanted}."
            + " Write .sum(0, keepdim=True)." * lacks_axis
        )
    if value.dtype != like.dtype:
        raise InputError(f"{name} returned {value.dtype}; convert it with .to(mu.dtype).")
    return value


def _finite(name: str, value: Tensor, what: str) -> Tensor:
    if not value.isfinite().all():
        raise InputError(
            f"{name} is not finite in row {_first_row(~value.isfinite())} of its {what}. Look for "
            "a division by zero, or the log or root of a number that is not above zero. A control "
            "can be exactly zero: write a log a as torch.xlogy(a, a)."
        )
    return value


def _check_all_shapes(model: Model) -> None:
    u, mu, t = _probes(model.game)
    game, own = Snapshot(model.game, t, model.methods), model.methods.own
    if game.take_q:
        _check_aggregate(game, mu)
    game = game.on_trial(mu)
    control = game.best_control(u, mu) if "best_control" in own else game.any_control(u)
    _check_shapes(game, _shaped("best_control", control, None, u, "controls"), mu)
    for name in (name for name in FAST_FORMS if name in own):
        try:
            time = {"t": u} if model.methods.timed.get(name) == "t" else {}
            inspect.signature(getattr(model.game, name)).bind(u, mu, **time)
        except TypeError:
            raise InputError(f"{name}(u, mu) is a method of every Game. Rename yours.") from None
        _shaped(name, game.call(name, u, mu), len(u), u, "states")
    _shaped_terminal(model, mu[..., :1])
    if model.methods.timed:
        declared_breaks(model.game, _CPU)


def _check_aggregate(game: Snapshot, mu: Tensor) -> None:
    control = game.any_control(mu)
    if "q" in inspect.signature(game.game.aggregate).parameters:
        raise InputError(
            "aggregate gives q, and cannot take it. Write aggregate(self, control, mu)."
        )
    try:
        q = game.call("aggregate", control, mu)
    except (RuntimeError, IndexError, ValueError) as error:
        if fault := _failed_broadcast(error):
            raise InputError(
                f"{fault} If aggregate fails on {len(control)} controls since the game has another "
                "number of them, give it as controls = ..."
            ) from None
        raise InputError(
            f"aggregate fails on {len(control)} controls ({str(error).splitlines()[0]:.100}). If "
            "the game has another number of them, give it as controls = ..."
        ) from error
    _shaped("aggregate", q, None, mu, "aggregates")


def _check_shapes(game: Snapshot, control: Tensor, mu: Tensor) -> tuple[Tensor, Tensor]:
    rates = _shaped("rates", game.rates(control, mu), len(game.jumps), mu, "jumps")
    return rates, _shaped("cost", game.cost(control, mu), len(mu), mu, "states")


def _check_values(game: Snapshot, control: Tensor, mu: Tensor) -> None:
    rates, cost = _check_shapes(game, control, mu)
    _finite("rates", rates, "jumps")
    _finite("cost", cost, "states")
    if (rates < -_ROUNDING).any():
        source, target = game.jumps.pairs[_first_row(rates < -_ROUNDING)]
        own = "best_control" in game.methods.own
        raise InputError(
            f"the rate of {source} -> {target} can be negative ({rates.min():.3g}). "
            + ("Clamp the control in best_control." if own else "Narrow control_bounds.")
        )


def _check_purity(game: Game, points: Points) -> None:
    """A method must leave its arguments as they are, and give the same answer again."""
    copies = Points(*(y.clone() for y in points))
    first = inspection.answers(game, copies)
    if not all(map(torch.equal, points, copies)):
        raise InputError("it changes u, mu or t in place. Write x = x * y for x *= y.")
    for name, again in inspection.answers(game, points).items():
        if not torch.allclose(first[name], again, equal_nan=True):
            raise InputError(
                f"{name} gives another answer each time. Leave out random numbers, and change no "
                "control or constant in place."
            )


def _checked_control(game: Snapshot, u: Tensor, mu: Tensor) -> Tensor:
    control = _finite("best_control", game.best_control(u, mu), "controls")
    _check_values(game, control, mu)
    if (bounds := game.bounds(u)) and not _close(control, control.clamp(*bounds)):
        raise InputError(
            f"best_control leaves control_bounds {game.game.control_bounds}. Clamp it."
        )
    return control


def _cpu_only(model: Model, points: Points, control: Tensor) -> str:
    (u, mu, t), game = points, model.game
    now = model.at(t).on_trial(mu)
    calls: dict[str, tuple[object, Callable[[], object]]] = {
        name: (
            game,
            partial(now.call, name, u if name in ("best_control", *FAST_FORMS) else control, mu),
        )
        for name in (*model.methods.own, *["aggregate"] * bool(now.take_q))
    }
    vectors = [getattr(game, name) for name in vector_names(game)]
    kappa = mu.new_ones(model.terminal_cost.size(model.plain), 1, 1)
    calls["the terminal cost"] = model.terminal_cost, partial(model.terminal, kappa, mu[..., :1])
    for name, (owner, work) in calls.items():
        if not is_built_in(owner) and mixes_devices(owner, work, vectors):
            return (
                f"{model.name} cannot run on a GPU, since {name} uses a tensor that stays on the "
                "CPU. Write mu.new_tensor([...])[:, None, None] or stack(...), or add .to(mu)."
            )
    return ""


def _undeclared_jumps(model: Model) -> tuple[float, ...]:
    if not model.methods.timed:
        return ()
    if not declared_breaks(model.game, _CPU).isfinite().all():
        raise InputError(f"breaks must list times, not {getattr(model.game, 'breaks', ())!r}.")
    return tuple(find_cuts(model.at, model.game, 1, _CPU).undeclared[0].tolist())


def _check_fast_forms(model: Model, points: Points) -> None:
    u, mu, t = points
    for name in (name for name in FAST_FORMS if name in model.methods.own):
        whole = getattr(Dynamics, name)(model.at(t), u, mu)
        for games in [slice(None), *(slice(i, i + 1) for i in range(u.shape[1]))]:
            fast = model.at(t[games]).call(name, u[:, games], mu[:, games])
            _finite(name, _shaped(name, fast, len(u), u[:, games], "states"), "states")
            if not _close(fast, slow := whole[:, games]):
                raise InputError(
                    f"{name} differs by {(fast - slow).abs().max():.3g} from the form derived from "
                    "best_control, rates and cost. Mend it, or rename it if it is no faster form."
                )


def _check_batches(model: Model, points: Points) -> None:
    """One game of a batch must not see the others."""

    def slopes(u: Tensor, mu: Tensor, t: Tensor) -> Tensor:
        return torch.cat([model.at(t).hamiltonian(u, mu), model.at(t).drift(u, mu)])

    if not _close(slopes(*points)[..., -1:, -1:], slopes(*(y[..., -1:, -1:] for y in points))):
        raise InputError(
            "its answer for one game and time depends on the others. Sum over the states "
            "with .sum(0): arrays are (states, games, times)."
        )


def _check_symmetry(game: Snapshot, u: Tensor, mu: Tensor) -> None:
    swap = [1, 0, *range(2, len(u))]
    shuffles: list[Callable[[Tensor], Tensor]] = [lambda y: y.roll(1, 0), lambda y: y[swap]]
    for shuffle in shuffles:  # These two generate every permutation.
        for form in (game.hamiltonian, game.drift):
            if not _close(form(shuffle(u), shuffle(mu)), shuffle(form(u, mu))):
                raise InputError("symmetric is True, but relabelling the states changes the game.")


def _terminal(model: Model, mu: Tensor) -> Tensor:
    return _finite("the terminal cost", _shaped_terminal(model, mu), "states")


def _shaped_terminal(model: Model, mu: Tensor) -> Tensor:
    cost = model.terminal_cost
    values = model.terminal(mu.new_full((cost.size(model.plain), *mu.shape[1:]), cost.high), mu)
    return _shaped("the terminal cost", values, len(mu), mu, "states")


def _close(first: Tensor, second: Tensor) -> bool:
    return bool((first - second).abs().max() <= TOLERANCE * (1 + second.abs().max()))


def _first_row(mask: Tensor) -> int:
    return int(torch.nonzero(mask)[0, 0])
