"""What makes a run what it is, and must stay the same while it is continued."""

from dataclasses import dataclass
from typing import Any

from mfgflow.formats.whole import digest
from mfgflow.model.family import Family
from mfgflow.runs import earlier_formats, fingerprint
from mfgflow.runs.choices import Choices
from mfgflow.runs.description import describe
from mfgflow.runs.recipe import Recipe, changed_part
from mfgflow.runs.stored_choices import recorded_values


@dataclass
class Identity:
    """It is made before the network is touched, since it reads the network's first weights."""

    settings: str
    """The key of the run's settings."""
    family: Family
    recipe: Recipe
    choices: Choices
    """They tell auto apart from the values that share its key."""

    def __post_init__(self) -> None:
        self._keys = {"settings": self.settings, "game": digest(describe(self.family))[:16]}
        self._recipe_fingerprint = self.recipe.fingerprint()

    def record(self, has_labels: bool = False) -> dict[str, Any]:
        """What `run.json` holds. The game's fingerprint is there once the run has its labels."""
        return {
            **self._keys,
            "choices": self.choices.plain(),
            "recipe": self._recipe_fingerprint,
            "fingerprint": self.recipe.network.trained_on["fingerprint"] if has_labels else None,
        }

    def misses_edits(self, record: dict[str, Any]) -> bool:
        """Whether the record is too old to show every edit of the game."""
        return not record.get("fingerprint") and not self.family.model.is_built_in

    def difference(self, record: dict[str, Any]) -> str | None:
        """In what the recorded run differs from this one, if it does."""
        if record.get("settings") != self.settings:
            return "settings"
        ours = {name: choice.value for name, choice in self.choices.by_setting().items()}
        for name, value in recorded_values(record).items():
            if ours.get(name) != value:
                return f"{name}, which is {value} there"
        if record["format_version"] == 1:
            return earlier_formats.run_difference(record, self.family, self.recipe)
        if record.get("game") != self._keys["game"]:
            return "game"
        if record.get("fingerprint") and not fingerprint.fits(record["fingerprint"], self.family):
            return "game, which computes something else now"
        if part := changed_part(record["recipe"], self._recipe_fingerprint):
            return f"code (see the {part})"
        return None
