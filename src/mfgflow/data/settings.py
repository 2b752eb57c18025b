"""The `data` config group."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mfgflow.errors import (
    InputError,
    call,
    require_choice,
    require_count,
    require_flag,
    require_number,
)

MAX_GAMES = 100_000_000


@dataclass(kw_only=True)
class DataSettings:
    """See conf/data/default.yaml for what each setting does."""

    n_samples: int = 2000
    held_out: float = 0.2
    n_test: int | None = None
    batch_size: int = 64
    labels: str = "auto"
    points: int = 8
    times: int = 101
    edge_share: float = 0.2
    seed: int = 0
    max_unconverged: float = 0.05
    check_uniqueness: bool = True
    cache_dir: str | None = None

    def __post_init__(self) -> None:
        require_count("n_samples", self.n_samples, high=MAX_GAMES)
        require_number("held_out", self.held_out, above=0, below=1)
        if self.n_validation < 1 or self.n_train < 2:
            raise InputError(
                f"n_samples={self.n_samples} with held_out={self.held_out} leaves {self.n_train} "
                f"games to train on and {self.n_validation} to validate on. Raise data.n_samples."
            )
        if self.n_test is not None:
            require_count("n_test", self.n_test, high=MAX_GAMES)
        require_count("batch_size", self.batch_size)
        require_choice("labels", self.labels, ("auto", "point", "trajectory"))
        require_count("points", self.points, high=100_000)
        require_count("times", self.times, 2, 100_000)
        require_number("edge_share", self.edge_share, at_least=0, at_most=1)
        require_count("seed", self.seed, 0, 2**32 - 1)
        require_number("max_unconverged", self.max_unconverged, at_least=0, below=1)
        require_flag("check_uniqueness", self.check_uniqueness)

    @classmethod
    def of(cls, settings: Mapping[str, Any], default_games: int) -> "DataSettings":
        """Settings as a user gives them, where `n_samples` may be auto or left out."""
        if settings.get("n_samples") in (None, "auto"):
            settings = {**settings, "n_samples": default_games}
        return call(cls, **settings)

    @property
    def n_validation(self) -> int:
        return round(self.n_samples * self.held_out)

    @property
    def n_train(self) -> int:
        return self.n_samples - self.n_validation

    def count(self, split: str) -> int:
        """The games of a stream."""
        test = self.n_test or self.n_validation
        counts = {"train": self.n_train, "validation": self.n_validation, "test": test}
        return {**counts, "edge": min(test, 256)}[split]
