"""The ways to give eta, kappa or a start on the command line, as plain numbers."""

from pathlib import Path
from typing import Any

import torch

from mfgflow.errors import InputError, suggest, warn
from mfgflow.formats.game_tables import renormalise
from mfgflow.formats.result_files import read_steady_states
from mfgflow.formats.tables import parse_number
from mfgflow.model.domain import Domain
from mfgflow.results import SteadyResults


def distribution(name: str, value: Any, domain: Domain) -> Any:
    """From a list of masses, `uniform`, masses by state, or a file of steady states. Anything odd
    is left for the library to refuse."""
    if isinstance(value, str) and value == "uniform":
        return domain.shares.kept(torch.ones(domain.d, dtype=torch.float64))
    value = _by_state_or_from_file(name, value, domain)
    parsed = [parse_number(str(mass)) for mass in value] if isinstance(value, list) else []
    numbers = [number for number in parsed if number is not None]
    if not len(numbers) == len(parsed) == domain.d:
        return value
    row, columns = [mass for mass, _ in numbers], [f"{name}_{x + 1}" for x in range(domain.d)]
    if renormalise(row, numbers, columns, "On the command line"):
        warn(f"{name} looks rounded and was rescaled to sum to 1.")
    return row


def terminal_parameters(value: Any, domain: Domain) -> Any:
    """kappa in the same forms. A `uniform` one is zero, and so favours no state."""
    if isinstance(value, str) and value == "uniform" and domain.kappa_size == domain.d:
        return [0.0] * domain.d
    is_by_state = domain.kappa_size == domain.d or isinstance(value, str)
    return _by_state_or_from_file("kappa", value, domain) if is_by_state else value


def _by_state_or_from_file(name: str, value: Any, domain: Domain) -> Any:
    if isinstance(value, dict) and value:
        named = {str(state): x for state, x in value.items()}
        for state in named.keys() - set(domain.states):
            raise InputError(
                f"{name} names '{state}', which is no state. {suggest(state, domain.states)}"
            )
        return [named.get(state, 0) for state in domain.states]
    if not isinstance(value, str) or parse_number(value) is not None:
        return value
    if not value.lower().endswith(".npz"):
        raise InputError(
            f"{name} cannot be {value!r}. Give numbers. With one for each state, it can also be "
            "uniform, {STATE:1}, or the .npz of a steady state."
        )
    arrays = read_steady_states(Path(value).expanduser())
    t, u, mu, converged = (torch.from_numpy(arrays[x]) for x in ("t", "u", "mu", "converged"))
    source = "planned" if "planned" in arrays else "solved"
    return SteadyResults(t, arrays["states"].tolist(), u, mu, converged=converged, source=source)
