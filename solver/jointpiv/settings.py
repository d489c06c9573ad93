"""The solver's settings. Each is declared once, here: the experiment file, the CLI and the plugin read this table."""

from __future__ import annotations

import math
import numbers
from dataclasses import Field, dataclass, field, fields
from typing import Any

from jointpiv.errors import InputError, suggestion

PAPER: dict[str, Any] = {"sparsity": "l0", "prior": "gradient", "tie": "rigid", "pyramid_levels": 3}
LONGEST_CHUNK = 32  # pairs: it bounds the memory and what a killed run loses, and the overlap adds only a quarter
SHORTEST_CHUNK = 8  # the overlap and the opening solve then take twice as long as the chunk's own pairs

UNITS = {
    "blob_size": "pixels",
    "chunk_length": "pairs",
    "threshold": "share of a typical one",
    **dict.fromkeys(("grid_spacing", "smoothness", "max_displacement"), "world units"),
    "kinematic_viscosity": "world units squared per time unit",
}


def _estimated(help: str, low: float = 0.0, high: float = math.inf) -> Any:
    return field(default=None, metadata={"help": help, "range": (low, high), "kind": float})


def _count(default: int, help: str, low: int, high: int) -> Any:
    return field(default=default, metadata={"help": help, "range": (low, high), "kind": int})


def _choice(help: str, *choices: str) -> Any:
    return field(default=choices[0], metadata={"help": help, "choices": choices, "kind": str})


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Overrides for a solve. A number left at None is estimated from the images."""

    method: str = _choice(
        "joint solves both exposures and the flow at once; the others are the methods that the paper compares.",
        *("joint", "sequential", "ptv", "mart", "variational"),
    )
    blob_size: float | None = _estimated("Sigma of a particle's image exp(-d^2 / sigma^2), in pixels.", 0.4, 15.0)
    threshold: float | None = _estimated("The faintest particle to report, as a share of a typical one.", 0.0, 100.0)
    grid_spacing: float | None = _estimated("Distance between the flow's grid points, in world units.")
    smoothness: float | None = _estimated("The length below which the flow is smoothed, in world units.")
    max_displacement: float | None = _estimated("The largest motion between the exposures, in world units.")
    sparsity: str = _choice("The penalty on intensities: concave (log), or the paper's norms.", "log", "l0", "l1")
    divergence: str = _choice("How the flow is kept free of divergence.", "hard", "soft", "none")
    prior: str = _choice("The flow's smoothness term: a turbulent spectrum, or the paper's.", "spectral", "gradient")
    tie: str = _choice(
        "Whether a particle may differ from the flow, or follows it as in the paper.", "elastic", "rigid"
    )
    pyramid_levels: int = _count(
        1, "The number of particle image sizes, from blurred to sharp, in the first rounds.", 1, 20
    )
    max_rounds: int = _count(60, "The most rounds of proposing and minimising.", 1, 1000)
    self_calibration: str = _choice(
        "Whether the cameras are corrected from the particles, if they need it.", "auto", "off"
    )
    tracking: str = _choice(
        "Whether a time-resolved recording is solved as tracks, or as independent pairs (off).", "auto", "off"
    )
    kinematic_viscosity: float | None = _estimated(
        "The fluid's, in world units squared per time unit. With it, a series is fitted thoroughly under the "
        "Navier-Stokes equations, which takes longer and resolves more."
    )
    assimilation: str = _choice(
        "Whether the flow is fitted to many frames of tracks together, or to each alone (off).", "auto", "off"
    )
    chunk_length: int = _count(
        LONGEST_CHUNK,
        "The most pairs of a series that are tracked and fitted in one go. Shorter chunks keep more machines busy and "
        "show a time step sooner, but are more work in all.",
        SHORTEST_CHUNK,
        LONGEST_CHUNK,
    )

    def __post_init__(self) -> None:
        for setting in fields(self):
            object.__setattr__(self, setting.name, _checked(setting, getattr(self, setting.name)))

    @classmethod
    def paper(cls, **overrides: Any) -> Settings:
        """The energy of Lasinger et al.: L0 sparsity, |grad u|^2, particles that follow the flow exactly."""
        return cls(**{**PAPER, **overrides})


CHOICES = {setting.name: setting.metadata["choices"] for setting in fields(Settings) if "choices" in setting.metadata}


def _checked(setting: Field[Any], value: Any) -> Any:
    name = setting.name
    kind = setting.metadata["kind"]
    if kind is str:
        choice = str(value).strip().lower()
        if choice not in setting.metadata["choices"]:
            raise InputError(f"{name} cannot be {value!r}. {suggestion(choice, setting.metadata['choices'])}")
        return choice
    if value is None and setting.default is None:
        return None
    low, high = setting.metadata["range"]
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    if not (is_number and low <= value <= high and value > 0 and kind(value) == value):
        wanted = "above 0" if high == math.inf else f"from {low:g} to {high:g}" if low else f"above 0, up to {high:g}"
        raise InputError(
            f"{name} cannot be {value!r}. Give a {'whole ' * (kind is int)}number {wanted}, or leave it out."
        )
    return kind(value)
