"""The results file: one JSON record a line, safe against kills, full disks and shared writers."""

import json
import os
import platform
from collections.abc import Iterable
from importlib import metadata
from pathlib import Path
from typing import Any, TypeAlias

import filelock
import jax

from gpx.runtime.machine import usable_cores
from gpx.version import __version__

FORMAT_VERSION = 1
FILE_NAME = "results.jsonl"
Record: TypeAlias = dict[str, Any]


def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.is_file() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())


def environment() -> Record:
    """What timings depend on. It holds no host or user name, so results can be published."""
    device = jax.local_devices()[0]
    kind = (
        f"{_processor()}, {usable_cores()} cores"
        if device.platform == "cpu"
        else device.device_kind
    )
    versions = {name: metadata.version(name) for name in ("jax", "jaxlib", "optax", "numpy")}
    return {
        "device": f"{device.platform}: {kind}",
        "versions": {"gpx": __version__, "python": platform.python_version(), **versions},
    }


def timing_conditions(record: Record) -> Record:
    """Times are comparable only where all of these agree."""
    return {"device": record["device"], "devices": record.get("devices", 1), **record["versions"]}


def _parsed(line: bytes) -> Record | None:
    try:
        record = json.loads(line)
    except ValueError:
        return None
    return record if isinstance(record, dict) else None


def read(path: Path) -> list[Record]:
    """Every whole record. A half-written last line is passed over; other damage is an error."""
    return _records(path.read_bytes(), path) if path.exists() else []


def _records(content: bytes, path: Path) -> list[Record]:
    lines, records = content.rstrip().splitlines(), []
    for number, line in enumerate(lines, 1):
        record = _parsed(line)
        if not line.strip() or (record is None and number == len(lines) and line.startswith(b"{")):
            continue
        if (
            record is None
            or not isinstance(record.get("format_version"), int)
            or "cell" not in record
        ):
            raise ValueError(
                f"Line {number} of {path} is not a gpx result. Delete that line, and a sweep will "
                "run its cell again."
            )
        if record["format_version"] > FORMAT_VERSION:
            raise ValueError(
                f"{path} has format version {record['format_version']}, but this gpx reads up to "
                f"{FORMAT_VERSION}. Upgrade gpx."
            )
        records.append(record)
    return records


def read_all(folders: Iterable[str | os.PathLike[str]]) -> list[Record]:
    """The records of several folders or files. A run that stands in two of them counts once."""
    merged: dict[tuple, Record] = {}
    same_run = ("cell", "data_fingerprint", "seed", "dtype")
    for folder in map(Path, folders):
        path = folder if folder.is_file() else folder / FILE_NAME
        if not path.is_file():
            raise FileNotFoundError(
                f"There is no {FILE_NAME} in {folder}. Name a folder that a sweep wrote."
            )
        latest = {tuple(record[field] for field in same_run): record for record in read(path)}
        merged |= {(*key, *map(str, timing_conditions(r).values())): r for key, r in latest.items()}
    return list(merged.values())


def require_writable(path: Path) -> None:
    """Fails before the first cell is run, not after it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.open("ab").close()


def append(path: Path, record: Record) -> None:
    """Adds the record and waits for the disk, unless another writer has added its cell first.

    A failure does not count as that. Of a cell's records, the last is the one that is read.
    """
    line = json.dumps(record, allow_nan=False, separators=(",", ":")).encode() + b"\n"
    with filelock.FileLock(path.with_name(".lock")), open(path, "a+b") as file:
        file.seek(0)
        content = file.read()
        same = (each for each in _records(content, path) if each["cell"] == record["cell"])
        if any(each.get("status") != "failed" for each in same):
            return
        last_line = content.rstrip().rpartition(b"\n")[2]
        if last_line and _parsed(last_line) is None:
            file.truncate(len(content.rstrip()) - len(last_line))
        elif content and not content.endswith(b"\n"):
            line = b"\n" + line
        file.write(line)
        file.flush()
        os.fsync(file.fileno())
