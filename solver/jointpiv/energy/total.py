"""The energy as a value (the paper's equation 4):

    E = E_D + E_P + E_C + mean(r^2) E_S

The data term E_D has no weight, and the others carry the residual's local size r. So E / r^2 is the negative log
posterior, if the residual is noise. r is held fixed during a descent, and falls from round to round.
"""

from __future__ import annotations

from typing import NamedTuple


class Energy(NamedTuple):
    """The four terms, with their weights, in squared typical peaks."""

    data: float
    sparsity: float
    coupling: float
    smoothness: float

    @property
    def total(self) -> float:
        """E, the sum of the terms."""
        return sum(self)

    def relative_to(self, unit: float) -> Energy:
        """Every term divided by `unit`."""
        return Energy(*(term / unit for term in self))
