"""The checks of what was stored before fingerprints: runs of format 1, and operators of format 2.

Those hold three sums of a user's game at probes from torch's random numbers, and a hash of the
source of the user's other code. This module works both out as they were then, and so must not
change. Nothing that is stored today depends on it.
"""

import ast
import inspect
import math
import textwrap
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from types import CodeType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfgflow.errors import InputError, warn
from mfgflow.formats.whole import digest
from mfgflow.games.base import Game, declares_discount
from mfgflow.games.constants import DISCOUNT
from mfgflow.games.copies import rebuilt
from mfgflow.model.family import Family
from mfgflow.model.model import Model
from mfgflow.model.probes import probes
from mfgflow.networks.own import own_module
from mfgflow.runs.description import describe
from mfgflow.runs.recipe import Recipe
from mfgflow.solver.search import ROUGH

_LIBRARIES = ("mfgflow", "torch", "lightning")
_NO_EQUATIONS = ("__init__", "__repr__", "__eq__", "__annotate_func__", "validate")
_SOLVED = 8
_AS_GOOD, _FAR_WORSE = 2, 10
"""An operator counts as being as good as it was up to the first multiple of its largest test error,
and as far worse from the second."""
_CLOSE = 0.05
"""Where no test error is known, an operator is good if it is off by this share of u's range."""


def run_difference(record: dict[str, Any], family: Family, recipe: Recipe) -> str | None:
    _require_same_discount(family.model)
    description = describe(family)
    if not family.model.is_built_in:
        description = [description, [f"{x:.7e}" for x in _sums(family)], []]  # type: ignore[assignment]
    if record.get("game") != digest(description)[:16]:
        return "game"
    code = _code_key(recipe)
    return "code" if code and record.get("code", code) != code else None


def operator_fits(
    sums: Sequence[float],
    family: Family,
    first_values: Callable[[Tensor], Tensor],
    test_error: float | None,
    eta_weights: Sequence[float] | None,
) -> bool:
    """Whether an operator belongs to the family. `first_values` is its u(0) for given parameters.

    The sums miss an edit that matters only away from the low ends of the varied constants, and they
    differ under another torch. So the solver gives a second opinion on a few games.
    """
    _require_same_discount(family.model)
    now = _sums(family, **{name: ends[0] for name, ends in family.domain.vary.items()})
    pairs = zip(sums, (x if math.isfinite(x) else 0.0 for x in now), strict=False)
    same = all(math.isclose(*pair, rel_tol=1e-6, abs_tol=1e-6) for pair in pairs)
    if same and test_error is None:
        return True
    parameters = family.draw(np.random.default_rng(0), _SOLVED, eta_weights=eta_weights)
    solution = ROUGH.solve_in_chunks(family.problem(parameters))
    true = solution.u.at(parameters.new_zeros(1))[..., 0].T
    errors = (first_values(parameters).cpu() - true).abs().amax(1)
    error = float(errors.masked_fill(~solution.converged, 0 if same else torch.inf).max())
    if test_error is None:
        allowed = _CLOSE * float((true.amax(0) - true.amin(0)).max())
    else:
        allowed = (_FAR_WORSE if same else _AS_GOOD) * test_error + ROUGH.accuracy
    if not same and error <= allowed:
        warn(
            f"This operator is of format 2, and either torch or {family.model.name} has changed "
            f"since. It is within {error:.1g} of the solver on {_SOLVED} games, and is used."
        )
    return error <= allowed


def _require_same_discount(model: Model) -> None:
    """Those formats left a class undiscounted if any of its code named its own `discount_rate`."""
    classes = [cls for cls in type(model.plain).__mro__ if cls is not Game]
    members = (x for cls in classes for name, x in vars(cls).items() if name not in _NO_EQUATIONS)
    left_alone = declares_discount(type(model.plain)) and any(map(_names_discount, members))
    has_rate = DISCOUNT in model.constants or model.plain.discount_rate
    if has_rate and not callable(has_rate) and left_alone != model.self_discounting:
        raise InputError(
            f"An earlier mfgflow {'did not discount' if left_alone else 'also discounted'} "
            f"{model.name}, which was wrong, so what it learned is of another game. Train again."
        )


def _names_discount(member: Any) -> bool:
    if isinstance(member, CodeType):
        return DISCOUNT in member.co_names or any(map(_names_discount, member.co_consts))
    inner = (getattr(member, name, None) for name in ("__code__", "__wrapped__", "fget", "func"))
    return any(_names_discount(part) for part in inner if part is not None)


@torch.no_grad()
def _sums(family: Family, **constants: float) -> list[float]:
    plain = family.model.plain
    plain = rebuilt(plain, **constants) if constants else plain
    model = Model(plain, family.model.terminal_cost).inspected()
    u, mu, t = probes(model.game)
    kappa = u[:1, :, :1].expand(family.domain.kappa_size, -1, -1)
    terminal = model.terminal_cost(model.game, kappa, mu[..., :1])
    arrays = model.at(t).hamiltonian(u, mu), model.at(t).drift(u, mu), terminal
    return [float((y * torch.cos(u[..., : y.shape[2]])).sum()) for y in arrays]


def _code_key(recipe: Recipe) -> str | None:
    schedule, module = recipe.schedule, own_module(recipe.network)
    parts = recipe.network if module is None else module, recipe.loss, recipe.optimizer
    sources = [x for part in (*parts, schedule and schedule.scheduler) for x in _sources(part)]
    if module is not None:
        sources += [type(layer).__name__ for layer in module.modules()]
        sources += [str(tuple(weight.shape)) for weight in module.parameters()]
    return digest(sources)[:16] if sources else None


def _sources(part: Any) -> Iterator[str]:
    """The code of what is not a library's, and the numbers that a function takes from around it."""
    if isinstance(part, partial):
        for inner in (part.func, *filter(callable, part.keywords.values())):
            yield from _sources(inner)
        return
    code = part if inspect.isroutine(part) or inspect.isclass(part) else type(part)
    if part is None or str(code.__module__).partition(".")[0] in _LIBRARIES:
        return
    if inspect.isfunction(code):
        around = inspect.getclosurevars(code)
        values = *code.__code__.co_consts[1:], *(code.__defaults__ or ())
        values += (*around.nonlocals.values(), *around.globals.values())
        yield from (repr(value) for value in values if isinstance(value, int | float))
        if code.__name__ == "<lambda>":  # whose source is the whole line that it stands in
            yield from code.__code__.co_names
            return
    try:
        yield ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(code))))
    except (OSError, TypeError, SyntaxError):  # defined at a prompt or in a notebook
        yield code.__qualname__
