"""A family as plain values, for saved operators and cache keys, and the way back."""

import dataclasses
import inspect
import json
from typing import Any

from mfgflow.errors import InputError
from mfgflow.games.base import Game, declares_discount
from mfgflow.games.constants import DISCOUNT, ONLY_DRAWN, has_discount_field
from mfgflow.games.library import BUILT_IN, is_built_in
from mfgflow.games.terminal import TerminalCost
from mfgflow.model.domain import Domain
from mfgflow.model.family import Family

_ONLY_IF_USED = ("growing", "breaks", "entries", "populations", "planner", "grid")
"""Earlier formats lack these, and their families must keep their keys."""


def describe(family: Family) -> dict[str, Any]:
    domain = {x.name: getattr(family.domain, x.name) for x in dataclasses.fields(Domain)}
    return {
        "game": describe_part(family.model.plain),
        "terminal_cost": describe_part(family.model.terminal_cost),
        "domain": {key: x for key, x in domain.items() if x or key not in _ONLY_IF_USED},
    }


def describe_part(part: Any) -> dict[str, Any]:
    """The name and fields of a dataclass. 4 and 4.0 are described alike."""
    fields = {
        field.name: getattr(part, field.name)
        for field in dataclasses.fields(part)
        if field.init and field.metadata != ONLY_DRAWN
        if not (field.metadata.get("optional") and _is_default(part, field))
    }
    if isinstance(part, Game):  # An undiscounted game is described as format 1 describes it.
        is_set = declares_discount(type(part)) or part.discount_rate
        if not (is_set and has_discount_field(type(part))):
            fields.pop(DISCOUNT, None)
    fields = json.loads(json.dumps(fields, default=_plain), parse_float=_whole)
    return {"name": type(part).__name__, "built_in": is_built_in(part), "fields": fields}


def rebuild(description: dict[str, Any], game: Any = None, terminal_cost: Any = None) -> Family:
    """The described family. A user's own part is handed in, as an instance or as its class."""
    vary = description["domain"]["vary"]
    game = _part(description["game"], game, "game", set(vary))
    terminal_cost = _part(description["terminal_cost"], terminal_cost, "terminal_cost", set())
    if not isinstance(game, Game) or not isinstance(terminal_cost, TerminalCost):
        raise InputError("game must be a Game, and terminal_cost a TerminalCost.")
    family = Family(game, terminal_cost, vary, description["domain"].get("planner", False))
    if family.domain.states != description["domain"]["states"]:
        raise InputError("The game's states are not those that the operator was trained on.")
    if family.domain.populations != description["domain"].get("populations", []):
        raise InputError("The game's populations are not those that the operator was trained on.")
    return family


def _part(saved: dict[str, Any], given: Any, role: str, varied: set[str]) -> Any:
    name = saved["name"]
    if given is None:
        if not saved["built_in"] or name not in BUILT_IN:
            raise InputError(
                f"This needs the class {name}, and mfgflow never imports what a saved file names. "
                f"Name it as {role}=your_module.{name}, or pass it to mfgflow.load as {role}."
            )
        given = BUILT_IN[name]
    given_name = (given if isinstance(given, type) else type(given)).__name__
    if given_name != name:
        raise InputError(f"The operator was trained on {name}, not on {given_name}.")
    if isinstance(given, type):
        if lost := saved["fields"].keys() - inspect.signature(given).parameters.keys():
            raise InputError(
                f"{name} has lost the field '{lost.pop()}' since training. Restore it."
            )
        return given(**_unsaid(given) | saved["fields"])
    fields = describe_part(given)["fields"]
    unsaid = _unsaid(given) | ({DISCOUNT: 0} if DISCOUNT in fields else {})
    for key, value in (unsaid | saved["fields"]).items():
        if key not in varied and fields.get(key) != value:
            raise InputError(
                f"The operator was trained with {key} = {value!r:.60}, not "
                f"{fields.get(key)!r:.60}. Pass the class itself to use the saved constants."
            )
    return given


def _unsaid(part: Any) -> dict[str, None]:
    """A game's optional field that was not saved was None, whatever default a subclass gives it."""
    fields = dataclasses.fields(part) if dataclasses.is_dataclass(part) else ()
    accepted = inspect.signature(part if isinstance(part, type) else type(part)).parameters
    return {x.name: None for x in fields if x.metadata.get("optional") and x.name in accepted}


def _is_default(part: Any, field: dataclasses.Field[Any]) -> bool:
    value = getattr(part, field.name)
    return value is None or (isinstance(value, str) and value == field.default)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    raise InputError(f"A field holds a {type(value).__name__}; use numbers, strings and lists.")


def _whole(text: str) -> float:
    value = float(text)
    return int(value) if value.is_integer() and abs(value) < 2**53 else value
