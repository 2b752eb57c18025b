"""What a run's folder records of the objects that it was made from."""

import dataclasses
import inspect
import json
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from typing import Any

from mfgflow import games, networks, solver
from mfgflow.games.base import Game
from mfgflow.games.constants import DISCOUNT, has_discount_field
from mfgflow.runs.identity import Identity
from mfgflow.runs.recipe import Recipe
from mfgflow.runs.settings import PYTHON_ONLY, settings_key
from mfgflow.training.plan import Plan
from mfgflow.training.recipe import as_schedule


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
    show_game: Callable[[Game], None] | None = None
    """With this a command says what it has read, once the run has its log file."""


def identity_of(plan: Plan, config: dict[str, Any]) -> Identity:
    schedule, epochs = as_schedule(plan.request.scheduler), plan.request.trainer["max_epochs"] or 0
    recipe = Recipe(
        plan.network,
        plan.builds_network,
        plan.request.loss,
        plan.request.optimizer,
        schedule,
        epochs,
    )
    return Identity(settings_key(config), plan.family, recipe, plan.choices)


def config_of(plan: Plan) -> dict[str, Any]:
    """The config from which the command would make the same run."""
    network, schedule = plan.network, as_schedule(plan.request.scheduler)
    own: Any = getattr(network, "own", None)
    if own is None:
        layers = section(network, network.arguments)
    else:
        layers = section(own.module, own.settings | own.framing | {"frame": own.frame}, False)
    optimizer = section(plan.request.optimizer, built=False)
    if plan.finish:
        optimizer["finish"] = dataclasses.asdict(plan.finish)
    scheduler = schedule and section(schedule.scheduler, built=False)
    if schedule and scheduler:
        scheduler |= {"interval": schedule.interval, "length": schedule.length}
    adaptive = {"adaptive": plan.request.data.get("adaptive", "auto")}
    config = {
        "seed": plan.request.seed,
        "vary": plan.family.domain.vary,
        "init": plan.request.init and str(plan.request.init),
        "check_game": plan.request.check_game,
        "target": plan.request.target,
        "planner": plan.family.domain.planner,
        "terminal_cost": section(plan.family.model.terminal_cost),
        "model": section(plan.family.model.plain),
        "solver": section(plan.request.solver),
        "data": _plain(dataclasses.asdict(plan.sampler.settings) | adaptive),
        "network": layers,
        "trainer": _plain(plan.request.trainer),
        "optimizer": optimizer,
        "scheduler": scheduler,
        "loss": section(plan.request.loss),
        "callbacks": {
            f"{type(x).__name__}_{i}": section(x) for i, x in enumerate(plan.request.callbacks)
        },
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
            if isinstance(part, Game) and not has_discount_field(target):
                names = [name for name in names if name != DISCOUNT]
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
