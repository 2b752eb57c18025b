"""From the sections of a resolved config to objects, through Hydra's `instantiate`."""

import inspect
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate

from mfgflow.errors import InputError, call, naming, require_number, suggest
from mfgflow.games import Game, TerminalCost
from mfgflow.games.library.graph import show_graph
from mfgflow.model.family import Family
from mfgflow.operator import Operator, load
from mfgflow.solver import Solver
from mfgflow.training.recipe import Finish, Schedule


def factory(section: dict[str, Any]) -> "partial[Any]":
    """A section's `_target_` with its settings bound. A fault in a user's code keeps its
    traceback."""
    if not isinstance(target := section.get("_target_"), str) or "." not in target.strip("."):
        raise InputError(
            f"_target_ must name a module and a class, such as my.Class, not {target!r}."
        )
    try:
        return instantiate(section, _partial_=True, _convert_="all")
    except InstantiationException as error:
        cause: BaseException = error
        while isinstance(cause, InstantiationException | ImportError) and cause.__cause__:
            cause = cause.__cause__
        if isinstance(cause, ModuleNotFoundError) and f"'{cause.name}" in str(error):
            module, _, name = str(cause.name).rpartition(".")
            if module and f"'{cause.name}'" in str(error):
                raise InputError(_no_such(sys.modules[module], name)) from None
            raise InputError(
                f"Cannot find the module '{cause.name}'. Run from the folder that holds it, or "
                "install it."
            ) from None
        if isinstance(cause, InstantiationException):
            raise InputError(str(cause).partition("\n")[0]) from None
        raise cause from None


def _no_such(module: Any, name: str) -> str:
    public = (known for known in dir(module) if not known.startswith("_"))
    return f"{module.__name__} has no '{name}'. {suggest(name, public)}"


def locate(name: object) -> Any:
    """What `module.Name` stands for, or a section with its settings bound; None for None."""
    if isinstance(name, dict):
        return factory(name)
    return None if name is None else factory({"_target_": str(name)}).func


def build(config: dict[str, Any], group: str, kind: type) -> Any:
    """The object that a section describes."""
    section = _section(config, group)
    with naming(group):
        built = call(factory(section))
        if not isinstance(built, kind):
            raise InputError(f"_target_ must give a {kind.__name__}, not a {type(built).__name__}.")
    return built


def build_family(config: dict[str, Any]) -> Family:
    return Family(**_family_arguments(config))


def _family_arguments(config: dict[str, Any]) -> dict[str, Any]:
    vary = _section(config, "vary", optional=True)
    for name in [name for name, ends in vary.items() if ends is None]:
        raise InputError(f"vary.{name} must be a range such as [1,2].")
    return {
        "game": build(config, "model", Game),
        "terminal_cost": build(config, "terminal_cost", TerminalCost),
        "vary": vary,
        "planner": config.get("planner", False),
    }


def open_operator(config: dict[str, Any]) -> Operator:
    """The operator that `mfgflow-predict` or `mfgflow-evaluate` was given."""
    if config["run"] is None:
        raise InputError("Name a run folder, as in run=outputs/my_run.")
    parts = {key: locate(config[key]) for key in ("game", "terminal_cost", "network")}
    operator = load(str(config["run"]), device=config["device"], **parts)
    if operator.description["game"]["built_in"] and operator.description["game"]["name"] == "Graph":
        show_graph(operator.family.game)
    return operator


