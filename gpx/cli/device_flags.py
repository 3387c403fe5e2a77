"""The flags that spread a command over several devices and hosts."""

import contextlib
import os
import re
from typing import Any

import jax
from absl import flags

from gpx.runtime import machine

_SECONDS_TO_NOTICE_A_DEATH = 30
_MOST_CPU_DEVICES = 16


def define(values: flags.FlagValues) -> None:
    flags.DEFINE_string(
        "devices",
        "auto",
        "Spread the rows over this many devices, or all. auto uses one, but splits a CPU by "
        "core for local, experts and vecchia.",
        values,
    )
    flags.DEFINE_string(
        "coordinator", None, "HOST:PORT of process 0, to run as one of several processes.", values
    )
    flags.DEFINE_integer(
        "num_processes", None, "How many processes there are.", 1, flag_values=values
    )
    flags.DEFINE_integer(
        "process_id", None, "This process's number, from 0.", 0, flag_values=values
    )


def _slurm_tasks(values: flags.FlagValues) -> int:
    """The tasks to join. On one device each they may be independent shards, and stay apart."""
    # Only srun sets the node list of a step; a batch script runs once, whatever --ntasks is.
    joins = values.devices not in ("auto", "1") and "SLURM_STEP_NODELIST" in os.environ
    return int(os.environ.get("SLURM_NTASKS", "1")) if joins else 1


def _own_gpus() -> list[int] | None:
    """Which visible GPUs are this task's. Left to itself, JAX would give it only one."""
    variables = ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES")
    listed = next(filter(None, map(os.environ.get, variables)), None)
    if listed is None or "JAX_LOCAL_DEVICE_IDS" in os.environ:
        return None
    visible = list(range(len(listed.split(","))))
    # "2(x3),1" means two tasks on each of three nodes, then one on the fourth.
    layout = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", "1"))
    by_node = [int(tasks) for tasks, nodes in layout for _ in range(int(nodes or 1))]
    sharing = by_node[min(int(os.environ.get("SLURM_NODEID", "0")), len(by_node) - 1)]
    on_node = int(os.environ.get("SLURM_GPUS_ON_NODE", "0"))
    if "SLURM_GPUS_PER_TASK" in os.environ or on_node > len(visible) or sharing > len(visible):
        return visible  # Slurm has already bound each task to its own
    return visible[int(os.environ.get("SLURM_LOCALID", "0")) % sharing :: sharing]


def _join_other_processes(values: flags.FlagValues) -> None:
    given = (values.coordinator, values.num_processes, values.process_id)
    under_srun = _slurm_tasks(values) > 1
    if not under_srun and given == (None, None, None):
        return
    if not under_srun and (None in given or values.process_id >= values.num_processes):
        raise ValueError(
            "Give all of --coordinator, --num_processes and a --process_id below that number."
        )
    jax.distributed.initialize(
        *given,
        local_device_ids=_own_gpus() if under_srun else None,
        cluster_detection_method="slurm" if under_srun else "deactivate",
        heartbeat_timeout_seconds=_SECONDS_TO_NOTICE_A_DEATH,
        shutdown_timeout_seconds=2 * _SECONDS_TO_NOTICE_A_DEATH,
    )


def start(values: flags.FlagValues) -> Any:
    """The `devices` argument for a fit. Call it before anything else uses JAX."""
    devices = values.devices
    if devices not in ("auto", "all"):
        if not devices.isdecimal() or int(devices) < 1:
            raise ValueError(f"--devices must be auto, all or a count from 1, but is {devices!r}.")
        devices = int(devices)
    processes = values.num_processes or _slurm_tasks(values)
    if jax.config.jax_num_cpu_devices < 0:  # type: ignore[attr-defined]
        cores = min(machine.usable_cores(), _MOST_CPU_DEVICES) if processes == 1 else 1
        count = max(devices // processes, 1) if isinstance(devices, int) else cores
        with contextlib.suppress(RuntimeError):  # JAX has started; the fit checks the count
            jax.config.update("jax_num_cpu_devices", count)
    _join_other_processes(values)
    return "all" if devices == "auto" and jax.process_count() > 1 else devices
