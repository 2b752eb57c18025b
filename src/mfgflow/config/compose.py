"""Composing configs, with Hydra's refusals put in a user's words."""

import argparse
import os
import re
import secrets
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib import resources
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import ConfigSearchPath, SearchPathQuery
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.core.utils import JobRuntime, setup_globals
from hydra.errors import HydraException, MissingConfigException
from hydra.plugins.search_path_plugin import SearchPathPlugin
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from mfgflow.config.flags import admitting_lazy_help, flags_of, parse, quoted, read_command_line
from mfgflow.config.unused import nearest_key, warn_of_unread
from mfgflow.errors import InputError, abridge, suggest, warn
from mfgflow.runs.settings import flatten

CONFIGS = "pkg://mfgflow.conf"
_EXTRAS = {"joblib": "joblib", "submitit": "slurm", "optuna": "optuna"}

OmegaConf.register_new_resolver(
    "mfgflow.token", lambda: secrets.token_hex(3), replace=True, use_cache=True
)
OmegaConf.register_new_resolver(
    "mfgflow.grid_times", lambda steps: steps + 1 if isinstance(steps, int) else 101, replace=True
)


class _OurConfigs(SearchPathPlugin):
    """Lets a config under --config-path build on ours."""

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        if all(element.path != CONFIGS for element in search_path.get_path()):
            search_path.append("mfgflow", CONFIGS)


class UnknownKey(InputError):
    def __init__(self, key: str, message: str = "") -> None:
        super().__init__(message or f"There is no setting '{key}'. See them with --cfg job.")
        self.key = key


class Composer:
    """Composes a command's configs as Hydra will, before Hydra makes any folder."""

    def __init__(self, name: str, arguments: argparse.Namespace) -> None:
        self.command, self.arguments = name, arguments
        setup_globals()
        hydra.version.setbase("1.3")
        JobRuntime().set("name", name)
        if _OurConfigs not in Plugins.instance().discover(SearchPathPlugin):
            Plugins.instance().register(_OurConfigs)
        search = create_config_search_path(arguments.config_path or CONFIGS)
        if arguments.config_dir:
            anchor = SearchPathQuery(provider="schema")
            search.prepend("command-line", f"file://{arguments.config_dir}", anchor)
            own = Path(arguments.config_dir)
            names = [path.relative_to(own) for path in own.rglob("*.yaml")]
            hidden = [name for name in names if (configs_folder() / name).is_file()]
            if hidden and not arguments.config_path and own.resolve() != configs_folder().resolve():
                warn(
                    f"Hydra takes our {abridge(hidden)} before yours under --config-dir. Rename "
                    "yours, or use --config-path."
                )
        self.loader = ConfigLoaderImpl(search)
        make_importable(Path.cwd(), *filter(None, (arguments.config_dir, arguments.config_path)))

    @property
    def name(self) -> str:
        """That of the primary config."""
        return self.arguments.config_name or self.command

    def __call__(self, overrides: Sequence[str]) -> DictConfig:
        """The config with its `hydra` node. Swept values are left at their defaults."""
        parsed = parse(overrides)
        for override in parsed:
            key, value = override.key_or_group, override.value()
            several = isinstance(value, list) and len(value) > 1
            if several and self.is_group(key) and not key.startswith(("callbacks", "hydra")):
                raise InputError(f"{key} takes one option. Sweep with -m and no brackets.")
        mode = RunMode.MULTIRUN if any(o.is_sweep_override() for o in parsed) else RunMode.RUN
        try:
            with hydra_errors():
                return self.loader.load_configuration(self.name, list(overrides), mode)
        except UnknownKey as unknown:
            key = unknown.key
            rest = [text for text in overrides if text.split("=")[0] != key]
            if len(rest) == len(overrides):
                raise
            if key.split(".")[0] in ("vary", "constants", "callbacks"):
                raise UnknownKey(key, f"Add {key} with a plus: +{key}=...") from None
            keys = list(flatten(OmegaConf.to_container(self(rest)), sections=True))  # type: ignore[arg-type]
            keys += self.loader.list_groups("") if self.command == "train" else []
            hint = nearest_key(key, keys)
            if key.startswith("trainer."):
                hint += f" An argument of Lightning's Trainer takes a plus: +{key}=..."
            raise UnknownKey(key, f"There is no setting '{key}'. {hint}") from None

    def is_group(self, key: str) -> bool:
        return self.loader.repository.group_exists(key)

    def start_hydra(self, task: Callable[[DictConfig], Any], overrides: Sequence[str]) -> None:
        """Hand over to Hydra's own main."""
        # DDP starts its other ranks with sys.argv, so all that was decided here goes in there.
        sys.argv[1:] = [*flags_of(self.arguments), *overrides]
        os.environ["HYDRA_FULL_ERROR"] = "1"  # or Hydra would print and exit in our place
        with hydra_errors(), admitting_lazy_help():
            hydra.main(CONFIGS, self.command, version_base="1.3")(task)()

    def inform(self, overrides: Sequence[str]) -> None:
        """If the flags ask for information, have Hydra give it, and exit."""
        flags = self.arguments
        if flags.cfg or flags.info:
            self(overrides)
        if flags.cfg or flags.info or flags.hydra_help or flags.shell_completion:
            self.start_hydra(print, overrides)
            sys.exit(0)


