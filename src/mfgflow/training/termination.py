"""SIGTERM during training, which waits until the epoch is saved.

Lightning's own handler stops at once, and under DDP it talks to the other ranks from within the
signal, which can hang. So it is replaced for as long as a run trains and tests.
"""

import signal
import threading
from typing import Any

import lightning


class Termination:
    def __init__(self) -> None:
        self._outer: Any = None
        """The handler that was there before Lightning's."""
        self._is_pending = False

    def note_handler(self) -> None:
        self._outer = signal.getsignal(signal.SIGTERM)

    def hold_back(self) -> None:
        """From now on a first SIGTERM is only noted."""
        self._handle_with(self._note)

    def let_through(self) -> None:
        self._handle_with(self._stop)

    def is_agreed(self, trainer: lightning.Trainer) -> bool:
        """Whether any rank has one pending. All ranks must ask at the same point."""
        return trainer.strategy.reduce_boolean_decision(self._is_pending, all=False)

    def carry_out(self, trainer: lightning.Trainer) -> None:
        self._is_pending = False
        trainer.strategy.barrier()
        if not trainer.is_global_zero:  # Lightning would kill the first rank for another's failure.
            raise SystemExit(0)
        self._stop(signal.SIGTERM, None)

    def _note(self, number: int, frame: Any) -> None:
        if self._is_pending and not self._is_under_submitit:
            self._stop(number, frame)
        self._is_pending = True

    def _stop(self, number: int, frame: Any) -> None:
        if callable(self._outer):
            self._outer(number, frame)
        if not self._is_under_submitit:
            raise SystemExit(128 + number)

    @property
    def _is_under_submitit(self) -> bool:
        """Slurm sends SIGTERM before the signal on which submitit queues a pre-empted job again,
        so such a job must outlive it."""
        return getattr(self._outer, "__module__", "").startswith("submitit.")

    def _handle_with(self, handler: Any) -> None:
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)
