"""Compares gpx.fit with its rivals on real tables: how accurate, how honest and how fast is it?

A table is a CSV file whose last column is the target. Its test rows are random or, with --shifts,
later rows, new groups or new places (see table_splits.py). Each model runs in a new process, and
its time is from the start of that process until the first fold is predicted. Finished runs are kept
in --out, so the same command resumes. A picture goes beside that file. It needs pandas, and each
rival's own package.

Examples:
  python experiments/tables.py --folder=tables --rivals=catboost,ngboost --out=results/tables.jsonl
  python experiments/tables.py --folder=shifted --shifts=shifted/reference.tsv --caches=warm
"""

import csv
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from absl import app, flags

import table_report
import table_splits
from gpx.harness import plots
from table_report import Record

FOLDER = flags.DEFINE_string("folder", None, "The folder of .csv or .csv.gz tables.", required=True)
RIVALS = flags.DEFINE_list("rivals", "catboost", "Any of catboost and ngboost.")
CACHES = flags.DEFINE_list(
    "caches",
    "empty,warm",
    "gpx's cache of compiled programs: empty for each table, warm from that run, or shared by all.",
)
SHIFTS = flags.DEFINE_string(
    "shifts",
    None,
    "A tab-separated file with each table's `name`, its `split` (time, group or space) and that "
    "split's `columns`. gpx is told the split, and a table with a date is also fitted without it.",
)
RETIME = flags.DEFINE_bool(
    "retime", False, "Time the rivals' finished runs again, on this machine, and keep their scores."
)
SEED = flags.DEFINE_integer("seed", 0, "gpx's seed. The splits do not depend on it.")
OUT = flags.DEFINE_string("out", "results/tables.jsonl", "The file of finished runs.")
WORKER = Path(__file__).with_name("table_fits.py")
UNTOLD = "gpx, not told the split"


def splits_by_table() -> dict[str, str]:
    """Returns each table's split from --shifts, written as `gpx.fit` takes it."""
    if SHIFTS.value is None:
        return {}
    with open(SHIFTS.value, newline="") as file:
        rows = csv.DictReader(file, delimiter="\t")
        return {row["name"]: f"{row['split']}:{row['columns']}" for row in rows}


def measured(path: Path, split: str, model: str, cache: str, is_scored: bool) -> Record:
    """Runs one model on one table in a new process, and returns its record."""
    arguments = [path, split, model, SEED.value, int(is_scored)]
    command = [sys.executable, str(WORKER), *map(str, arguments)]
    began = time.time()
    done = subprocess.run(command, env=os.environ | {"GPX_CACHE": cache}, capture_output=True)
    if done.returncode:
        lines = done.stderr.decode().splitlines()
        return {"error": lines[-1] if lines else "no message"}
    record = json.loads(done.stdout.splitlines()[-1])
    return {"seconds": round(record.pop("predicted_at") - began, 2), **record}


def finished(out: Path) -> dict[tuple[str, str], Record]:
    """Returns the good records of this seed, by table and run. A rival's have no seed.

    Of two records of one run, the later counts.
    """
    lines = out.read_text().splitlines(keepends=True) if out.exists() else []
    records = [json.loads(line) for line in lines if line.endswith("}\n")]
    return {
        (record["table"], record["run"]): record
        for record in records
        if "error" not in record and record["seed"] in (SEED.value, None)
    }


def runs_for(path: Path, split: str) -> list[str]:
    """Returns the names of the runs on one table."""
    runs = [*RIVALS.value, *(f"gpx, {cache} cache" for cache in CACHES.value)]
    if table_splits.is_on_a_date(str(path), split):
        runs.append(UNTOLD)
    return runs


def run_table(path: Path, split: str, out: Path, shared_cache: str) -> None:
    """Makes the runs on one table that `out` lacks, and appends them to it."""
    name = table_name(path)
    done = finished(out)
    with tempfile.TemporaryDirectory() as own_cache:
        for run in runs_for(path, split):
            is_gpx = run.startswith("gpx")
            earlier = done.get((name, run))
            if earlier and (is_gpx or not RETIME.value):
                continue
            model = "gpx_untold" if run == UNTOLD else run.partition(",")[0]
            if "warm" in run and not os.listdir(own_cache):
                measured(path, split, model, own_cache, is_scored=False)
            # The cache changes only the time, so one of gpx's runs is enough to score.
            is_scored = "cache" not in run or CACHES.value[-1] in run
            cache = shared_cache if "shared" in run else own_cache
            record = earlier or {"table": name, "run": run, "seed": SEED.value if is_gpx else None}
            record |= measured(path, split, model, cache, is_scored and not earlier)
            line = json.dumps(record)
            with out.open("a") as file:
                print(line, file=file)
            print(line, file=sys.stderr)


def table_name(path: Path) -> str:
    """Returns the file's name without .csv or .csv.gz."""
    return path.name.partition(".csv")[0]


def main(_: list[str]) -> None:
    """Makes the missing runs, and reports all of them."""
    paths = sorted(Path(FOLDER.value).glob("*.csv*"))
    if not paths:
        raise app.UsageError(f"{FOLDER.value} holds no .csv or .csv.gz file.")
    if unknown := set(CACHES.value) - {"empty", "warm", "shared"}:
        raise app.UsageError(f"--caches takes empty, warm and shared, not {unknown.pop()}.")
    splits = splits_by_table()
    if SHIFTS.value and (missing := set(map(table_name, paths)) - set(splits)):
        raise app.UsageError(f"{SHIFTS.value} has no line for the table {missing.pop()}.")
    out = Path(OUT.value)
    out.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as shared_cache:
        for path in paths:
            run_table(path, splits.get(table_name(path), "random"), out, shared_cache)

    baseline = RIVALS.value[0] if RIVALS.value else f"gpx, {CACHES.value[-1]} cache"
    runs = table_report.by_run(finished(out).values())
    is_shifted = SHIFTS.value is not None
    print(table_report.summary(runs, baseline, is_shifted))
    if baseline in runs:
        plots.save(table_report.figure(runs, baseline, is_shifted), out.with_suffix(".png"))


if __name__ == "__main__":
    app.run(main)
