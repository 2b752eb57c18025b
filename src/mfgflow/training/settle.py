"""Settling a run: `settle` makes every choice that was left at auto, each by one rule below it."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from mfgflow.data import adaptive as adaptive_rounds
from mfgflow.data.labels import Labeller
from mfgflow.data.pilot import Pilot
from mfgflow.data.settings import DataSettings, default_sizes, is_left_open
from mfgflow.errors import naming, require_choice, require_count, require_number
from mfgflow.model import task as usual
from mfgflow.model.domain import Domain
from mfgflow.model.task import Task
from mfgflow.networks import Basis, GraphNetwork, Network, best_for
from mfgflow.networks.choice import REASONS
from mfgflow.networks.description import name_of
from mfgflow.networks.own import NetworkLike, build_network
from mfgflow.runs.choices import Choice, Choices, Kept
from mfgflow.targets import TARGETS, VALUE, VALUE_AND_FLOW
from mfgflow.training.recipe import Finish
from mfgflow.training.request import Request

_ADAPTIVE_SHARE, _FEWEST_ADAPTIVE = 0.3, 1000
"""The share of adaptive games wherever those help, which takes so many games in all."""
_STIFF, _DIGITS, _MOST_TIMES = 1000.0, 18.0, 1025
"""From this stiffness on, a boundary layer needs the root of `_DIGITS` times it in points."""
_ITERATIONS, _MORE_ITERATIONS = 16, 40


class Settled(NamedTuple):
    """The record, and the three objects that follow from it."""

    choices: Choices
    network: Network
    data: DataSettings
    finish: Finish | None


def settle(request: Request, pilot: Pilot, kept: Kept) -> Settled:
    """What the user gave holds. Next come the choices that are `kept` from a resumed run or from
    the weights of `init`, and the rules decide the rest."""
    family = request.family
    with naming("network"):
        target = _target(request.target, request.network, pilot, kept)
    with naming("data"):
        adaptive = _adaptive(request, pilot, target.value, kept)
    with naming("network"):
        sizes = _basis_sizes(pilot, adaptive.value, kept)
        network = build_network(request.network, _task(family.domain, target.value, sizes, kept))
    # Only the built network shows whether it has a time basis, since any function may build it.
    if adaptive.automatic and not isinstance(network, Basis):
        adaptive = Choice(0.0, "the network has no time basis")
    with naming("data"):
        counts = _counts(request, network, kept) | {"adaptive": adaptive}
        values = {name: choice.value for name, choice in counts.items()}
        data = DataSettings.of({**request.data, **values}, family, network)
    if data.adaptive:
        adaptive_rounds.require_suited(network)
    finish, iterations = request.finish, None
    if finish is not None:
        iterations = _iterations(finish, family.domain, data.adaptive, kept)
        finish = replace(finish, iterations=iterations.value)
    takes_sizes = isinstance(network, Basis) and network is not request.network
    choices = Choices(
        target=target,
        network=_kind(request.network, network, kept),
        depth=_as_built(network, "depth", sizes["depth"], takes_sizes),
        label_times=_as_built(network, "times", sizes["label_times"], takes_sizes),
        basis_tolerance=sizes["basis_tolerance"] if takes_sizes else None,
        **counts,
        labels=_labels(data, network),
        iterations=iterations,
    )
    return Settled(choices, network, data, finish)


def network_for(network: NetworkLike, target: str, pilot: Pilot, adaptive: float) -> Network:
    """A network by the same rules, for a `FlowMapModule` under a Trainer of the user's own."""
    name, sizes = _target(target, network, pilot, {}).value, _basis_sizes(pilot, adaptive, {})
    return build_network(network, _task(pilot.family.domain, name, sizes, {}))


def require_target(network: "NetworkLike | None", target: str) -> None:
    """Refuse an unknown target, and one that a network which is built already does not learn."""
    require_choice("target", target, ("auto", *TARGETS))
    if isinstance(network, Network) and target != "auto":
        build_network(network, network.domain.learning(target))


def finish_for(finish: Finish, domain: Domain, adaptive: float) -> Finish:
    """The iterations of the second-order phase by the same rule, as for `network_for`."""
    return replace(finish, iterations=_iterations(finish, domain, adaptive, {}).value)


def _target(asked: str, network: NetworkLike, pilot: Pilot, kept: Kept) -> Choice:
    if asked != "auto":
        return Choice.given(asked)
    if isinstance(network, Network):
        return Choice(network.target.name, "the network was built for it", automatic=False)
    if "target" in kept:
        return kept["target"]
    if pilot.has_mixed_games():
        reason = "sampled games have mixed equilibria, whose mu does not follow from u"
        return Choice(VALUE_AND_FLOW.name, reason)
    return Choice(VALUE.name, "mu follows from u in the sampled games")


