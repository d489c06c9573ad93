"""What mpiexec or srun says that it has started, and Slurm's tasks that no MPI library joins."""

from __future__ import annotations

import os

_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")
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
