"""What mpiexec or srun says that it has started, and Slurm's tasks that no MPI library joins."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jointpiv.campaign.manifest import digest
from jointpiv.errors import InputError

_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")
_STEP = ("SLURM_JOB_ID", "SLURM_RESTART_COUNT", "SLURM_STEP_ID")
_JOIN = "To share one run among them, start them with mpiexec, or with 'srun --mpi=pmix' if your MPI library has that."


def launched_size() -> int:
    """How many processes mpiexec, or srun with PMI or PMIx, says that it has started."""
    names = (*_SIZES, "SLURM_STEP_NUM_TASKS") if "PMIX_RANK" in os.environ else _SIZES
    return int(next(filter(None, map(os.environ.get, names)), 1))


def unjoined_tasks() -> int:
    """How many tasks plain srun has started, of which MPI knows nothing; or else 1. A terminal's step runs just one."""
    is_plain = not any(name in os.environ for name in (*_SIZES, "PMIX_RANK", "SLURM_PTY_PORT"))
    return int(os.environ.get("SLURM_STEP_NUM_TASKS") or 1) if is_plain else 1


def unjoined_remarks() -> list[str]:
    """A remark from the first of such tasks. They may have been given a job each, so it is no error."""
    remark = f"srun has started {unjoined_tasks()} tasks that MPI does not join, so each works by itself. {_JOIN}"
    return [remark] if unjoined_tasks() > 1 and os.environ.get("SLURM_PROCID", "0") == "0" else []


@contextmanager
def sole_task(folder: Path, work: object) -> Iterator[None]:
    """Raises InputError if another such task is doing the same `work` in this folder.

    Locks often do not reach between a cluster's nodes, so the first task leaves a file that is named by its step.
    """
    if unjoined_tasks() == 1:
        yield
        return
    prefix = f".srun-{digest(repr(work))}-"
    mark = folder / (prefix + digest([os.environ.get(name) for name in _STEP]))
    folder.mkdir(parents=True, exist_ok=True)
    try:
        mark.touch(exist_ok=False)
    except FileExistsError:
        raise InputError(
            f"{folder}: another of srun's {unjoined_tasks()} tasks is doing the same work there, as MPI does not join "
            f"them. This one stops. {_JOIN}"
        ) from None
    try:
        yield
    finally:
        for each in folder.glob(f"{prefix}*"):  # with those of steps that were killed
            with suppress(OSError):
                each.unlink()
