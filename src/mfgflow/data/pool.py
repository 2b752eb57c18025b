"""Calls in other processes: on this machine, or on the Dask cluster of joblib's backend.

`joblib.Parallel` is not used. It submits tasks from callbacks, whose errors reach no caller, and
under Dask it waits for ever for a task that the cluster has given up. Here the caller's own thread
submits each task and reads each future, so every failure ends as a `WorkersFailed`.
"""

import inspect
import os
import pickle
import platform
import queue
import traceback
import warnings
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache, lru_cache
from itertools import islice
from typing import Any, TypeVar

import cloudpickle  # type: ignore[import-untyped]
import torch
from joblib.externals.loky import ProcessPoolExecutor
from joblib.parallel import LokyBackend, get_active_backend

from mfgflow.errors import explain, warn
from mfgflow.resources import cores, end_with_parent

_IDLE_SECONDS = 300
"""Processes wait so long for the next stream of games, since each takes seconds to load."""
_POLL_SECONDS = 1.0
"""So often a cluster that returns nothing is asked whether it still has workers."""

T = TypeVar("T")
Parts = tuple[type[Warning], tuple[Any, ...], dict[str, Any]]
"""The class, the `args` and the attributes of a warning."""
Heard = dict[tuple[str, str, str, int], tuple[Parts, str]]
"""The parts and the module of each warning, in order, by its text, class name, file and line."""
_HIDDEN = DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning
"""Python's default filters ignore these."""
_heard: ContextVar[Heard | None] = ContextVar("heard", default=None)
_shown: dict[Any, Any] = {}
"""The registry by which Python shows a warning once, however many workers give it."""


class WorkersFailed(Exception):
    """A call could not be sent, run or returned. The message is the cause."""


class Processes:
    """Workers on this machine, with one thread each, that end with this process."""

    def __init__(self, count: int) -> None:
        self.count = count
        with _as_failure():
            self._executor = _shared_executor(count, os.getpid())

    def size(self) -> int:
        return self.count

    def submit(self, call: bytes) -> Any:
        return self._executor.submit(pickle.loads, call)

    def abandon(self, futures: set[Any]) -> None:
        _shared_executor.cache_clear()
        self._executor.shutdown(kill_workers=True)


class Cluster:
    """The workers of joblib's Dask backend: all of them, or at most `count`."""

    def __init__(self, backend: Any, count: int | None) -> None:
        self.backend, self.count = backend, count

    def size(self) -> int:
        """joblib waits a while for a cluster without workers, and then raises."""
        if not (threads := self.backend.effective_n_jobs(-1)):
            raise RuntimeError("the cluster has no workers")
        return min(threads, self.count or threads)

    def submit(self, call: bytes) -> Any:
        options = self.backend.submit_kwargs | {"pure": False}
        return self.backend.client.submit(pickle.loads, call, **options)

    def abandon(self, futures: set[Any]) -> None:
        for future in futures:
            future.release()


Pool = Processes | Cluster


def choose(workers: int | str, tasks: int) -> Pool | None:
    """The pool for `data.workers` under joblib's backend, or None for this process alone."""
    backend = get_active_backend()[0]
    count = None if workers in ("auto", -1) else int(workers)
    if hasattr(backend, "client"):
        return Cluster(backend, count)
    # A sweep gives each job its share of the cores as its threads.
    wanted = min(tasks, torch.get_num_threads()) if workers == "auto" else count or cores()
    if count and count > cores():
        warn(f"data.workers={count} is lowered to {cores()}, the cores that this process may use.")
    if (count := min(wanted, cores())) == 1:
        return None
    # Within one of its own workers, such as a job of a sweep, joblib picks threads unasked.
    if not isinstance(backend, LokyBackend) and not backend.nesting_level:
        raise WorkersFailed(f"joblib's {type(backend).__name__} is not supported. Use loky or dask")
    return Processes(count)