def training_arguments(config: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `mfgflow.train`, but for its folder."""
    family, trainer = _family_arguments(config), _section(config, "trainer")
    for key in trainer.keys() & {"callbacks", "logger"}:
        raise InputError(f"Set {key} at the top of the config, not under trainer.")
    if trainer.get("_target_", "lightning.Trainer").rpartition(".")[::2] in (
        ("lightning", "Trainer"),
        ("lightning.pytorch", "Trainer"),
    ):
        trainer.pop("_target_", None)
    with naming("trainer"), _library_errors():
        trainer = instantiate(trainer, _convert_="all") if "_target_" in str(trainer) else trainer
    with naming("network"):
        network = factory(_section(config, "network"))
    with naming("callbacks"):
        sections = _named(config, "callbacks")
        callbacks = [_made(section) for section in sections]
    arguments = {
        **family,
        "network": network,
        "data": _section(config, "data"),
        "solver": build(config, "solver", Solver),
        "callbacks": callbacks,
        "logger": partial(_loggers, config),
        "seed": config.get("seed", 0),
        "init": None if config.get("init") is None else str(config["init"]),
        "check_game": config.get("check_game", True),
        "target": config.get("target", "auto"),
        **_recipe(config),
    }
    for key in trainer.keys() & {*arguments, "folder", "n_samples", "origin"}:
        raise InputError(f"In trainer: there is no setting '{key}'. See them with --cfg job.")
    return arguments | trainer


def _recipe(config: dict[str, Any]) -> dict[str, Any]:
    optimizer, loss = _section(config, "optimizer"), _section(config, "loss")
    scheduler = _section(config, "scheduler", optional=True)
    finish = _section({"optimizer.finish": optimizer.pop("finish", None)}, "optimizer.finish", True)
    require_number("optimizer.lr", optimizer.get("lr", 1), above=0)
    recipe: dict[str, Any] = {"scheduler": None}
    with naming("optimizer"):
        recipe["optimizer"] = factory(optimizer)
        recipe["finish"] = call(Finish, **finish) if finish else None
    with naming("scheduler"):
        if scheduler:
            timing = scheduler.pop("interval", "epoch"), scheduler.pop("length", None)
            recipe["scheduler"] = Schedule(factory(scheduler), *timing)
    with naming("loss"), _library_errors():
        made = factory(loss)
        takes_values = len(_required(made)) >= 2 and not inspect.isclass(made.func)
        # A plain partial, since Hydra's own would check its result at every step.
        function = partial(made.func, *made.args, **made.keywords)
        recipe["loss"] = function if takes_values or loss.get("_partial_") else call(made)
    return recipe


def _loggers(config: dict[str, Any], folder: Path) -> list[Any]:
    """A logger that has a `save_dir` and is given none writes into the run's folder."""
    one = _section(config, "logger", optional=True)
    built = []
    for section in [one] if "_target_" in one else _named(config, "logger"):
        takes_folder = "save_dir" in inspect.signature(factory(section).func).parameters
        if takes_folder and section.get("save_dir") is None:
            section = section | {"save_dir": str(folder)}
        built.append(_made(section))
    return built


def _named(config: dict[str, Any], group: str) -> list[dict[str, Any]]:
    """The sections of a mapping of names to `_target_` sections. null turns one off."""
    sections = {k: v for k, v in _section(config, group, optional=True).items() if v is not None}
    for name, section in sections.items():
        if not isinstance(section, dict) or "_target_" not in section:
            example = f"+{group}.{'NAME' if name == '_target_' else name}._target_=module.Class"
            raise InputError(f"each needs a name and a class, as in {example}.")
    return list(sections.values())


def _made(section: dict[str, Any]) -> Any:
    with _library_errors():
        return call(factory(section))


@contextmanager
def _library_errors() -> Iterator[None]:
    """What PyTorch's and Lightning's own classes have against their settings, as one line."""
    try:
        yield
    except Exception as error:
        error = error.__cause__ if isinstance(error, InstantiationException) else error  # type: ignore[assignment]
        frame = error.__traceback__
        while frame is not None and frame.tb_next is not None:
            frame = frame.tb_next
        home = frame.tb_frame.f_globals.get("__name__", "") if frame else ""
        if home.partition(".")[0] not in ("torch", "lightning", "hydra"):
            raise
        raise InputError(str(error)) from None


def _required(function: Any) -> list[str]:
    arguments = inspect.signature(function).parameters.values()
    return [x.name for x in arguments if x.default is x.empty and x.kind <= x.POSITIONAL_OR_KEYWORD]


def _section(config: dict[str, Any], group: str, optional: bool = False) -> dict[str, Any]:
    if optional and config.get(group) is None:
        return {}
    if not isinstance(config.get(group), dict):
        raise InputError(f"{group} must be a group of settings, not {config.get(group)!r}.")
    return dict(config[group])
