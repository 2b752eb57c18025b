"""Solved games on disk, shared between runs and between processes."""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path

import safetensors.torch
import torch
from filelock import FileLock
from torch import Tensor

from mfgflow.errors import warn
from mfgflow.formats import whole

FORMAT_VERSION = 1


class Cache:
    """One safetensors file an entry. It may be deleted at any time."""

    def __init__(self, folder: str | Path | None = None) -> None:
        default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "mfgflow"
        self.folder = Path(str(folder or os.environ.get("MFGFLOW_CACHE") or default)).expanduser()

    def require_writable(self) -> None:
        remedy = "Set data.cache_dir or $MFGFLOW_CACHE to another folder."
        whole.require_writable(self.folder / "entry", remedy)

    def has(self, key: str) -> bool:
        return (self.folder / f"{key}.safetensors").is_file()

    def get(self, key: str, compute: Callable[[], dict[str, Tensor]]) -> dict[str, Tensor]:
        """The entry, computed now if nobody has. Whoever else wants it meanwhile waits."""
        path = self.folder / f"{key}.safetensors"
        if (tensors := _read(path)) is not None:
            return tensors
        self.require_writable()
        self.folder.mkdir(parents=True, exist_ok=True)
        with FileLock(self.folder / f".{key}.lock"):
            if (tensors := _read(path)) is not None:
                return tensors
            if path.exists():
                warn(f"The cache entry {path} is damaged; solving its games again.")
            tensors = {name: x.cpu().contiguous().clone() for name, x in compute().items()}
            seal = {"format_version": torch.tensor(FORMAT_VERSION), "sha256": _checksum(tensors)}
            whole.write_file(path, safetensors.torch.save(tensors | seal))
            return tensors


def _read(path: Path) -> dict[str, Tensor] | None:
    try:
        tensors = safetensors.torch.load(path.read_bytes())
        version, checksum = int(tensors.pop("format_version")), tensors.pop("sha256")
    except (FileNotFoundError, KeyError, RuntimeError, safetensors.SafetensorError):
        return None
    if not 1 <= version < 256:  # a damaged number, not a version from the future
        return None
    whole.require_version(path, version, FORMAT_VERSION)
    return tensors if torch.equal(checksum, _checksum(tensors)) else None


def _checksum(tensors: dict[str, Tensor]) -> Tensor:
    checksum = hashlib.sha256()
    for name, values in sorted(tensors.items()):
        checksum.update(f"{name}{tuple(values.shape)}{values.dtype}".encode())
        checksum.update(values.numpy().tobytes())
    return torch.tensor(list(checksum.digest()), dtype=torch.uint8)
