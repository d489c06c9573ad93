"""Waiting for another thread without going to sleep, as OpenMP does.

A sleeping core can take a millisecond to come back, above all in a virtual machine. That is as long
as a whole piece of work takes.
"""

from __future__ import annotations

import os
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from jointpiv.compute.jit import kernel


@intrinsic
def _peek(typing: Any, counter: Any) -> Any:
    """Offer the core to other threads, then read counter[0] afresh."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if os.name == "posix":
            builder.call(
                cgutils.get_or_insert_function(builder.module, ir.FunctionType(ir.IntType(32), []), "sched_yield"), []
            )
        return builder.load_atomic(context.make_array(counter)(context, builder, arguments[0]).data, "acquire", 8)

    return types.int64(counter), build


@kernel
def spin_until(counter: np.ndarray, value: int, patience: int) -> bool:
    """Wait, without the GIL, until the int64 counter[0] reaches `value`. False after `patience` looks."""
    for _ in range(patience):  # noqa: SIM110 (numba has no generator expressions)
        if _peek(counter) >= value:
            return True
    return False