def configure(name: str, description: str | None, plain: Sequence[str] = ()) -> dict[str, Any]:
    """The resolved config of a command that needs no folder of its own.

    `plain` names settings that Hydra would take for the training group of the same name.
    """
    arguments = read_command_line(name, description)
    compose = Composer(name, arguments)
    if arguments.shell_completion:
        compose.inform(arguments.overrides)
    overrides = parse(arguments.overrides)
    for override in overrides:
        if override.is_sweep_override():
            raise InputError(
                f"'{override.input_line}' lists several values. Write a vector in brackets, as in "
                f"eta=[0.5,0.5], and quote a path: {quoted(str(override.input_line))}"
            )
    if arguments.multirun:
        raise InputError("Only mfgflow-train sweeps. Give many games as input=FILE.")
    composed = [str(o.input_line) for o in overrides if o.key_or_group not in plain]
    shows_job = arguments.cfg == "job" and not arguments.package
    if not shows_job:
        compose.inform(composed)
    config = compose(composed)
    resolved = resolve(config) | {
        o.key_or_group: o.value() for o in overrides if o.key_or_group in plain
    }
    if shows_job:
        print(yaml.safe_dump(resolved, sort_keys=False), end="")
        sys.exit(0)
    warn_of_unread(name, config)
    return resolved


def make_importable(*folders: str | Path) -> None:
    """Let `_target_` and `game=` find a user's file, which an installed command would not."""
    for folder in folders:
        if (path := str(Path(folder).absolute())) not in sys.path:
            sys.path.append(path)


def configs_folder() -> Path:
    return Path(str(resources.files(CONFIGS.removeprefix("pkg://"))))


@contextmanager
def hydra_errors() -> Iterator[None]:
    try:
        yield
    except MissingConfigException as error:
        missing = error.missing_cfg_file or ""
        group, _, option = missing.rpartition("/")
        for plugin, extra in _EXTRAS.items():
            if group in ("hydra/launcher", "hydra/sweeper") and option.startswith(plugin):
                raise InputError(f'{option} is not installed: pip install ".[{extra}]"') from None
        if not group:
            raise InputError(f"There is no config '{option}'. Check --config-dir.") from None
        options = error.options or []
        if group.startswith("experiment"):
            paths = sorted(configs_folder().glob("experiment/*/*.yaml"))
            options = [f"{path.parent.name}/{path.stem}" for path in paths]
            group, _, option = missing.partition("/")
        own = "" if group.startswith("hydra") else " A file of your own needs its --config-dir."
        raise InputError(
            f"{group} has no option '{option}'. {suggest(option, options)}{own}"
        ) from None
    except MissingMandatoryValue as error:
        raise InputError(f"{error.full_key} has no value. Set {error.full_key}=...") from None
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        if unknown := re.match(r"Could not override '([^']+)'", str(error)):
            raise UnknownKey(unknown[1]) from None
        cause = f" ({str(error.__cause__).splitlines()[0]})" if error.__cause__ else ""
        raise InputError(" ".join(str(error).splitlines()[:3]) + cause) from None


def resolve(config: DictConfig) -> dict[str, Any]:
    """Plain values, without Hydra's own node."""
    previous = HydraConfig.instance().cfg
    try:
        with hydra_errors():
            if "hydra" in config:
                node: Any = OmegaConf.masked_copy(config, "hydra")
                HydraConfig.instance().cfg = node
            own = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
            return OmegaConf.to_container(own, resolve=True, throw_on_missing=True)  # type: ignore[return-value]
    finally:
        HydraConfig.instance().cfg = previous