def results(
    pool: Pool, calls: Iterator[Callable[[], T]], meanwhile: Callable[[], None] = lambda: None
) -> Generator[T, None, None]:
    """What the calls return, in any order. Their warnings are given in this process.

    A call is taken from the iterator only when a worker is free for it. `meanwhile` is called
    every second in which none ends.
    """
    running: set[Any] = set()
    ended: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def fill() -> None:
        with _as_failure():
            free = max(0, pool.size() - len(running))
        for call in islice(calls, free):
            with _as_failure():
                running.add(future := pool.submit(pickle.dumps(_RunOnLoad(call))))
                future.add_done_callback(ended.put)

    try:
        # If this is itself a task of the cluster, it gives up its place while it waits.
        with get_active_backend()[0].retrieval_context():
            fill()
            while running:
                try:
                    future = ended.get(timeout=_POLL_SECONDS)
                except queue.Empty:
                    meanwhile()
                    fill()
                    continue
                with _as_failure():
                    value, heard = pickle.loads(future.result())
                running.remove(future)
                fill()
                for (*_, file, line), (parts, module) in heard.items():
                    warnings.warn_explicit(_assembled(*parts), parts[0], file, line, module, _shown)
                yield value
    except BaseException as error:
        if running or isinstance(error, WorkersFailed):
            pool.abandon(running)
        raise


@contextmanager
def _as_failure() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        cause = explain(error) or f"{type(error).__name__}: {error}".partition("\n")[0]
        raise WorkersFailed(cause.rstrip(":. ")) from error


@lru_cache(maxsize=1)
def _shared_executor(count: int, owner: int) -> ProcessPoolExecutor:
    """`owner` is the id of this process, since a fork cannot use the workers of its parent."""
    one_thread = dict.fromkeys(LokyBackend.MAX_NUM_THREADS_VARS, "1")
    return ProcessPoolExecutor(
        count, timeout=_IDLE_SECONDS, initializer=end_with_parent, env=one_thread
    )


def _this_process() -> tuple[str, int]:
    return platform.node(), os.getpid()


class _RunOnLoad:
    """A call that runs when it is unpickled, so that a task is only `pickle.loads` and bytes.
    A module that a worker lacks then fails the task. In Dask's own messages it kills the worker."""

    def __init__(self, call: Callable[[], Any]) -> None:
        self.call = call

    def __reduce__(self) -> tuple[Any, ...]:
        return _run, (cloudpickle.dumps(self.call), _this_process())


def _run(call: bytes, caller: tuple[str, int]) -> bytes:
    """In a worker: the pickled value of the call, with its warnings."""
    if caller != _this_process():  # A cluster may consist of the caller's own threads.
        torch.set_num_threads(1)
        _listen()
    heard: Heard = {}
    token = _heard.set(heard)
    try:
        return cloudpickle.dumps((pickle.loads(call)(), heard))
    finally:
        _heard.reset(token)


@cache
def _listen() -> None:
    """From now on, each call keeps its own warnings. `catch_warnings` would not do: a worker of a
    cluster may have several threads, which would restore each other's state."""
    show = warnings.showwarning

    def keep(message: Any, category: type[Warning], file: str, line: int, *rest: Any) -> None:
        if (heard := _heard.get()) is None:
            if not issubclass(category, _HIDDEN):
                show(message, category, file, line, *rest)
        elif (key := (str(message), category.__qualname__, file, line)) not in heard:
            heard[key] = _parts(message, category), _module_of(file)

    warnings.showwarning = keep  # type: ignore[assignment]
    warnings.simplefilter("always", append=True)  # The caller decides what is a repetition.
    for hidden in _HIDDEN:  # The caller's filters also decide whether these are shown.
        warnings.simplefilter("always", hidden)


def _parts(message: Warning | str, category: type[Warning]) -> Parts:
    """What can be sent of a warning: all of it, or else its text in the nearest class that can."""
    text = str(message)
    whole = [(category, message.args, vars(message))] if isinstance(message, Warning) else []
    plain: list[Parts] = [(x, (text,), {}) for x in category.__mro__ if issubclass(x, Warning)]
    for parts in whole + plain:
        with suppress(Exception):
            if str(_assembled(*pickle.loads(cloudpickle.dumps(parts)))) == text:
                return parts
    return plain[-1]


def _assembled(category: type[Warning], args: tuple[Any, ...], state: dict[str, Any]) -> Warning:
    """The class is not called, since its `__init__` may take other arguments than its `args`."""
    message = Warning.__new__(category)
    message.args = args
    vars(message).update(state)
    return message


def _module_of(file: str) -> str:
    """The name by which filters know the running code of a file. By default, Python shows a
    DeprecationWarning only for `__main__`."""
    stack = traceback.walk_stack(inspect.currentframe())
    frames = (frame for frame, _ in stack if frame.f_code.co_filename == file)
    return next((x.f_globals.get("__name__") for x in frames), None) or file.removesuffix(".py")
