"""From the command line to a composed config, with Hydra's refusals put in a user's words."""

import argparse
import re
import secrets
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import metadata, resources
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from mfgflow.errors import InputError, suggest

CONFIG_MODULE = "mfgflow.conf"
_EXTRAS = {"joblib": "joblib", "submitit": "slurm"}

OmegaConf.register_new_resolver(
    "mfgflow.token", lambda: secrets.token_hex(3), replace=True, use_cache=True
)
OmegaConf.register_new_resolver(
    "mfgflow.grid_times", lambda steps: steps + 1 if isinstance(steps, int) else 101, replace=True
)


def parser_for(name: str, description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        f"mfgflow-{name}", description=description, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("overrides", nargs="*", metavar="key=value", help="Hydra overrides")
    parser.add_argument(
        "--cfg", "-c", choices=["job", "hydra", "all"], help="print the config and stop"
    )
    parser.add_argument(
        "--config-dir", "-cd", metavar="DIR", help="a folder with configs of your own"
    )
    parser.add_argument("--version", action="version", version=metadata.version("mfgflow"))
    return parser


def configure(name: str, description: str | None, plain: Sequence[str] = ()) -> dict[str, Any]:
    """The resolved config of a command that needs no folder of its own.

    `plain` names settings that Hydra would take for the training group of the same name.
    """
    arguments = parser_for(name, description).parse_intermixed_args()
    overrides = parse(arguments.overrides)
    for override in overrides:
        if override.is_sweep_override():
            raise InputError(
                f"'{override.input_line}' lists several values. Write a vector in brackets, as in "
                f"eta=[0.5,0.5], and quote a path: {_quoted(str(override.input_line))}"
            )
    with Composer(name, arguments.config_dir) as compose:
        config = resolve(
            compose([str(o.input_line) for o in overrides if o.key_or_group not in plain])
        )
    config |= {o.key_or_group: o.value() for o in overrides if o.key_or_group in plain}
    if arguments.cfg:
        print(yaml.safe_dump(config, sort_keys=False), end="")
        sys.exit(0)
    return config


def parse(overrides: Sequence[str]) -> list[Override]:
    parsed = []
    for text in overrides:
        try:
            parsed += OverridesParser.create().parse_overrides([text])
        except HydraException:
            if "=" not in text:
                raise InputError(
                    f"Cannot read '{text}'. Write key=value, without spaces."
                ) from None
            raise InputError(
                f"Cannot read '{text}'. Close any brackets, and quote a path that has =, (, a "
                f"comma or accents like this: {_quoted(text)}"
            ) from None
    return parsed


def _quoted(text: str) -> str:
    key, _, value = text.partition("=")
    return f"'{key}=\"{value}\"'"


def path_override(key: str, path: str | Path) -> str:
    """`key=path`, in Hydra's quotes if the path needs them."""
    if re.fullmatch(r"[A-Za-z/.][\w/.-]*", str(path), re.ASCII):
        return f"{key}={path}"
    escaped = str(path).replace('"', '\\"')
    return f'{key}="{escaped}"'


def make_importable(*folders: str | Path) -> None:
    """Let `_target_` and `game=` find a user's file, which an installed command would not."""
    for folder in folders:
        if (path := str(Path(folder).absolute())) not in sys.path:
            sys.path.append(path)


class Composer:
    """Composes the configs of one command, without starting a Hydra job."""

    def __init__(self, name: str, config_dir: str | None) -> None:
        self.name, self.search = name, []
        make_importable(Path.cwd())
        if config_dir is not None:
            if not Path(config_dir).is_dir():
                raise InputError(
                    f"There is no folder {config_dir} for --config-dir. Check the path."
                )
            make_importable(config_dir)
            self.search = [f"hydra.searchpath=['file://{Path(config_dir).absolute()}']"]

    def __enter__(self) -> "Composer":
        self._context = hydra.initialize_config_module(CONFIG_MODULE, version_base="1.3")
        return self

    def __exit__(self, *details: Any) -> None:
        self._context.__exit__(*details)

    def __call__(self, overrides: Sequence[str]) -> DictConfig:
        """The config with its `hydra` node. Swept values are left at their defaults."""
        try:
            with hydra_errors():
                return self._compose(overrides)
        except _UnknownKey as unknown:
            rest = [text for text in overrides if text.split("=")[0] != unknown.key]
            keys = flatten(OmegaConf.to_container(self(rest)), sections=True)  # type: ignore[arg-type]
            groups = self._hydra.list_all_config_groups() if self.name == "train" else []
            section = unknown.key.rpartition(".")[0]
            if section in ("vary", "constants"):
                raise InputError(f"Add {unknown.key} with a plus: +{unknown.key}=...") from None
            hidden = () if section.startswith("hydra") else ("hydra",)
            known = [key for key in [*keys, *groups] if not key.startswith(hidden)]
            near = [key for key in known if key.rpartition(".")[2] == unknown.key]
            if section in keys:
                near = [
                    key for key in known if key.rpartition(".")[0] == section and "._" not in key
                ]
            hint = (
                f"Did you mean '{near[0]}'?"
                if near and not section
                else suggest(unknown.key, near or known)
            )
            raise InputError(f"There is no setting '{unknown.key}'. {hint}") from None

    @property
    def _hydra(self) -> Any:
        return GlobalHydra.instance().hydra

    def _compose(self, overrides: Sequence[str]) -> DictConfig:
        swept = any(override.is_sweep_override() for override in parse(overrides))
        mode = RunMode.MULTIRUN if swept else RunMode.RUN
        return self._hydra.compose_config(self.name, [*self.search, *overrides], mode)


class _UnknownKey(InputError):
    def __init__(self, key: str) -> None:
        super().__init__(f"There is no setting '{key}'. See the settings with --cfg job.")
        self.key = key


@contextmanager
def hydra_errors() -> Iterator[None]:
    try:
        yield
    except MissingConfigException as error:
        group, _, option = (error.missing_cfg_file or "").rpartition("/")
        for launcher, extra in _EXTRAS.items():
            if group == "hydra/launcher" and option.startswith(launcher):
                raise InputError(
                    f'That launcher is not installed: pip install ".[{extra}]"'
                ) from None
        options = error.options or []
        if group.startswith("experiment"):
            root = Path(str(resources.files(CONFIG_MODULE))) / "experiment"
            options = [f"{path.parent.name}/{path.stem}" for path in sorted(root.glob("*/*.yaml"))]
            group, _, option = (error.missing_cfg_file or "").partition("/")
        hint = suggest(option, options)
        raise InputError(f"{group} has no option '{option}'. {hint}") from None
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        if unknown := re.match(r"Could not override '([^']+)'", str(error)):
            raise _UnknownKey(unknown[1]) from None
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


def flatten(config: dict[str, Any], prefix: str = "", sections: bool = False) -> dict[str, Any]:
    """Values under dotted keys; with `sections`, the groups of values too."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        if isinstance(value, dict):
            flat |= flatten(value, f"{prefix}{key}.", sections)
        if sections or not isinstance(value, dict):
            flat[f"{prefix}{key}"] = value
    return flat
