"""A family as plain values, for saved operators and cache keys, and the way back."""

import dataclasses
import inspect
import json
import math
from collections.abc import Collection
from typing import Any

import torch

from mfgflow.errors import InputError, abridge
from mfgflow.formats.whole import digest
from mfgflow.games import binding, discount, library, terminal
from mfgflow.games.base import Game
from mfgflow.games.family import Family
from mfgflow.games.probes import probe_times, probes

_BUILT_IN: dict[str, type] = {c.__name__: c for c in (*library.GAMES, *terminal.BUILT_IN)}


def describe(family: Family) -> dict[str, Any]:
    fields = dataclasses.fields(family.domain)
    domain = {x.name: getattr(family.domain, x.name) for x in fields if x.compare}
    return {
        "game": describe_part(family.game),
        "terminal_cost": describe_part(family.terminal_cost),
        "domain": {key: value for key, value in domain.items() if value != []},
    }


def describe_part(part: Any) -> dict[str, Any]:
    """The name and fields of a dataclass. 4 and 4.0 are described alike."""
    fields = {
        field.name: getattr(part, field.name)
        for field in dataclasses.fields(part)
        if field.init and not (field.metadata.get("optional") and getattr(part, field.name) is None)
    }
    kind: type = type(part)
    if isinstance(part, Game) and (
        discount.is_attribute_of(kind) or not (discount.is_declared_by(kind) or part.discount_rate)
    ):  # so that an undiscounted game is described as format 1 describes it
        fields.pop(discount.NAME, None)
    fields = json.loads(json.dumps(fields, default=_plain), parse_float=_whole)
    name = type(part).__name__
    return {"name": name, "built_in": _BUILT_IN.get(name) is type(part), "fields": fields}


def title_of(game: Game, varied: Collection[str] = ()) -> str:
    """Its name and size, and the numbers in which it differs from its defaults."""
    values = {field: getattr(game, field.name) for field in dataclasses.fields(game)}
    changed = [
        f"{field.name} = {value:g}"
        for field, value in values.items()
        if isinstance(value, int | float) and not isinstance(value, bool)
        if value != field.default and field.name not in (*varied, "d")
    ]
    notes = [f"{len(game.states)} states", *changed, *(f"{name} varied" for name in varied)]
    return f"{type(game).__name__}: {abridge(notes, 6)}"


def identity(family: Family, with_source: bool = False) -> str:
    """A key that changes with the family, also when a user edits their own game.

    A user's classes count by what they compute on fixed inputs and, to be safe where solving
    again is all that it costs, by their source.
    """
    description = describe(family)
    if description["game"]["built_in"] and description["terminal_cost"]["built_in"]:
        return digest(description)
    values = [f"{value:.7e}" for value in fingerprint(family)]
    parts = family.game, family.terminal_cost
    return digest([description, values, [_source(type(part)) for part in parts if with_source]])


def fingerprint(family: Family, **constants: float) -> list[float]:
    """What the game and its terminal cost compute on fixed inputs."""
    game = dataclasses.replace(family.game, **constants) if constants else family.game
    u, mu = probes(game)
    kappa = u[:1, :, :1].expand(family.domain.kappa_size, -1, -1)
    timed = binding.at(game, probe_times(game, u))
    arrays = (
        timed.hamiltonian(u, mu),
        timed.drift(u, mu),
        family.terminal_cost(game, kappa, mu[..., :1]),
    )
    return [float((y * torch.cos(u[..., : y.shape[2]])).sum()) for y in arrays]


def own_fingerprint(family: Family) -> list[float]:
    """That of a family with code of the user's, at the low ends of its varied constants."""
    if all(type(part) in _BUILT_IN.values() for part in (family.game, family.terminal_cost)):
        return []
    found = fingerprint(family, **{name: ends[0] for name, ends in family.domain.vary.items()})
    return [value if math.isfinite(value) else 0.0 for value in found]


def rebuild(description: dict[str, Any], game: Any = None, terminal_cost: Any = None) -> Family:
    """The described family. A user's own part is handed in, as an instance or as its class."""
    vary = description["domain"]["vary"]
    game = _part(description["game"], game, "game", set(vary))
    terminal_cost = _part(description["terminal_cost"], terminal_cost, "terminal_cost", set())
    if not isinstance(game, Game) or not isinstance(terminal_cost, terminal.TerminalCost):
        raise InputError("game must be a Game, and terminal_cost a TerminalCost.")
    family = Family(game, terminal_cost, vary)
    if family.domain.states != description["domain"]["states"]:
        raise InputError("The game's states are not those that the operator was trained on.")
    return family


def _part(saved: dict[str, Any], given: Any, role: str, varied: set[str]) -> Any:
    name = saved["name"]
    if given is None:
        if not saved["built_in"] or name not in _BUILT_IN:
            raise InputError(
                f"This needs the class {name}, and mfgflow never imports what a saved file names. "
                f"Name it as {role}=your_module.{name}, or pass it to mfgflow.load as {role}."
            )
        given = _BUILT_IN[name]
    given_name = (given if isinstance(given, type) else type(given)).__name__
    if given_name != name:
        raise InputError(f"The operator was trained on {name}, not on {given_name}.")
    if isinstance(given, type):
        if lost := saved["fields"].keys() - inspect.signature(given).parameters.keys():
            raise InputError(
                f"{name} has lost the field '{lost.pop()}' since training. Restore it."
            )
        return given(**saved["fields"])
    fields = describe_part(given)["fields"]
    optional = (x.name for x in dataclasses.fields(given) if x.metadata.get("optional"))
    unsaid = dict.fromkeys(optional) | ({discount.NAME: 0} if discount.NAME in fields else {})
    for key, value in (unsaid | saved["fields"]).items():
        if key not in varied and fields.get(key) != value:
            raise InputError(
                f"The operator was trained with {key} = {value!r:.60}, not "
                f"{fields.get(key)!r:.60}. Pass the class itself to use the saved constants."
            )
    return given


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    raise InputError(f"A field holds a {type(value).__name__}; use numbers, strings and lists.")


def _whole(text: str) -> float:
    value = float(text)
    return int(value) if value.is_integer() and abs(value) < 2**53 else value


def _source(cls: type) -> str:
    try:
        return "" if cls in _BUILT_IN.values() else inspect.getsource(inspect.getmodule(cls) or cls)
    except (OSError, TypeError):  # defined at a prompt or in a notebook
        return ""
