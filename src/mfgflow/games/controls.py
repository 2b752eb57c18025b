"""The values that a game's controls may take: a box, or a finite set of actions."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from mfgflow.errors import InputError, require_count, require_number


class Actions:
    """The values that every control may take, as in `actions = Actions(0.0, 0.5, 1.0)`.

    Players may randomise between them. Their rates and costs are then averaged over the mixed
    strategy, and `Results.control` is its mean, which need not be one of the actions.
    """

    def __init__(self, *values: float) -> None:
        self.values = tuple(float(x) if isinstance(x, Tensor) else x for x in values)
        for value in self.values:
            require_number("Each of the Actions, given one by one,", value)
        if len(self.values) < 2 or len(set(self.values)) < len(self.values):
            raise InputError(f"Actions needs two or more distinct numbers, not {self.values}.")

    def __repr__(self) -> str:
        return f"Actions{self.values}"


def actions_of(game: Any) -> Actions | None:
    """A game may have the name `actions` for something of its own."""
    actions = getattr(game, "actions", None)
    return actions if isinstance(actions, Actions) else None


def control_count(game: Any) -> int:
    """How many controls a game has, unless its own `best_control` lays them out otherwise."""
    if hasattr(game, "controls"):
        return game.controls
    return next((len(x) for x in game.control_bounds or () if _is_listed(x)), len(game.jumps))


def is_continuous(game: Any) -> bool:
    """Whether the game promises that its best control never jumps."""
    return bool(game.continuous_control) and actions_of(game) is None


def bounds_of(game: Any, like: Tensor) -> tuple[Tensor, Tensor] | None:
    """The ends of the box, which broadcast against (controls, games, times); None without one."""
    if not game.control_bounds or actions_of(game):
        return None
    low, high = (_as_tensor(end, like) for end in game.control_bounds)
    return low, high


def require_controls(game: Any, has_best_control: bool) -> None:
    """Refuse a game that does not say what its controls may be, or that says it twice."""
    name, bounds = type(game).__name__, game.control_bounds
    if actions_of(game):
        # What the class merely inherits gives way to its actions.
        homes = [vars(cls) for cls in type(game).__mro__]
        newest = next((i for i, home in enumerate(homes) if "actions" in home), -1)
        for other in ("best_control", "control_bounds"):
            if any(other in home for home in homes[: newest + 1]):
                raise InputError(f"{name} has both actions and {other}. Leave one of them out.")
    elif bounds is None and not has_best_control:
        raise InputError(
            f"{name} must define best_control, or control_bounds = (low, high), "
            "or actions = Actions(...)."
        )
    elif not has_best_control or (_is_listed(bounds) and any(map(_is_listed, bounds))):
        _require_box(bounds, control_count(game) if _is_listed(bounds) else 0)
    if not has_best_control:
        require_count("controls", getattr(game, "controls", 1))


def _require_box(bounds: Any, controls: int) -> None:
    if _is_listed(bounds) and len(bounds) == 2:
        count = controls if any(map(_is_listed, bounds)) else 1
        low, high = ([*end] if _is_listed(end) else [end] * count for end in bounds)
        if {len(low), len(high)} != {count}:
            raise InputError(
                f"control_bounds has {len(low)} lower and {len(high)} upper bounds, and there "
                f"are {count} controls. Give one of each for each control."
            )
        if all(isinstance(x, Real) for x in (*low, *high)):
            widths = [b - a for a, b in zip(low, high, strict=True)]
            if all(width >= 0 for width in widths) and any(widths):
                return
    raise InputError(
        "control_bounds must be two numbers (low, high), or two tuples with a number for each "
        f"control, not {bounds!r:.80}."
    )


def _is_listed(value: object) -> bool:
    return isinstance(value, tuple | list)


def _as_tensor(end: Sequence[float | Tensor] | float | Tensor, like: Tensor) -> Tensor:
    if isinstance(end, Tensor):
        return end.to(like)
    if not isinstance(end, Sequence):
        return like.new_full((), end)
    if not any(isinstance(x, Tensor) for x in end):
        return like.new_tensor(end)[:, None, None]
    rows = (torch.atleast_2d(_as_tensor(x, like)) for x in end)
    return torch.stack(torch.broadcast_tensors(*rows))
