"""What a command shows: progress and results, one-line failures, and no noise from libraries."""

import atexit
import gc
import io
import logging
import os
import shlex
import signal
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mfgflow.errors import Interrupted, MfgflowWarning, explain
from mfgflow.progress import display
from mfgflow.verdict import verdict

log = logging.getLogger("mfgflow")


class _OwnLines(logging.StreamHandler):
    """A message never shares its line with the progress."""

    def emit(self, record: logging.LogRecord) -> None:
        with display.paused():
            super().emit(record)


def set_up() -> None:
    """Also called in a launcher's worker, where no command has run."""
    # A full garbage collection walks all the objects of PyTorch and Lightning, which live until
    # the process ends. It would run again and again during the imports, and at the exit.
    gc.set_threshold(*gc.get_threshold()[:2], 1000)
    atexit.unregister(gc.freeze)
    atexit.register(gc.freeze)
    if not log.handlers:
        if isinstance(sys.stdout, io.TextIOWrapper):  # a name may not fit the terminal's encoding
            sys.stdout.reconfigure(errors="backslashreplace")
        results, problems = _OwnLines(sys.stdout), _OwnLines(sys.stderr)
        results.addFilter(lambda record: record.levelno == logging.INFO)
        problems.setLevel(logging.WARNING)
        log.handlers, log.propagate = [results, problems], False
        log.setLevel(logging.DEBUG)
    for name in ("matplotlib", "optuna.storages._in_memory"):
        logging.getLogger(name).setLevel(logging.ERROR)
    warnings.showwarning = _show_warning


def _show_warning(
    message: Any, category: type[Warning], filename: str, lineno: int, *_: Any, **__: Any
) -> None:
    if issubclass(category, MfgflowWarning):
        log.warning("Warning: %s", message)
    elif f"{os.sep}lightning{os.sep}" in filename:
        log.warning("Warning from Lightning: %s", message)
    else:
        log.warning("%s", warnings.formatwarning(message, category, filename, lineno).rstrip())


def exit_if_explained(error: BaseException) -> None:
    if (message := explain(error)) is not None:
        log.error("Error: %s", message)
        sys.exit(1)


@contextmanager
def command() -> Iterator[None]:
    """Turn mistakes and signals into a line and an exit code. Bugs keep their tracebacks."""

    def interrupt(number: int, frame: Any) -> None:
        raise Interrupted(number)

    set_up()
    previous = {
        number: signal.signal(number, interrupt) for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield
    except Interrupted as interruption:
        log.error("%s", f"Interrupted. {interruption.advice}".strip())
        sys.exit(128 + interruption.number)
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except Exception as error:
        exit_if_explained(error)
        raise
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def show_how_to_sync(folder: Path, below: str) -> None:
    pattern = f"{below}/offline-run-*"
    if any(folder.glob(pattern)):
        log.info(
            "W&B logged offline; to upload: wandb sync %s/%s", shlex.quote(str(folder)), pattern
        )


def show_metrics(metrics: Mapping[str, float]) -> None:
    """Those of a tested operator, and what they come to."""
    for name, value in metrics.items():
        log.info("  %-26s %s", name, value if isinstance(value, int) else f"{value:.3g}")
    log.info("%s", "\n".join(verdict(metrics)))
