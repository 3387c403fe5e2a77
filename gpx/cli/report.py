"""Write a web page, LaTeX, CSV and vector figures from one or several result folders.

Example:
  gpx report results/part0 results/part1 --out=results/merged
"""

from pathlib import Path

from absl import flags

from gpx.harness import report, results

# Tells `main` to pass the positional arguments to `run`.
TAKES_PATHS = True


def define_flags(values: flags.FlagValues) -> None:
    """Defines the flags of `gpx report`."""
    flags.DEFINE_string(
        "out", None, "The folder for the report. Default: the first result folder.", values
    )
    flags.DEFINE_list(
        "formats", list(report.USUAL_FORMATS), f"Any of {', '.join(report.FORMATS)}.", values
    )


def run(values: flags.FlagValues, *folders: str) -> None:
    """Writes one report on all the results in `folders`, and prints its tables."""
    if not folders:
        raise ValueError("Name at least one result folder: gpx report DIR...")
    paths = [Path(folder).expanduser() for folder in folders]
    first = paths[0]
    if values.out:
        out = Path(values.out).expanduser()
    elif first.is_file():  # a results file may be named in place of its folder
        out = first.parent
    else:
        out = first
    print(report.write(results.read_all(paths), out, values.formats))
