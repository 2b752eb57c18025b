"""Whether a game has been edited since labels were solved for it, or a network trained on it.

This is how the other packages use fingerprints: they ask here, and never read one.
"""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from mfgflow.model.family import Family
from mfgflow.model.problem import Function, Problem
from mfgflow.networks import Network
from mfgflow.runs import earlier_formats, fingerprint

_VISITED_STRIDE = 15
"""Of the points in a cache entry's fingerprint, which has 16 per game, every so many are handed on
to the network's."""


class Seal:
    """Marks entries of the cache as those of a game as it is now, and recognises such entries."""

    def __init__(self, family: Family) -> None:
        self.family, self._box = family, fingerprint.read_box(family)

    def is_outdated(self) -> bool:
        """Whether the game computes something else than when the seal was made, as it does once a
        notebook has redefined one of its helpers."""
        return not fingerprint.agree(self._box, fingerprint.read_box(self.family))

    def accepts(self, entry: dict[str, Tensor]) -> bool:
        """An entry without a fingerprint was written by a release that kept none, under a key that
        only a built-in game still has."""
        return "box" not in entry or fingerprint.fits(entry, self.family, self._box)

    def on_finding(self, entry: dict[str, Tensor]) -> dict[str, Tensor]:
        """The entry, sealed, for one that holds no solutions."""
        return entry | self._marks(torch.zeros(0))

    def on_solutions(
        self, entries: Iterable[dict[str, Tensor]], problem: Problem, u: Function, mu: Function
    ) -> list[dict[str, Tensor]]:
        """The entries, sealed. They hold the problem's games in order, whose solutions are given,
        and say which of those `converged`."""
        points, sealed = fingerprint.visited_points(problem, u, mu), []
        for entry in entries:
            own, points = points.tensor_split([len(entry["converged"])])
            sealed.append(entry | self._marks(fingerprint.for_a_block(own[entry["converged"]])))
        return sealed

    def _marks(self, visited: Tensor) -> dict[str, Tensor]:
        along = fingerprint.read_along(self.family, visited)
        return {"box": self._box, "visited": visited, "along": along}


def visited_in(entry: dict[str, Tensor]) -> list[Tensor]:
    """A few points that the solutions in a cache entry visited, for `mark_as_trained`."""
    return [entry["visited"][::_VISITED_STRIDE].clone()] if "visited" in entry else []


def mark_as_trained(network: Network, family: Family, visited: Iterable[Tensor] = ()) -> None:
    """Let the network remember what the game computes now."""
    network.trained_on["fingerprint"] = fingerprint.take(family, [*visited])


def is_edited(network: Network, family: Family) -> bool:
    """Whether the network was trained on a game that computed something else than this one."""
    saved = network.trained_on.get("fingerprint")
    return isinstance(saved, dict) and not fingerprint.fits(saved, family)


def operator_fits(
    network: Network,
    family: Family,
    first_values: Callable[[Tensor], Tensor],
    test_error: float | None,
) -> bool:
    """Whether an operator of any format was trained on the game as it is now. One of format 2 is
    judged by `first_values`, its u(0) for given parameters, against its largest test error."""
    saved: object = network.trained_on.get("fingerprint")
    if saved and isinstance(saved, list):
        weights = network.trained_on.get("eta_weights")
        return earlier_formats.operator_fits(saved, family, first_values, test_error, weights)
    return not is_edited(network, family)


def watch(family: Family) -> Callable[[], bool] | None:
    """A quick test of whether a user's game has been edited in this process from now on."""
    return None if family.model.is_built_in else fingerprint.Watch(family).sees_an_edit
