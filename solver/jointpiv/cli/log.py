"""The solver's log, for `--verbose`."""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_LOGGER = logging.getLogger("jointpiv")


@contextmanager
def logging_to_stderr(wanted: bool) -> Iterator[None]:
    """Print the log of the work inside, if `wanted`."""
    if not wanted:
        yield
        return
    handler = logging.StreamHandler(sys.stderr)
    level = _LOGGER.level
    _LOGGER.addHandler(handler)
    _LOGGER.setLevel(logging.INFO)
    try:
        yield
    finally:
        _LOGGER.removeHandler(handler)
        _LOGGER.setLevel(level)


def is_logging() -> bool:
    """Whether the log is being shown. It then takes the place of a progress bar, which it would tear apart."""
    return _LOGGER.isEnabledFor(logging.INFO)
