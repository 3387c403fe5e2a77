"""Compiled programs on disk, under $GPX_CACHE. Any trouble with the cache only costs time."""

import contextlib
import functools
import hashlib
import os
import platform
import sys
import zlib
from collections.abc import Iterator
from pathlib import Path

import platformdirs

from gpx import files

_DEFAULT_MEGABYTES = 256
_DIGEST_BYTES = 32
_turned_off: list[bool] = []


def folder() -> Path:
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


@functools.cache
def _installation() -> bytes:
    """The machine and the code. Reading gpx's source keeps an edited checkout safe too."""
    digest = hashlib.sha256(repr((_processor(), platform.machine(), sys.version)).encode())
    for source in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.digest()


def name_for(description: bytes) -> str:
    flags = os.environ.get("XLA_FLAGS", "").encode()
    return hashlib.sha256(_installation() + flags + description).hexdigest()


def read(name: str) -> bytes | None:
    if not (programs := _private_folder()):
        return None
    with contextlib.suppress(OSError):
        content = (programs / name).read_bytes()
        digest, packed = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
        if digest == hashlib.sha256(name.encode() + packed).digest():
            with contextlib.suppress(OSError):
                (programs / name).touch()  # the least recently used go first
            return zlib.decompress(packed)
    return None


def _prune(programs: Path) -> None:
    entries = []
    for entry in os.scandir(programs):
        with contextlib.suppress(OSError):  # another process may be pruning too
            entries.append((entry.stat().st_mtime, entry.stat().st_size, entry.path))
    room = _most_bytes()
    for _, size, path in sorted(entries, reverse=True):
        if (room := room - size) < 0:
            Path(path).unlink(missing_ok=True)


def write(name: str, content: bytes) -> None:
    if programs := _private_folder():
        packed = zlib.compress(content, 1)
        with contextlib.suppress(OSError):
            with files.replacing(programs / name) as file:
                file.write(hashlib.sha256(name.encode() + packed).digest() + packed)
            _prune(programs)
