"""Redraw the tables, plots and report.html from one or several result folders.

Example:
  gpx report results/part0 results/part1 --out=results/merged
"""

from pathlib import Path

from absl import flags

from gpx.harness import report, results

TAKES_PATHS = True


def define_flags(values: flags.FlagValues) -> None:
    flags.DEFINE_string(
        "out", None, "The folder for the report. Default: the first result folder.", values
    )


def run(values: flags.FlagValues, *folders: str) -> None:
    if not folders:
        raise ValueError("Name at least one result folder: gpx report DIR...")
    first = Path(folders[0])
    out = (
        Path(values.out).expanduser() if values.out else first.parent if first.is_file() else first
    )
    print(report.write(results.read_all(folders), out))
