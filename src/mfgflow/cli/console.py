"""What a command shows: progress and results, one-line failures, and no noise from libraries."""

import errno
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

from mfgflow.cli.collector import avoid_full_collections
from mfgflow.errors import MfgflowError, MfgflowWarning

log = logging.getLogger("mfgflow")


class Interrupted(BaseException):
    """SIGINT or SIGTERM. Lightning would swallow KeyboardInterrupt, and exit with 0 on SIGTERM."""

    def __init__(self, number: int) -> None:
        self.number = number
        self.advice = ""


def set_up_output() -> None:
    """Also called in a launcher's worker, where no command has run."""
    if not log.handlers:
        if isinstance(sys.stdout, io.TextIOWrapper):  # a name may not fit the terminal's encoding
            sys.stdout.reconfigure(errors="backslashreplace")
        results, problems = logging.StreamHandler(sys.stdout), logging.StreamHandler(sys.stderr)
        results.addFilter(lambda record: record.levelno == logging.INFO)
        problems.setLevel(logging.WARNING)
        log.handlers, log.propagate = [results, problems], False
        log.setLevel(logging.DEBUG)
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    warnings.showwarning = _show_warning


def _show_warning(
    message: Any, category: type[Warning], filename: str, lineno: int, *_: Any, **__: Any
) -> None:
    if issubclass(category, MfgflowWarning):
        log.warning("Warning: %s", message)
    else:
        log.warning("%s", warnings.formatwarning(message, category, filename, lineno).rstrip())


def explain(error: BaseException) -> str | None:
    """One line for a failure that the user can mend; None for a bug."""
    if isinstance(error, MfgflowError):
        return " ".join(str(error).split())
    if isinstance(error, OSError) and error.strerror and error.filename:
        return f"{error.filename}: {error.strerror}. Check the path and the free space."
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        return f"{error.strerror}. Free some space, and run the command again."
    return None


def exit_if_explained(error: BaseException) -> None:
    if (message := explain(error)) is not None:
        log.error("Error: %s", message)
        sys.exit(1)


@contextmanager
def command() -> Iterator[None]:
    """Turn mistakes and signals into a line and an exit code. Bugs keep their tracebacks."""

    def interrupt(number: int, frame: Any) -> None:
        raise Interrupted(number)

    avoid_full_collections()
    set_up_output()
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
    for name, value in metrics.items():
        log.info("  %-26s %s", name, value if isinstance(value, int) else f"{value:.3g}")
