"""Locks that the system frees when their process ends, on the file systems that have them."""

import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from filelock import FileLock


def has_locks(folder: Path) -> bool:
    """Whether a new file in the folder can be locked.

    filelock cannot tell. By the error and its own version it raises, waits for ever, or falls back
    on a marker file, which a killed process leaves behind.
    """
    if sys.platform != "win32":
        import fcntl

        with tempfile.TemporaryFile(dir=folder) as probe:
            try:
                fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError:
                return False
    return True


def hold(path: Path, timeout: float = -1) -> ExitStack:
    """Lock the file, if it can be locked, until the result is closed. Raises filelock's `Timeout`
    if another process holds it for so many seconds."""
    held = ExitStack()
    if has_locks(path.parent):
        # A generator that holds a lock may be closed in any thread.
        held.enter_context(FileLock(path, timeout=timeout, thread_local=False))
    return held
