"""A cache of compiled programs on disk. Any trouble with it only costs time.

Each program is one file in the `programs` folder under $GPX_CACHE. The file's name is a hash of all
that the program depends on, and its content is a checksum followed by the compressed program.
$GPX_CACHE_MB bounds the total size.

`import gpx` imports this module, so it must be quick to import, and does not import JAX.
"""

import contextlib
import functools
import hashlib
import os
import platform
import stat
import sys
import zlib
from collections.abc import Iterator
from importlib import resources
from importlib.resources.abc import Traversable
from pathlib import Path

from gpx.runtime import files, machine

_DEFAULT_MEGABYTES = 256
_DIGEST_BYTES = hashlib.sha256().digest_size
_NAME_PATTERN = "[0-9a-f]" * (2 * _DIGEST_BYTES)
_WRITABLE_BY_OTHERS = stat.S_IWGRP | stat.S_IWOTH
_LIBRARIES = ("jax", "jaxlib", "numpy", "optax", "scipy")

# One item for each `turned_off` block that is open, in any thread.
_turned_off: list[None] = []


def folder() -> Path:
    """Returns gpx's cache folder, which holds downloaded data sets as well as programs."""
    import platformdirs  # It is slow to import.

    return files.expanded(os.environ.get("GPX_CACHE") or platformdirs.user_cache_dir("gpx"))


@contextlib.contextmanager
def turned_off() -> Iterator[None]:
    """Neither reads nor writes programs inside the block, so that compilation can be timed."""
    _turned_off.append(None)
    try:
        yield
    finally:
        _turned_off.pop()


def is_on() -> bool:
    """Returns whether programs may be read from disk and written to it."""
    return _programs_folder() is not None


def name_for(description: bytes) -> str | None:
    """Returns the file name for a program, given all that the caller knows it to depend on.

    The name also covers the processor, the libraries and gpx's source. There is none if any of
    those is unknown, or if the source has been edited since it was imported, for then the code
    that is running may not be the code on disk.
    """
    if _SOURCE_AT_IMPORT is None or _source_digest() != _SOURCE_AT_IMPORT:
        return None
    try:
        installation = _installation()
    except ImportError:  # A library without its metadata has no known version.
        return None
    process = repr((os.environ.get("XLA_FLAGS"), machine.usable_cores())).encode()
    return hashlib.sha256(installation + _SOURCE_AT_IMPORT + process + description).hexdigest()


def read(name: str) -> bytes | None:
    """Returns what was written under this name, or None if it is absent or damaged."""
    programs = _programs_folder()
    if programs is None:
        return None
    compressed = _verified_content(programs / name)
    if compressed is None:
        return None
    with contextlib.suppress(OSError):
        (programs / name).touch()  # `_prune` goes by the time of the last use.
    return zlib.decompress(compressed)


def write(name: str, content: bytes) -> None:
    """Stores `content` under this name if it can, and keeps the cache within its size."""
    programs = _programs_folder()
    if programs is None:
        return
    compressed = zlib.compress(content, zlib.Z_BEST_SPEED)
    with contextlib.suppress(OSError):
        with files.replacing(programs / name) as file:
            file.write(_checksum(name, compressed) + compressed)
        _prune(programs)


def _max_bytes() -> float:
    text = os.environ.get("GPX_CACHE_MB") or str(_DEFAULT_MEGABYTES)
    with contextlib.suppress(ValueError):
        if float(text) >= 0:
            return 1e6 * float(text)
    raise ValueError(f"GPX_CACHE_MB must be a number of megabytes, or 0 for none, but is {text!r}.")


def _programs_folder() -> Path | None:
    """Returns the folder of programs, or None if the cache is off or the folder is unfit."""
    if _turned_off or _max_bytes() == 0:
        return None
    with contextlib.suppress(OSError, RuntimeError):  # The latter means there is no home folder.
        programs = folder() / "programs"
        programs.mkdir(stat.S_IRWXU, parents=True, exist_ok=True)
        if _is_private(programs):
            return programs
    return None


def _is_private(path: Path) -> bool:
    """Returns whether only this user can write there. It matters, as loading a program runs it."""
    status = path.stat()
    if not hasattr(os, "getuid"):  # Windows does not keep permissions in these fields.
        return True
    return status.st_uid == os.getuid() and not status.st_mode & _WRITABLE_BY_OTHERS


def _checksum(name: str, compressed: bytes) -> bytes:
    """Covers the name too, so that one program's file cannot pass for another's."""
    return hashlib.sha256(name.encode() + compressed).digest()


def _verified_content(path: Path) -> bytes | None:
    """Returns a file's compressed content, or None unless it bears the checksum from `write`."""
    try:
        whole = path.read_bytes()
    except OSError:
        return None
    checksum = whole[:_DIGEST_BYTES]
    compressed = whole[_DIGEST_BYTES:]
    return compressed if checksum == _checksum(path.name, compressed) else None


def _prune(programs: Path) -> None:
    """Removes the least recently used programs beyond the size limit.

    A file is removed only if its name and its checksum both prove that gpx wrote it.
    """
    entries = []
    for path in programs.glob(_NAME_PATTERN):
        with contextlib.suppress(OSError):  # Another process may be pruning too.
            status = path.stat()
            entries.append((status.st_mtime, status.st_size, path))
    room = _max_bytes()
    for _, size, path in sorted(entries, reverse=True):
        room -= size
        if room < 0 and _verified_content(path) is not None:
            path.unlink(missing_ok=True)


@functools.cache
def _installation() -> bytes:
    """Describes the processor, and the versions of Python and of the libraries."""
    from importlib import metadata  # It is slow to import.

    versions = [metadata.version(name) for name in _LIBRARIES]
    return repr((_processor(), platform.machine(), sys.version, versions)).encode()


def _processor() -> list[str]:
    """Describes the CPU and its instruction sets, which compiled code is specific to."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        wanted = ("model name", "flags", "Features", "CPU part")  # Two for x86, and two for Arm.
        return sorted({line for line in lines if line.startswith(wanted)})
    return [platform.processor()]


def _sources(package: Traversable) -> Iterator[bytes]:
    """Yields the content of each Python file in a package, in a fixed order."""
    for entry in sorted(package.iterdir(), key=lambda entry: entry.name):
        if entry.name.endswith(".py"):
            yield entry.read_bytes()
        elif entry.name != "__pycache__" and entry.is_dir():
            yield from _sources(entry)


def _source_digest() -> bytes | None:
    """Returns a hash of gpx's present source, in a folder or a zip file, or None if it has none."""
    try:
        source = b"\0".join(_sources(resources.files("gpx")))
    except OSError:
        return None
    return hashlib.sha256(source).digest() if source else None


_SOURCE_AT_IMPORT = _source_digest()
