"""Files that are written whole or not at all, and that carry a format version."""

import hashlib
import json
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mfgflow.errors import InputError


@contextmanager
def replacing(path: Path, keep_suffix: bool = False) -> Iterator[Path]:
    """A temporary file beside `path`, which takes its place if the block ends well. It keeps
    the suffix for a writer that goes by that."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.partial")
    temporary = temporary.with_name(temporary.name + path.suffix * keep_suffix)
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        error.filename = str(path)
        raise
    finally:
        temporary.unlink(missing_ok=True)


def write_file(path: Path, content: str | bytes) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(content.encode() if isinstance(content, str) else content)


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_file(path, json.dumps(content, indent=1) + "\n")


def read_json(path: Path, remedy: str) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except ValueError:
        content = None
    if not isinstance(content, dict):
        raise InputError(f"{path} is damaged. {remedy}")
    return content


def require_version(path: Path, found: object, known: int) -> None:
    if not isinstance(found, int) or found < 1:
        raise InputError(f"{path} is damaged: it has no format version. Restore it from a copy.")
    if found > known:
        raise InputError(
            f"{path} has format version {found}, and this mfgflow reads up to {known}. "
            "Upgrade mfgflow."
        )


def require_writable(path: Path, remedy: str = "Choose another place.") -> None:
    """Refuse now a file that could not be written after the work is done. Creates nothing."""
    if path.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder. Name a file.")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    probe = folder / f".{secrets.token_hex(4)}.partial"
    try:
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. {remedy}") from None


def digest(content: Any) -> str:
    """SHA-256 of bytes, or of plain values as JSON."""
    data = content if isinstance(content, bytes) else json.dumps(content, sort_keys=True).encode()
    return hashlib.sha256(data).hexdigest()