def _adaptive(request: Request, pilot: Pilot, target: str, kept: Kept) -> Choice:
    """Adaptive games help where u is smooth, but has large derivatives near a face of the box, as
    it has where a tiny mass grows."""
    family, defaults = request.family, request.family.model.plain.data_defaults
    if not is_left_open(request.data, "adaptive"):
        require_number("adaptive", request.data["adaptive"], at_least=0, below=1)
        return Choice.given(request.data["adaptive"])
    if share := defaults.get("adaptive"):
        require_number("adaptive", share, at_least=0, below=1)
        return Choice(share, "the game's data_defaults say so", automatic=False)
    if "adaptive" in kept:
        return kept["adaptive"]
    source = defaults if is_left_open(request.data, "n_samples") else request.data
    require_count("n_samples", games := source.get("n_samples", DataSettings.n_samples))
    objections = {
        "the game has no growing states": not family.domain.growing,
        "the run has no second-order phase": not (request.finish and request.finish.share),
        "data.eta_weights keep eta away from the faces": pilot.settings.uneven_weights,
        f"fewer than {_FEWEST_ADAPTIVE:,} games are better drawn evenly": games < _FEWEST_ADAPTIVE,
        "a planner's labels are expensive near the faces": family.domain.planner,
        "the master field's labels are expensive near the faces": TARGETS[target].is_field,
        "u has kinks under a bang-bang control": family.model.traits.bang_bang,
    }
    if objection := next((reason for reason, holds in objections.items() if holds), None):
        return Choice(0.0, objection)
    return Choice(_ADAPTIVE_SHARE, "u changes fast where the mass of a growing state is tiny")


def _has_large_derivatives(domain: Domain, adaptive: float) -> tuple[bool, str]:
    """Whether u has large derivatives in the parameters at the training games, and why."""
    if adaptive > 0:
        return True, "adaptive games lie where u changes fast"
    # Where a tiny mass can grow, each of those few players is the cause of a large cost.
    if domain.planner and domain.growing:
        return True, "a planner's u changes fast where a tiny mass can grow"
    return False, "no games are drawn adaptively, so the smaller default will do"


def _basis_sizes(pilot: Pilot, adaptive: float, kept: Kept) -> dict[str, Choice]:
    """The fields of `Task` that a network with a time basis takes as its defaults."""
    is_large, reason = _has_large_derivatives(pilot.family.domain, adaptive)
    tolerance = usual.FINE_BASIS_TOLERANCE if is_large else usual.BASIS_TOLERANCE
    return {
        "depth": kept.get("depth") or Choice(usual.DEEPER if is_large else usual.DEPTH, reason),
        "label_times": kept.get("label_times") or _label_times(pilot.stiffness),
        "basis_tolerance": kept.get("basis_tolerance") or Choice(tolerance, reason),
    }


def _label_times(stiffness: float) -> Choice:
    if not stiffness > _STIFF:
        return Choice(usual.LABEL_TIMES, "the rates are too slow for thin boundary layers")
    # In steps of 32, so that a similar family gets the same.
    times = min(_MOST_TIMES, 1 + 32 * math.ceil(math.sqrt(_DIGITS * stiffness) / 32))
    return Choice(times, f"T times the rates is {stiffness:,.0f}, so u has thin boundary layers")


def _task(task: Task, target: str, sizes: Mapping[str, Choice], kept: Kept) -> Task:
    """What the network is built from. `best_for` has the rule for its kind, which a kept kind
    overrules."""
    task = replace(task.learning(target), **{name: x.value for name, x in sizes.items()})
    if "network" not in kept:
        return task
    on_graph = kept["network"].value == GraphNetwork.kind
    return replace(task, on_graph=on_graph, on_grid=on_graph and task.on_grid)


def _kind(asked: Any, network: Network, kept: Kept) -> Choice:
    while isinstance(asked, partial):
        asked = asked.func
    if asked not in ("auto", best_for):
        return Choice.given(name_of(network))
    return Choice(
        network.kind, kept["network"].reason if "network" in kept else REASONS[network.kind]
    )


def _as_built(network: Network, argument: str, offered: Choice, takes_sizes: bool) -> Choice | None:
    """The network may lack the argument, or have a value of its own in place of the offered one."""
    if argument not in network.arguments:
        return None
    if takes_sizes and argument in network.from_task:
        return offered
    return Choice(network.arguments[argument], "the network has it", automatic=False)


def _counts(request: Request, network: Network, kept: Kept) -> dict[str, Choice]:
    """`n_samples` and `batch_size`."""
    return {
        name: kept.get(name, default)
        if is_left_open(request.data, name)
        else Choice.given(request.data[name])
        for name, default in default_sizes(request.family, network).items()
    }


def _labels(data: DataSettings, network: Network) -> Choice:
    labeller = Labeller(network.domain, data, network.label_times())
    if data.labels != "auto":
        return Choice.given(data.labels)
    if labeller.points is None:
        return Choice("trajectory", "the network needs u at times of its own")
    return Choice("point", "the network takes t as an input")


def _iterations(finish: Finish, domain: Domain, adaptive: float, kept: Kept) -> Choice:
    if finish.iterations != "auto":
        return Choice.given(finish.iterations)
    is_large, reason = _has_large_derivatives(domain, adaptive)
    return kept.get("iterations") or Choice(_MORE_ITERATIONS if is_large else _ITERATIONS, reason)
