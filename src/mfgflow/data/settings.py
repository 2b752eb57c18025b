"""The `data` config group."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import torch

from mfgflow.errors import (
    InputError,
    abridge,
    call,
    require_choice,
    require_count,
    require_flag,
    require_number,
)
from mfgflow.games.grid import grid_of
from mfgflow.model.family import Family
from mfgflow.networks import Network
from mfgflow.runs.choices import Choice
from mfgflow.targets import VALUE

MAX_GAMES = 100_000_000
_SMOOTHNESS = 0.075
"""The default length of a drawn function, as a share of the grid's longest axis."""


@dataclass(kw_only=True)
class DrawSettings:
    """How games are drawn and where they are kept: the settings that no network has a say in."""

    seed: int = 0
    edge_share: float = 0.2
    eta_weights: Sequence[float] | None = None
    smoothness: float | None = None
    cache_dir: str | None = None

    def __post_init__(self) -> None:
        require_count("seed", self.seed, 0, 2**32 - 1)
        require_number("edge_share", self.edge_share, at_least=0, at_most=1)
        if self.eta_weights is not None:
            self.eta_weights = _checked_weights(self.eta_weights)
        if self.smoothness is not None:
            require_number("smoothness", self.smoothness, at_least=0)

    @staticmethod
    def among(settings: Mapping[str, Any], family: Family) -> "DrawSettings":
        """Those of the `data` group as a user gives it."""
        given = _filled(settings, family.model.plain.data_defaults)
        made = DrawSettings(
            **{x.name: given[x.name] for x in fields(DrawSettings) if x.name in given}
        )
        made._require_fit(family)
        return made

    def field_length(self, family: Family) -> float:
        """The length over which the functions of a game on a grid vary; zero if none are drawn."""
        if (grid := grid_of(family.model.plain)) is None or self.smoothness is not None:
            return self.smoothness or 0.0
        return _SMOOTHNESS * max(high - low for low, high in zip(grid.low, grid.high, strict=True))

    @property
    def uneven_weights(self) -> list[float] | None:
        """`eta_weights`, unless eta is uniform on the simplex."""
        return None if not self.eta_weights or set(self.eta_weights) == {1} else [*self.eta_weights]

    def _require_fit(self, family: Family) -> None:
        if self.eta_weights is not None:
            if len(self.eta_weights) != family.domain.d:
                states = abridge(family.domain.states)
                raise InputError(f"eta_weights needs one weight for each state: {states}.")
            shares = family.domain.shares
            if not shares.totals(torch.tensor(self.eta_weights)).all():
                raise InputError(
                    "eta_weights leaves a population empty. Give each a weight above 0."
                )
        grid = grid_of(family.model.plain)
        if self.smoothness and grid is None:
            raise InputError("smoothness needs a game with a grid. Leave it out.")
        if self.smoothness and grid is not None and self.smoothness < min(grid.spacing) / 4:
            raise InputError(
                f"smoothness lies far below the grid's spacing of {min(grid.spacing):.3g}. Raise "
                "it, or set it to 0 to draw each state by itself."
            )


