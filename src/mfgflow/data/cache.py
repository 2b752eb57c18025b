"""Solved games on disk, shared between runs and between processes."""

import hashlib
import os
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import safetensors.torch
import torch
from filelock import Timeout
from torch import Tensor

from mfgflow.errors import warn
from mfgflow.formats import whole
from mfgflow.runs import locks

FORMAT_VERSION = 1
NUMERICS = 2
"""A part of every key. Raise it when a change to a solver changes the solutions."""
Entry = dict[str, Tensor]


class Cache:
    """One safetensors file an entry. It may be deleted at any time.

    The versions of an edited game share their keys. Each has an entry of its own, numbered from
    the second on, and a reader says which one it accepts.

    Locks only save work: an entry is written whole, and is the same whoever solves it.
    """

    def __init__(self, folder: str | Path | None = None) -> None:
        default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "mfgflow"
        self.folder = Path(str(folder or os.environ.get("MFGFLOW_CACHE") or default)).expanduser()
        self._claims: dict[str, ExitStack] = {}

    def require_writable(self) -> None:
        remedy = "Set data.cache_dir or $MFGFLOW_CACHE to another folder."
        whole.require_writable(self.folder / "entry", remedy)

    def find(self, key: str, accepts: Callable[[Entry], bool]) -> Entry | None:
        return self._search(key, accepts)[0]

    def get(
        self, key: str, accepts: Callable[[Entry], bool], compute: Callable[[], Entry]
    ) -> Entry:
        """The entry, computed now if nobody has. Whoever else wants it meanwhile waits."""
        if (tensors := self.find(key, accepts)) is not None:
            return tensors
        with self._lock(key):
            tensors = self.find(key, accepts)
            return self.put(key, accepts, compute()) if tensors is None else tensors

    def claim(self, key: str, accepts: Callable[[Entry], bool]) -> bool:
        """Whether the entry is now ours to compute, since nobody has it or is at it. The claim ends
        with `put`, or with the process."""
        if self.find(key, accepts) is not None:
            return False
        try:
            lock = self._lock(key, timeout=0)
        except Timeout:
            return False
        if self.find(key, accepts) is not None:
            lock.close()
            return False
        self._claims[key] = lock
        return True

    def put(self, key: str, accepts: Callable[[Entry], bool], tensors: Entry) -> Entry:
        path = self._search(key, accepts)[1]
        if path.exists() and _read(path) is None:  # Without locks, another may have written it.
            warn(f"The cache entry {path} is damaged; solving its games again.")
        tensors = {name: x.cpu().contiguous().clone() for name, x in tensors.items()}
        seal = {"format_version": torch.tensor(FORMAT_VERSION), "sha256": _checksum(tensors)}
        whole.write_file(path, safetensors.torch.save(tensors | seal))
        if lock := self._claims.pop(key, None):
            lock.close()
        return tensors

    def release_claims(self) -> None:
        while self._claims:
            self._claims.popitem()[1].close()

    def _lock(self, key: str, timeout: float = -1) -> ExitStack:
        self.require_writable()
        self.folder.mkdir(parents=True, exist_ok=True)
        return locks.hold(self.folder / f".{key}.lock", timeout)

    def _search(self, key: str, accepts: Callable[[Entry], bool]) -> tuple[Entry | None, Path]:
        """The accepted entry and its file, or else the first file that is missing or damaged."""
        path, number = self.folder / f"{key}.safetensors", 1
        while (tensors := _read(path)) is not None and not accepts(tensors):
            number += 1
            path = self.folder / f"{key}.{number}.safetensors"
        return tensors, path


def _read(path: Path) -> Entry | None:
    try:
        tensors = safetensors.torch.load(path.read_bytes())
        version, checksum = int(tensors.pop("format_version")), tensors.pop("sha256")
    except (FileNotFoundError, KeyError, RuntimeError, safetensors.SafetensorError):
        return None
    if not 1 <= version < 256:  # a damaged number, not a version from the future
        return None
    whole.require_version(path, version, FORMAT_VERSION)
    return tensors if torch.equal(checksum, _checksum(tensors)) else None


def _checksum(tensors: Entry) -> Tensor:
    checksum = hashlib.sha256()
    for name, values in sorted(tensors.items()):
        checksum.update(f"{name}{tuple(values.shape)}{values.dtype}".encode())
        checksum.update(values.numpy().tobytes())
    return torch.tensor(list(checksum.digest()), dtype=torch.uint8)
