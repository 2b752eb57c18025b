"""Where a run's curves and results go, beside its own folder."""

import os
import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from mfgflow.errors import require_choice, require_number, warn
from mfgflow.files.run_folder import RunFolder


class Tracker:
    """`logger=csv`: every run folder has history.csv and metrics.json, and nothing goes further."""

    def start(self, folder: RunFolder, config: dict[str, Any], name: str, group: str) -> None:
        """Begin one attempt at a run. `name` and `group` apply unless the user chose others."""

    def log_epoch(self, row: dict[str, float]) -> None:
        """One row of the history."""

    def log_results(self, folder: RunFolder, metrics: dict[str, float]) -> None:
        """The metrics, and the figures and the operator that the folder now holds."""

    def finish(self, failed: bool) -> None:
        """End the attempt."""


class WandbTracker(Tracker):
    """One W&B run for each attempt. No failure of W&B stops the training."""

    def __init__(
        self,
        project: str = "mfgflow",
        entity: str | None = None,
        group: str | None = None,
        name: str | None = None,
        tags: Sequence[str] = (),
        mode: str = "auto",
        timeout: float = 20,
    ) -> None:
        require_choice("mode", mode, ("auto", "online", "offline", "disabled"))
        require_number("timeout", timeout, above=0)
        self.options = {"project": str(project), "entity": entity, "tags": list(map(str, tags))}
        self.group, self.name, self.mode, self.timeout = group, name, mode, timeout
        self.run: Any = None

    def start(self, folder: RunFolder, config: dict[str, Any], name: str, group: str) -> None:
        os.environ.setdefault("WANDB_SILENT", "true")
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        names = {"name": str(self.name or name), "group": str(self.group or group)}
        options = {**self.options, **names, "config": config, "dir": folder.path}
        with self._guarded():
            mode = os.environ.get("WANDB_MODE", "online") if self.mode == "auto" else self.mode
            try:
                self._open(options, "offline" if mode == "online" and not self._has_key() else mode)
            except Exception as error:
                warn(f"W&B cannot be reached ({type(error).__name__}); logging offline.")
                self._open(options, "offline")
            self.run.define_metric("epoch", hidden=True)
            for curves in ("train/*", "val/*", "lr"):
                self.run.define_metric(curves, step_metric="epoch")

    def log_epoch(self, row: dict[str, float]) -> None:
        if self.run is not None:
            with self._guarded():
                self.run.log(dict(row), step=int(row["epoch"]))

    def log_results(self, folder: RunFolder, metrics: dict[str, float]) -> None:
        if self.run is None:
            return
        import wandb

        with self._guarded():
            figures = sorted(folder.figures.glob("*.png"))
            self.run.log({f"figures/{path.stem}": wandb.Image(str(path)) for path in figures})
            self.run.summary.update(metrics)
            artifact = wandb.Artifact(f"operator-{self.run.id}", type="operator")
            artifact.add_dir(str(folder.operator))
            self.run.log_artifact(artifact)

    def finish(self, failed: bool) -> None:
        if self.run is None:
            return
        with self._guarded():
            self.run.finish(exit_code=int(failed))
        self.run = None

    def _has_key(self) -> bool:
        import wandb

        return wandb.login(prompt=False, verify=False)

    def _open(self, options: dict[str, Any], mode: Any) -> None:
        import wandb

        settings = wandb.Settings(
            silent=True,
            console="off",
            symlink=False,
            init_timeout=self.timeout if mode == "online" else 120,
            finish_timeout=6 * self.timeout,
        )
        # A new id each time: offline, an old one would start again at step 0.
        attempt = secrets.token_hex(4)
        self.run = wandb.init(
            **options, id=attempt, mode=mode, reinit="create_new", settings=settings
        )

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            warn(f"W&B failed ({error}); the run folder still gets all results.")
            self.run = None
