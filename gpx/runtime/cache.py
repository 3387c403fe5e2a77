"""Compiled programs on disk, under $GPX_CACHE. Any trouble with the cache only costs time."""

import contextlib
import functools
import hashlib
import os
import platform
import sys
import zlib
from collections.abc import Iterator
from importlib import resources
from pathlib import Path
from typing import Any

from gpx.runtime import files, machine

_DEFAULT_MEGABYTES = 256
_DIGEST_BYTES = 32
_turned_off: list[bool] = []


def folder() -> Path:
    import platformdirs  # so that importing gpx stays quick

    return Path(os.environ.get("GPX_CACHE") or platformdirs.user_cache_dir("gpx")).expanduser()


@contextlib.contextmanager
def turned_off() -> Iterator[None]:
    _turned_off.append(True)
    try:
        yield
    finally:
        _turned_off.pop()


def _most_bytes() -> float:
    text = os.environ.get("GPX_CACHE_MB") or str(_DEFAULT_MEGABYTES)
    with contextlib.suppress(ValueError):
        if float(text) >= 0:
            return 1e6 * float(text)
    raise ValueError(f"GPX_CACHE_MB must be a number of megabytes, or 0 for none, but is {text!r}.")


def _private_folder() -> Path | None:
    """Loading a program runs it, so only a folder that nobody else can write is used."""
    if _turned_off or not _most_bytes():
        return None
    with contextlib.suppress(OSError, RuntimeError):
        programs = folder() / "programs"
        programs.mkdir(0o700, parents=True, exist_ok=True)
        status = programs.stat()
        if not hasattr(os, "getuid") or (
            status.st_uid == os.getuid() and not status.st_mode & 0o22
        ):
            return programs
    return None


def is_on() -> bool:
    return _private_folder() is not None


def _processor() -> list[str]:
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        wanted = ("model name", "flags", "Features", "CPU part")
        return sorted({line for line in lines if line.startswith(wanted)})
    return [platform.processor()]


def _sources(folder: Any) -> Iterator[bytes]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.name.endswith(".py"):
            yield entry.read_bytes()
        elif entry.name != "__pycache__" and entry.is_dir():
            yield from _sources(entry)


def _source_digest() -> bytes | None:
    """Of gpx's source as it now stands, in a folder or a zip file. None if there is none."""
    with contextlib.suppress(OSError):
        if source := b"\0".join(_sources(resources.files("gpx"))):
            return hashlib.sha256(source).digest()
    return None


_SOURCE_AT_IMPORT = _source_digest()


@functools.cache
def _installation() -> bytes:
    from importlib import metadata  # slow to import

    versions = [metadata.version(name) for name in ("jax", "jaxlib", "numpy", "optax", "scipy")]
    return repr((_processor(), platform.machine(), sys.version, versions)).encode()


def name_for(description: bytes) -> str:
    """Empty if the code that is running may not be the code on disk."""
    if _SOURCE_AT_IMPORT is None or _source_digest() != _SOURCE_AT_IMPORT:
        return ""
    with contextlib.suppress(ImportError):  # a library without its metadata has no known version
        around = repr((os.environ.get("XLA_FLAGS"), machine.usable_cores())).encode()
        whole = _installation() + _SOURCE_AT_IMPORT + around + description
        return hashlib.sha256(whole).hexdigest()
    return ""


def _content(path: Path) -> bytes | None:
    """None unless the file bears the checksum that `write` gives it."""
    with contextlib.suppress(OSError):
        whole = path.read_bytes()
        digest, packed = whole[:_DIGEST_BYTES], whole[_DIGEST_BYTES:]
        if digest == hashlib.sha256(path.name.encode() + packed).digest():
            return packed
    return None


def read(name: str) -> bytes | None:
    if not (programs := _private_folder()) or (packed := _content(programs / name)) is None:
        return None
    with contextlib.suppress(OSError):
        (programs / name).touch()  # the least recently used go first
    return zlib.decompress(packed)


def _prune(programs: Path) -> None:
    """Removes only files whose name and checksum prove that gpx wrote them."""
    entries = []
    for path in programs.glob("[0-9a-f]" * 2 * _DIGEST_BYTES):
        with contextlib.suppress(OSError):  # another process may be pruning too
            entries.append((path.stat().st_mtime, path.stat().st_size, path))
    room = _most_bytes()
    for _, size, path in sorted(entries, reverse=True):
        if (room := room - size) < 0 and _content(path) is not None:
            path.unlink(missing_ok=True)


def write(name: str, content: bytes) -> None:
    if programs := _private_folder():
        packed = zlib.compress(content, 1)
        with contextlib.suppress(OSError):
            with files.replacing(programs / name) as file:
                file.write(hashlib.sha256(name.encode() + packed).digest() + packed)
            _prune(programs)
