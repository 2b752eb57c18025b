"""The command line: Hydra's own flags and overrides, and the spelling of `wandb agent`."""

import argparse
import os
import re
import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from importlib import metadata
from pathlib import Path

from hydra._internal.utils import get_args_parser
from hydra.core.config_loader import ConfigLoader
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException

from mfgflow.errors import InputError

_WITH_VALUES = ("cfg", "package", "config_path", "config_name", "config_dir", "info")
_SWITCHES = ("hydra_help", "resolve", "run", "multirun", "shell_completion")


def read_command_line(name: str, description: str | None) -> argparse.Namespace:
    """Hydra's arguments, in any order. `--help` needs no config, and so is answered here."""
    with admitting_lazy_help():
        parser = get_args_parser()
    parser.prog, parser.description = f"mfgflow-{name}", None
    parser._option_string_actions["-sc"].help = "Install shell completion, as in -sc install=bash"
    if "--version" in sys.argv:
        print(metadata.version("mfgflow"))
        sys.exit(0)
    arguments = parser.parse_intermixed_args([_as_override(word) for word in sys.argv[1:]])
    if arguments.help:
        print(description, parser.format_help(), sep="\n", end="")
        sys.exit(0)
    if arguments.experimental_rerun:
        raise InputError("A run saves no pickle. Repeat one with rerun=RUN.")
    actions = ("run", "multirun", "cfg", "info", "shell_completion")
    if (arguments.cfg or arguments.info) and arguments.multirun:
        arguments.multirun = False
    if len(given := [action for action in actions if getattr(arguments, action)]) > 1:
        raise InputError(f"--{given[0]} and --{given[1]} exclude each other. Give one.")
    if (arguments.resolve or arguments.package) and not arguments.cfg:
        raise InputError("--resolve and --package go with --cfg. Add --cfg job.")
    for flag in ("config_dir", "config_path"):
        if (folder := getattr(arguments, flag)) and not folder.startswith("pkg://"):
            if not os.path.isdir(folder):
                option = flag.replace("_", "-")
                raise InputError(f"There is no folder {folder} for --{option}. Check the path.")
            # Hydra would take a relative path from our source file, which users do not know.
            setattr(arguments, flag, os.path.abspath(folder))
    return arguments


def admitting_lazy_help() -> AbstractContextManager[object]:
    """Since Python 3.14, argparse refuses the object that Hydra 1.3 gives as a flag's help."""
    if not hasattr(argparse.ArgumentParser, "_check_help"):
        return nullcontext()
    from unittest.mock import patch

    return patch.object(argparse.ArgumentParser, "_check_help")


def flags_of(arguments: argparse.Namespace) -> list[str]:
    """The flags as Hydra reads them."""
    values = {f"--{name.replace('_', '-')}": getattr(arguments, name) for name in _WITH_VALUES}
    switches = [f"--{name.replace('_', '-')}" for name in _SWITCHES if getattr(arguments, name)]
    return [*switches, *(f"{flag}={value}" for flag, value in values.items() if value)]


def _as_override(word: str) -> str:
    """`--optimizer.lr=0.01`, as `wandb agent` passes it, with Python's None for null."""
    key, equals, value = word.removeprefix("--").partition("=")
    if not (word.startswith("--") and equals) or key.replace("-", "_") in _WITH_VALUES:
        return word
    return word if "-" in key else f"{key}={'null' if value == 'None' else value}"


def parse(overrides: Sequence[str], loader: ConfigLoader | None = None) -> list[Override]:
    """`loader` lets a glob see its group's options."""
    parsed = []
    for text in overrides:
        try:
            parsed += OverridesParser.create(loader).parse_overrides([text])
        except HydraException as error:
            if "=" not in text:
                raise InputError(
                    f"Cannot read '{text}'. Write key=value, without spaces."
                ) from None
            if reason := re.search(r"while evaluating '.*': (.*)", str(error)):
                raise InputError(f"Cannot read '{text}': {reason[1]}") from None
            raise InputError(
                f"Cannot read '{text}'. Close any brackets, and quote a path that has =, (, a "
                f"comma or accents like this: {quoted(text)}"
            ) from None
    return parsed


def quoted(text: str) -> str:
    key, _, value = text.partition("=")
    return f"'{key}=\"{value}\"'"


def path_override(key: str, path: str | Path) -> str:
    """`key=path`, in Hydra's quotes if the path needs them."""
    if re.fullmatch(r"[A-Za-z/.][\w/.-]*", str(path), re.ASCII):
        return f"{key}={path}"
    escaped = str(path).replace('"', '\\"')
    return f'{key}="{escaped}"'
