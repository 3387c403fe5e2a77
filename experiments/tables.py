"""Runs gpx.fit and its rivals on every table in a folder, and compares them with the first rival.

A table is a CSV file whose last column is the target. Each runs in a new process, and its time is
from the start of that process until the first fold is predicted. Finished runs are kept in --out,
so the same command resumes. A picture goes beside that file. It needs pandas,
and each rival's own package.

Example:
  python experiments/tables.py --folder=tables --rivals=catboost,ngboost --out=results/tables.jsonl
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from absl import app, flags

import table_report
from gpx.harness import plots
from table_report import Record

FOLDER = flags.DEFINE_string("folder", None, "The folder of .csv or .csv.gz tables.", required=True)
RIVALS = flags.DEFINE_list("rivals", "catboost", "Any of catboost and ngboost.")
CACHES = flags.DEFINE_list(
    "caches",
    "empty,warm",
    "gpx's cache of compiled programs: empty for each table, warm from that run, or shared by all.",
)
SEED = flags.DEFINE_integer("seed", 0, "gpx's seed. The splits do not depend on it.")
OUT = flags.DEFINE_string("out", "results/tables.jsonl", "The file of finished runs.")
WORKER = Path(__file__).with_name("table_fits.py")


def measured(path: Path, model: str, cache: str, all_folds: bool) -> Record:
    command = [sys.executable, str(WORKER), str(path), model, str(SEED.value), str(int(all_folds))]
    began = time.time()
    done = subprocess.run(command, env=os.environ | {"GPX_CACHE": cache}, capture_output=True)
    if done.returncode:
        return {"error": (done.stderr.decode().splitlines() or ["no message"])[-1]}
    record = json.loads(done.stdout.splitlines()[-1])
    return {"seconds": round(record.pop("predicted_at") - began, 2), **record}


def finished(out: Path) -> dict[tuple[str, str], Record]:
    lines = out.read_text().splitlines(keepends=True) if out.exists() else []
    records = [json.loads(line) for line in lines if line.endswith("}\n")]
    wanted = (r for r in records if "error" not in r and r["seed"] in (SEED.value, None))
    return {(record["table"], record["run"]): record for record in wanted}


def run_all(paths: list[Path], out: Path, shared: str) -> None:
    done = finished(out)
    for path in paths:
        name = path.name.partition(".csv")[0]
        with tempfile.TemporaryDirectory() as own:
            for run in [*RIVALS.value, *(f"gpx, {cache} cache" for cache in CACHES.value)]:
                if (name, run) in done:
                    continue
                model = run.partition(",")[0]
                if "warm" in run and not os.listdir(own):
                    measured(path, model, own, False)
                is_scored = model != "gpx" or CACHES.value[-1] in run
                found = measured(path, model, shared if "shared" in run else own, is_scored)
                seed = SEED.value if model == "gpx" else None
                line = json.dumps({"table": name, "run": run, "seed": seed, **found})
                with out.open("a") as file:
                    print(line, file=file)
                print(line, file=sys.stderr)


def main(_: list[str]) -> None:
    if not (paths := sorted(Path(FOLDER.value).glob("*.csv*"))):
        raise app.UsageError(f"{FOLDER.value} holds no .csv or .csv.gz file.")
    if unknown := set(CACHES.value) - {"empty", "warm", "shared"}:
        raise app.UsageError(f"--caches takes empty, warm and shared, not {unknown.pop()}.")
    (out := Path(OUT.value)).parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as shared:
        run_all(paths, out, shared)
    baseline = (RIVALS.value or [f"gpx, {CACHES.value[-1]} cache"])[0]
    runs = table_report.by_run(finished(out).values())
    print(table_report.summary(runs, baseline))
    if baseline in runs:
        plots.save(table_report.figure(runs, baseline), out.with_suffix(".png"))


if __name__ == "__main__":
    app.run(main)
