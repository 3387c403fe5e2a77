"""The results file, which holds one JSON record a line. docs/sweeps.md lists the fields.

Records are only ever appended, under a lock. So several jobs can share a file, and a kill or a full
disk can damage only its last line. Reading passes over such a line, and the next append removes it.
"""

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
Results: TypeAlias = Iterable[Record | str | os.PathLike[str]] | str | os.PathLike[str]

# Records that agree in these fields are of the same computation.
_SAME_RUN = ("cell", "data_fingerprint", "seed", "dtype")


def _processor_name() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    if cpuinfo.is_file():
        for line in cpuinfo.read_text().splitlines():
            if line.startswith("model name"):
                _, _, name = line.partition(":")
                return name.strip()
    return platform.processor() or platform.machine()


def environment(single_thread: bool = False) -> Record:
    """Returns what timings depend on. It has no host or user name, so results can be published."""
    device = jax.local_devices()[0]
    if device.platform == "cpu":
        cores = "one thread" if single_thread else f"{usable_cores()} cores"
        hardware = f"{_processor_name()}, {cores}"
    else:
        hardware = device.device_kind
    versions = {name: metadata.version(name) for name in ("jax", "jaxlib", "optax", "numpy")}
    return {
        "device": f"{device.platform}: {hardware}",
        "versions": {"gpx": __version__, "python": platform.python_version(), **versions},
    }


def timing_conditions(record: Record) -> Record:
    """Returns the fields in which two records must agree for their times to be comparable."""
    return {"device": record["device"], "devices": record.get("devices", 1), **record["versions"]}


def _parse_line(line: bytes) -> Record | None:
    """Returns the line's JSON object, or None if it does not hold one."""
    try:
        record = json.loads(line)
    except ValueError:
        return None
    return record if isinstance(record, dict) else None


def _parse_file(content: bytes, path: Path) -> list[Record]:
    """Returns the records in a file's content. The path is for error messages."""
    lines = content.rstrip().splitlines()
    records = []
    for number, line in enumerate(lines, 1):
        record = _parse_line(line)
        is_half_written = record is None and number == len(lines) and line.startswith(b"{")
        if is_half_written or not line.strip():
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


def read(path: Path) -> list[Record]:
    """Returns every whole record of a file, or none if there is no file.

    A half-written last line is passed over. Any other damage raises ValueError.
    """
    return _parse_file(path.read_bytes(), path) if path.exists() else []


def read_all(folders: Iterable[str | os.PathLike[str]]) -> list[Record]:
    """Returns the records of several folders or files.

    Within a file, a run's last record replaces its earlier ones, which were failures. A run that
    stands in two files counts once, unless it was timed under different conditions.
    """
    merged: dict[tuple, Record] = {}
    for folder in (Path(each).expanduser() for each in folders):
        path = folder if folder.is_file() else folder / FILE_NAME
        if not path.is_file():
            raise FileNotFoundError(
                f"There is no {FILE_NAME} in {folder}. Name a folder that a sweep wrote."
            )
        latest = {tuple(record[field] for field in _SAME_RUN): record for record in read(path)}
        for run, record in latest.items():
            conditions = tuple(str(value) for value in timing_conditions(record).values())
            merged[run, conditions] = record
    return list(merged.values())


def given(results: Results) -> list[Record]:
    """Returns the records that a user means by records, a folder or a list of folders."""
    if isinstance(results, str | os.PathLike):
        return read_all([results])
    items: list[Any] = list(results)
    if not items:
        raise ValueError("There are no results to report yet. Run a sweep first.")
    if all(isinstance(item, dict) and "cell" in item for item in items):
        return items
    if isinstance(results, list | tuple) and not any(isinstance(item, dict) for item in items):
        return read_all(items)
    raise ValueError("Pass the list of records that gpx.sweep returned, or a sweep's folder.")


def require_writable(path: Path) -> None:
    """Creates the file if need be, so that a sweep fails before its first cell and not after."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.open("ab").close()


def append(path: Path, record: Record) -> None:
    """Adds a record and waits for the disk, unless another writer has already finished its cell.

    A cell that is recorded as failed does not count as finished.
    """
    line = json.dumps(record, allow_nan=False, separators=(",", ":")).encode() + b"\n"
    with filelock.FileLock(path.with_name(".lock")), open(path, "a+b") as file:
        file.seek(0)
        content = file.read()
        for earlier in _parse_file(content, path):
            if earlier["cell"] == record["cell"] and earlier.get("status") != "failed":
                return

        _, _, last_line = content.rstrip().rpartition(b"\n")
        if last_line and _parse_line(last_line) is None:  # half written
            file.truncate(len(content.rstrip()) - len(last_line))
        elif content and not content.endswith(b"\n"):  # whole, but for its newline
            line = b"\n" + line
        file.write(line)
        file.flush()
        os.fsync(file.fileno())