@dataclass(kw_only=True)
class DataSettings(DrawSettings):
    """See conf/data/default.yaml for what each setting does."""

    n_samples: int = 2000
    held_out: float = 0.2
    n_test: int | None = None
    n_corners: int | None = None
    batch_size: int = 64
    labels: str = "auto"
    points: int = 8
    times: int = 101
    adaptive: float = 0.0
    start_times: int = 33
    max_unconverged: float = 0.05
    check_uniqueness: bool = True
    workers: int | str = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("n_samples", self.n_samples, high=MAX_GAMES)
        require_number("held_out", self.held_out, above=0, below=1)
        if self.n_validation < 1 or self.n_train < 2:
            raise InputError(
                f"n_samples={self.n_samples} with held_out={self.held_out} leaves {self.n_train} "
                f"games to train on and {self.n_validation} to validate on. Raise data.n_samples."
            )
        if self.n_test is not None:
            require_count("n_test", self.n_test, high=MAX_GAMES)
        if self.n_corners is not None:
            require_count("n_corners", self.n_corners, high=MAX_GAMES)
        require_count("start_times", self.start_times, 3, 257)
        require_count("batch_size", self.batch_size)
        require_choice("labels", self.labels, ("auto", "point", "trajectory"))
        require_count("points", self.points, high=100_000)
        require_count("times", self.times, 2, 100_000)
        require_number("adaptive", self.adaptive, at_least=0, below=1)
        if self.adaptive and not 1 <= self.n_adaptive <= self.n_train - 2:
            raise InputError(
                f"adaptive={self.adaptive} draws {self.n_adaptive} of the {self.n_train} training "
                "games. It needs one, and must leave two to start from. Raise data.n_samples."
            )
        require_number("max_unconverged", self.max_unconverged, at_least=0, below=1)
        require_flag("check_uniqueness", self.check_uniqueness)
        if self.workers not in ("auto", -1):
            require_count("workers, unless it is auto or -1,", self.workers, high=100_000)

    @classmethod
    def of(
        cls, settings: Mapping[str, Any], family: Family, network: Network | None = None
    ) -> "DataSettings":
        """Settings as a user gives them, where `n_samples` may be auto or left out."""
        target = VALUE if network is None else network.target
        sizes = {name: choice.value for name, choice in default_sizes(family, network).items()}
        defaults = {"adaptive": 0.0, **family.model.plain.data_defaults, **sizes}
        if "num_workers" in settings:
            raise InputError(
                "there is no setting 'num_workers', since the labels are held in memory. "
                "data.workers sets the processes that solve them."
            )
        made: DataSettings = call(cls, **_filled(settings, defaults))
        made._require_fit(family)
        target.require_covered_by(made.uneven_weights)
        return made

    @property
    def n_validation(self) -> int:
        return round(self.n_samples * self.held_out)

    @property
    def n_train(self) -> int:
        return self.n_samples - self.n_validation

    @property
    def n_adaptive(self) -> int:
        return round(self.adaptive * self.n_train)

    def count(self, stream: str) -> int:
        """The games of a stream. Those of `train` are the ones that training starts from."""
        test = self.n_test or self.n_validation
        counts = {"train": self.n_train - self.n_adaptive, "validation": self.n_validation}
        extremes = dict.fromkeys(("edge", "face"), self.n_corners or min(test, 256))
        return {**counts, "test": test, **extremes}[stream]


def is_left_open(settings: Mapping[str, Any], name: str) -> bool:
    value = settings.get(name)
    return value is None or (isinstance(value, str) and value == "auto")


def default_sizes(family: Family, network: Network | None) -> dict[str, Choice]:
    """`n_samples` and `batch_size` where they are left open."""
    values = {"n_samples": DataSettings.n_samples, "batch_size": DataSettings.batch_size}
    if network is not None:
        values = {"n_samples": network.default_games(), "batch_size": network.default_batch}
    of_game = family.model.plain.data_defaults
    sizes = {
        name: Choice(of_game[name], "the game's data_defaults say so")
        if name in of_game
        else Choice(value, "so many suit the network on this family")
        for name, value in values.items()
    }
    most = None if network is None else network.target.most_games
    if most is not None and sizes["n_samples"].value > most:
        sizes["n_samples"] = Choice(most, "each game is solved from every start time")
    return sizes


def _filled(settings: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    return {**settings, **{k: x for k, x in defaults.items() if is_left_open(settings, k)}}


def _checked_weights(weights: Any) -> list[float]:
    weights = weights.tolist() if hasattr(weights, "tolist") else weights
    if not isinstance(weights, Sequence) or isinstance(weights, str):
        raise InputError(f"eta_weights must be a list such as [50,1,0], not {weights!r}.")
    for weight in weights:
        require_number("Each of eta_weights", weight, at_least=0)
    if not any(weights):
        raise InputError("eta_weights leaves every state empty. Give one a weight above 0.")
    return [float(weight) for weight in weights]
