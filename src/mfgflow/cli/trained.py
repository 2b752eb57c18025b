"""What mfgflow-predict and mfgflow-evaluate share: opening the operator that was named."""

from typing import Any

from mfgflow.cli.building import locate
from mfgflow.errors import InputError
from mfgflow.operator import Operator, load


def open_operator(config: dict[str, Any]) -> Operator:
    if config["run"] is None:
        raise InputError("Name a run folder, as in run=outputs/my_run.")
    parts = [
        None if config[key] is None else locate(config[key]) for key in ("game", "terminal_cost")
    ]
    return load(str(config["run"]), parts[0], parts[1], config["device"])
