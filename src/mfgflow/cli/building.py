"""From the sections of a resolved config to library objects."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
import torch

from mfgflow.data.sampler import Sampler
from mfgflow.data.settings import DataSettings
from mfgflow.errors import InputError, require_count, require_number, suggest
from mfgflow.games import Family, Game, TerminalCost, check_game
from mfgflow.networks import Network
from mfgflow.resources import choose_device
from mfgflow.solver import Solver
from mfgflow.training.settings import Finish, Plan, Recipe, TrainerSettings


def locate(name: object) -> Any:
    """What `module.Name` stands for. A fault inside the module keeps its traceback."""
    module, _, attribute = str(name).rpartition(".")
    if not module or module.startswith("."):
        raise InputError(f"'{name}' must name a module and a class, as in my_game.MyGame.")
    try:
        found = import_module(module)
    except ModuleNotFoundError as error:
        if not f"{module}.".startswith(f"{error.name}."):
            raise
        raise InputError(
            f"Cannot find the module '{module}'. Run from the folder that holds it, or install it."
        ) from None
    if not hasattr(found, attribute):
        raise InputError(f"{module} has no '{attribute}'. {suggest(attribute, dir(found))}")
    return getattr(found, attribute)


@contextmanager
def _naming(group: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"In {group}: {error}") from None


def _section(config: dict[str, Any], group: str) -> dict[str, Any]:
    if not isinstance(config.get(group), dict):
        raise InputError(f"{group} must be a group of settings, not {config.get(group)!r}.")
    return dict(config[group])


def _call(factory: Callable[..., Any], *given: Any, **settings: Any) -> Any:
    """Call with a message, not a TypeError, for a setting that is unknown or missing."""
    if inspect.isabstract(factory):
        missing = ", ".join(sorted(factory.__abstractmethods__))  # type: ignore[attr-defined]
        raise InputError(f"{factory.__name__} must define {missing}.")
    signature = inspect.signature(factory)
    try:
        signature.bind(*given, **settings)
    except TypeError as error:
        if unknown := sorted(settings.keys() - signature.parameters.keys()):
            hint = suggest(unknown[0], signature.parameters)
            if hasattr(factory, unknown[0]):
                hint = f"Annotate it, and put @dataclass above {factory.__name__}."
            raise InputError(f"there is no setting '{unknown[0]}'. {hint}") from None
        raise InputError(f"{error}. Set it in the config.") from None
    return factory(*given, **settings)


def build(config: dict[str, Any], group: str, kind: type, *given: Any) -> Any:
    """The object that a section describes: its `_target_`, or else `kind`, given its settings."""
    settings = _section(config, group)
    with _naming(group):
        factory = locate(settings.pop("_target_")) if "_target_" in settings else kind
        built = _call(factory, *given, **settings)
        if not isinstance(built, kind):
            raise InputError(f"_target_ must give a {kind.__name__}, not a {type(built).__name__}.")
    return built


def build_family(config: dict[str, Any]) -> Family:
    vary = _section(config, "vary")
    for name in [name for name, ends in vary.items() if ends is None]:
        raise InputError(f"vary.{name} must be a range such as [1,2].")
    return Family(build(config, "model", Game), build(config, "terminal_cost", TerminalCost), vary)


def build_data(config: dict[str, Any], network: Network) -> DataSettings:
    data = _section(config, "data")
    if data.get("n_samples") == "auto":
        data["n_samples"] = network.default_games()
    return build({"data": data}, "data", DataSettings)


def build_plan(config: dict[str, Any], progress: bool, in_sweep: bool = False) -> Plan:
    require_count("seed", config["seed"], 0, 2**32 - 1)
    trainer = build(config, "trainer", TrainerSettings)
    if in_sweep and trainer.distributed:
        raise InputError("DDP inside a sweep would hang. Use trainer.devices=1, and a launcher.")
    family = build_family(config)
    torch.manual_seed(config["seed"])
    network = build(config, "network", Network, family.domain)
    data, solver = build_data(config, network), build(config, "solver", Solver)
    recipe, device = _build_recipe(config), choose_device(trainer.accelerator)
    check_game(family.game, family.terminal_cost)
    solver.check(family.problem(family.corners(np.random.default_rng(0), 16)))
    sampler = Sampler(family, data, device, progress and trainer.enable_progress_bar)
    return Plan(
        sampler=sampler,
        solver=solver,
        network=network,
        recipe=recipe,
        trainer=trainer,
        seed=config["seed"],
    )


def _build_recipe(config: dict[str, Any]) -> Recipe:
    settings, schedule = _section(config, "optimizer"), _section(config, "scheduler")
    finish = settings.pop("finish", None)
    require_number("optimizer.lr", settings.get("lr", 1), above=0)
    optimizer_class = locate(settings.pop("_target_", None))
    if "fused" in inspect.signature(optimizer_class).parameters:
        settings.setdefault("fused", True)
    scheduler_class = locate(schedule.pop("_target_", None))
    interval, length = schedule.pop("interval", "epoch"), schedule.pop("length", None)

    def scheduler(optimizer: torch.optim.Optimizer, steps: int) -> Any:
        return _call(scheduler_class, optimizer, **schedule, **({length: steps} if length else {}))

    recipe = Recipe(
        optimizer=partial(_call, optimizer_class, **settings),
        scheduler=scheduler,
        interval=interval,
        loss=build(config, "loss", torch.nn.Module),
        finish=None if finish is None else build({"optimizer": finish}, "optimizer", Finish),
    )
    _try_out(recipe)
    return recipe


def _try_out(recipe: Recipe) -> None:
    """One step on one weight, so that PyTorch's own objections come before any long work."""
    weight, group = torch.nn.Parameter(torch.ones(1)), "optimizer"
    try:
        optimizer = recipe.optimizer([weight])
        group = "loss"
        recipe.loss(weight, torch.zeros(1)).backward()
        group = "scheduler"
        scheduler = recipe.scheduler(optimizer, 100)
        optimizer.step()
        scheduler.step()
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"In {group}: {str(error).splitlines()[0]}") from None
