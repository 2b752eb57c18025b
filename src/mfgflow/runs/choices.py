"""The record of what a run has settled: a value and a reason for each setting that can be auto."""

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, fields
from typing import Any


@dataclass(frozen=True)
class Choice:
    value: Any
    reason: str
    automatic: bool = True
    """Whether it was left to mfgflow. A resumed run keeps such a choice, whatever the rule says."""

    def __post_init__(self) -> None:
        """The value becomes what JSON gives back, also where it is a number of NumPy."""
        plain = json.loads(json.dumps(self.value, default=_plain))
        object.__setattr__(self, "value", plain)

    @classmethod
    def given(cls, value: Any) -> "Choice":
        return cls(value, "it was given", automatic=False)


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else repr(value)


def _of(setting: str) -> Any:
    return field(metadata={"setting": setting})


@dataclass(frozen=True, kw_only=True)
class Choices:
    """A choice is None where the run has no such setting. What depends on the machine and not on
    the results, such as the device and the workers, is not among them."""

    target: Choice = _of("target")
    network: Choice = _of("network")
    depth: Choice | None = _of("network.depth")
    label_times: Choice | None = _of("network.times")
    basis_tolerance: Choice | None = _of("basis tolerance")
    adaptive: Choice = _of("data.adaptive")
    n_samples: Choice = _of("data.n_samples")
    batch_size: Choice = _of("data.batch_size")
    labels: Choice = _of("data.labels")
    iterations: Choice | None = _of("optimizer.finish.iterations")

    def by_setting(self) -> dict[str, Choice]:
        """Under the names that a user knows."""
        return {SETTINGS[name]: choice for name, choice in self._made()}

    def plain(self) -> dict[str, dict[str, Any]]:
        """As `run.json` and the loggers hold them."""
        return {name: asdict(choice) for name, choice in self._made()}

    def lines(self) -> list[str]:
        """One for each automatic choice, to be printed."""
        chosen = ((name, x) for name, x in self.by_setting().items() if x.automatic)
        return [f"  {name} = {x.value}, since {x.reason}" for name, x in chosen]

    def _made(self) -> Iterator[tuple[str, Choice]]:
        return ((name, x) for name in SETTINGS if (x := getattr(self, name)) is not None)


SETTINGS = {x.name: x.metadata["setting"] for x in fields(Choices)}
"""The name that a user knows, for each field of `Choices`."""
Kept = dict[str, Choice]
"""The choices that a run takes over from an earlier one, by their fields in `Choices`."""
