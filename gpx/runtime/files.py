"""Writing a file so that an interruption or a full disk leaves the earlier one whole.

Only an ordinary file can be replaced in that way. A path may also lead to a stream: a pipe, a
device, or a file that is already open, as /dev/stdout does in `gpx predict >> job.log`. Whoever
holds a stream goes on using it, so it is written to where it stands.
"""

import contextlib
import errno
import io
import os
import re
import secrets
import shutil
import stat
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

_STDOUT_AND_STDERR = (1, 2)
# The names of open file descriptors, once links are resolved: on macOS, and then on Linux.
_DESCRIPTOR = re.compile(r"(/dev|/proc/(?P<process>\d+)(/task/\d+)?)/fd/(?P<number>\d+)")


def expanded(path: str | os.PathLike[str]) -> Path:
    """Returns the path with ~ or ~user as a home folder. A name such as ~draft.csv is kept."""
    return Path(os.path.expanduser(path))


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str], mode: str = "wb") -> Iterator[IO[Any]]:
    """Opens a temporary file beside `path`, which takes its place if the block ends without error.

    A leading ~ is expanded, missing folders are made, a symbolic link is followed, and an earlier
    file's permissions are kept. A stream, such as /dev/stdout, is written to directly.

    Args:
        path: The file to write.
        mode: "wb" for bytes, or "w" for UTF-8 text whose line endings are written as given.

    Raises:
        OSError: If `path` cannot be written, as when it is a folder or a read-only file.
    """
    path = expanded(path)
    stream = _opened_stream(path)
    with _replacement(path) if stream is None else io.BufferedWriter(stream) as file:
        if "b" in mode:
            yield file
        else:
            text = io.TextIOWrapper(file, "utf-8", newline="", write_through=True)
            try:
                yield text
            finally:
                text.detach()  # Otherwise it would close the file, which is not yet complete.


class _Stream(io.FileIO):
    """A file that refuses to seek, so that formats such as zip write it from first byte to last.

    Seeking would seem to succeed on /dev/null or on a log, and yet not move where writes go.
    """

    def seekable(self) -> bool:
        return False

    def tell(self) -> int:
        raise io.UnsupportedOperation("A stream has no position.")


def _opened_stream(path: Path) -> _Stream | None:
    """Opens the stream that `path` leads to. There is none if it is an ordinary file, or absent."""
    try:
        status = path.stat()
    except FileNotFoundError:
        return None

    named = _named_descriptor(path)
    if named is None:
        descriptor = next((each for each in _STDOUT_AND_STDERR if _is_open_on(each, status)), None)
        if descriptor is None and stat.S_ISREG(status.st_mode):
            return None
    else:
        is_own = named["process"] in (None, str(os.getpid()))
        descriptor = int(named["number"]) if is_own else None
    if descriptor is None:
        return _Stream(path, "a" if stat.S_ISREG(status.st_mode) else "w")

    for printed in (sys.stdout, sys.stderr):  # What was printed earlier should come first.
        with contextlib.suppress(AttributeError, ValueError):  # It is None, or closed.
            printed.flush()
    # A duplicate shares its position with the original, as a file that is opened again does not.
    return _Stream(os.dup(descriptor), "w")


def _named_descriptor(path: Path) -> re.Match[str] | None:
    """Follows the links from an existing path, and returns the first that names a descriptor."""
    path = path.parent.resolve() / path.name
    named = _DESCRIPTOR.fullmatch(str(path))
    if named is None and path.is_symlink():
        return _named_descriptor(path.parent / path.readlink())
    return named


def _is_open_on(descriptor: int, status: os.stat_result) -> bool:
    """Returns whether a descriptor is open on the file that has this status."""
    with contextlib.suppress(OSError):  # It is closed.
        # Windows gives every pipe and device the number 0.
        return status.st_ino != 0 and os.path.samestat(os.fstat(descriptor), status)
    return False


@contextlib.contextmanager
def _replacement(path: Path) -> Iterator[io.BufferedWriter]:
    """Opens the temporary file for an ordinary file, and puts it in place when the block ends."""
    target = path.resolve()
    if target.exists() and not os.access(target, os.W_OK):  # Renaming would pass over this.
        raise PermissionError(f"{path} is read-only. Make it writable, or choose another name.")
    target.parent.mkdir(parents=True, exist_ok=True)
    # The random part keeps apart two processes that write the same file.
    temporary = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
    try:
        with open(temporary, "wb") as file:
            if target.exists():
                shutil.copymode(target, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        _move(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def _move(source: Path, target: Path) -> None:
    """Renames `source`, or copies it if `target` is a mount, as a container's single files are."""
    try:
        source.replace(target)
    except OSError as error:
        if error.errno != errno.EBUSY:
            raise
        shutil.copyfile(source, target)
