"""What a run's folder records of the objects that it was made from."""

import ast
import dataclasses
import inspect
import json
import textwrap
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from mfgflow import games, networks, solver
from mfgflow.formats.whole import digest
from mfgflow.games import discount
from mfgflow.games.description import identity
from mfgflow.networks.own import own_module
from mfgflow.runs.settings import PYTHON_ONLY, settings_key
from mfgflow.training.plan import Plan
from mfgflow.training.recipe import as_schedule

_LIBRARIES = ("mfgflow", "torch", "lightning")


@dataclass
class Origin:
    """How a run came about."""

    config: dict[str, Any]
    """Resolved, as the run folder is to hold it."""
    chosen: Collection[str] = ()
    """The dotted keys that the user set themselves."""
    parallel: int = 0
    """How many runs share this machine's cores; 0 leaves PyTorch's threads as they are."""
    name: str = ""
    """Within a sweep, the job's swept values."""
    group: str = ""
    """The name of that sweep."""


def keys_of(plan: Plan, config: dict[str, Any]) -> dict[str, str]:
    """What must stay the same while a run is continued."""
    return {"settings": settings_key(config), "game": identity(plan.family)[:16], **_code_key(plan)}


def config_of(plan: Plan) -> dict[str, Any]:
    """The config from which the command would make the same run."""
    network, schedule = plan.network, as_schedule(plan.scheduler)
    own: Any = getattr(network, "own", None)
    if own is None:
        layers = section(network, network.arguments)
    else:
        layers = section(own.module, own.settings | own.framing | {"frame": own.frame}, False)
    optimizer = section(plan.optimizer, built=False)
    if plan.finish:
        optimizer["finish"] = dataclasses.asdict(plan.finish)
    scheduler = schedule and section(schedule.scheduler, built=False)
    if schedule and scheduler:
        scheduler |= {"interval": schedule.interval, "length": schedule.length}
    config = {
        "seed": plan.seed,
        "vary": plan.family.domain.vary,
        "init": plan.init and str(plan.init),
        "check_game": plan.check_game,
        "target": plan.target,
        "terminal_cost": section(plan.family.terminal_cost),
        "model": section(plan.family.game),
        "solver": section(plan.solver),
        "data": _plain(dataclasses.asdict(plan.sampler.settings)),
        "network": layers,
        "trainer": _plain(plan.trainer),
        "optimizer": optimizer,
        "scheduler": scheduler,
        "loss": section(plan.loss),
        "callbacks": {f"{type(x).__name__}_{i}": section(x) for i, x in enumerate(plan.callbacks)},
    }
    return json.loads(json.dumps(config))


def section(
    part: Any, settings: dict[str, Any] | None = None, built: bool = True
) -> dict[str, Any]:
    """The `_target_` and the settings of an object, or of a class, function or partial."""
    if isinstance(part, partial):
        described = section(part.func, part.keywords | (settings or {}), built)
        return described | ({PYTHON_ONLY: True} if part.args else {})
    is_factory = inspect.isclass(part) or inspect.isroutine(part)
    target: Any = part if is_factory else type(part)
    whole = is_factory or built
    if settings is None and not is_factory:
        if dataclasses.is_dataclass(part):
            names = [field.name for field in dataclasses.fields(part) if field.init]
            names = [x for x in names if x != discount.NAME or not discount.is_attribute_of(target)]
        else:
            names = [*inspect.signature(target).parameters.keys() - {"args", "kwargs"}]
            # Only PyTorch's losses are known to keep each argument under its name.
            whole = whole and (not names or target.__module__ == "torch.nn.modules.loss")
        settings = {name: getattr(part, name) for name in sorted(names) if hasattr(part, name)}
    name = f"{target.__module__}.{target.__qualname__}"
    for package in (games, networks, solver):
        if vars(package).get(target.__name__) is target:
            name = ".".join((package.__name__, name.rpartition(".")[2]))
    importable = whole and "<" not in name and not name.startswith("__main__.")
    return {
        "_target_": name,
        **_plain(settings or {}),
        **({} if importable else {PYTHON_ONLY: True}),
    }


def _plain(settings: dict[str, Any]) -> dict[str, Any]:
    def stand_in(value: Any) -> Any:
        if hasattr(value, "__fspath__"):
            return str(value)
        values = value.tolist() if hasattr(value, "tolist") else type(value).__name__
        return values if hasattr(value, "__array_interface__") else {PYTHON_ONLY: values}

    return json.loads(json.dumps(settings, default=stand_in))


def _code_key(plan: Plan) -> dict[str, str]:
    """A key that changes when the user edits their own parts, but for their comments."""
    schedule, module = as_schedule(plan.scheduler), own_module(plan.network)
    parts = plan.network if module is None else module, plan.loss, plan.optimizer
    sources = [x for part in (*parts, schedule and schedule.scheduler) for x in _sources(part)]
    if module is not None:
        sources += [type(layer).__name__ for layer in module.modules()]
        sources += [str(tuple(weight.shape)) for weight in module.parameters()]
    return {"code": digest(sources)[:16]} if sources else {}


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
