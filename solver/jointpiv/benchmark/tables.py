"""What is measured: each table's cases, and the contenders that run on them."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

from jointpiv.settings import PAPER
from jointpiv.synthetic.case import Case
from jointpiv.synthetic.laboratory import Laboratory

SIZES = {"tiny": (96, 80, 96), "small": (384, 256, 352), "full": (1024, 512, 352)}
TRUTH = "true particles"
PEER = "OpenLPT"


@dataclass(frozen=True)
class Contender:
    """jointpiv with these settings; or the flow fitted to the truth; or the peer. It sits out above `densest`."""

    name: str
    settings: dict[str, Any] = field(default_factory=dict)
    densest: float = 1.0


@dataclass(frozen=True)
class Table:
    """`cases` maps each row's label to what it changes in the usual case."""

    title: str
    axis: str
    cases: dict[Any, dict[str, Any]]
    contenders: tuple[Contender, ...]

    def case(self, label: Any, size: str, seed: int) -> Case:
        base = Case(ppp=0.1, size=SIZES[size], seed=seed)
        changes = dict(self.cases[label])
        return replace(base, size=changes.pop("shape", tuple)(base.size), **changes)


def _sweep(name: str, *values: float) -> dict[Any, dict[str, Any]]:
    return {value: {name: value} for value in values}


def _lens(ppp: float = 0.05, **changes: float) -> dict[str, Any]:
    return {"ppp": ppp, "laboratory": Laboratory(**changes)}


_USUAL = {"defocus": 0.4, "astigmatism": 0.1, "spread": 0.6, "speckle": 0.2, "shake": 0.3, "specks": 0.02}

_JOINT = Contender("joint")
_SEQUENTIAL = Contender("sequential", {"method": "sequential"}, 0.3)
_MART = Contender("MART", {"method": "mart"}, 0.2)
_METHODS = (
    _JOINT,
    Contender("joint, the paper's energy", PAPER, 0.3),
    _SEQUENTIAL,
    Contender("two-frame PTV", {"method": "ptv"}, 0.3),
    _MART,
    Contender("MART and variational flow", {"method": "variational"}, 0.2),
    Contender(TRUTH),
    Contender(PEER, densest=0.1),
)

HEADLINE = "headline"  # the README's; it repeats part of "density", so it runs only when it is named

TABLES = {
    HEADLINE: Table(
        "Headline",
        "particles per pixel",
        _sweep("ppp", 0.1, 0.2, 0.3, 0.4, 0.5),
        (_JOINT, Contender(PEER, densest=0.1)),
    ),
    "lenses": Table(
        "Real lenses and tracers",
        "case",
        {
            "a good recording": _lens(),
            "defocus": _lens(defocus=0.7),
            "astigmatism": _lens(astigmatism=0.2, defocus=0.4),
            "coma": _lens(coma=0.6),
            "soap bubbles": _lens(glare_points=3.0),
            "streaks": _lens(0.02, duty=0.8, electrons=1500.0) | {"interval": 2.0},
            "little light": _lens(electrons=90.0),
            "hundredfold brightness": _lens(spread=1.0),
            "speckle": _lens(speckle=0.4),
            "dirty windows": _lens(specks=0.1),
            "shaking cameras": _lens(shake=1.0),
            "a usual laboratory": _lens(**_USUAL),
            "a usual laboratory, 0.1": _lens(0.1, **_USUAL),
        },
        (_JOINT,),
    ),
    "flows": Table(
        "Jets, walls and bodies",
        "case",
        {
            "jet": _lens() | {"flow": "jet"},
            "boundary layer": _lens() | {"flow": "boundary layer"},
            "boundary layer, declared": _lens() | {"flow": "boundary layer", "declared": True},
            "sphere": _lens() | {"flow": "sphere"},
            "sphere, declared": _lens() | {"flow": "sphere", "declared": True},
            "convection cell": _lens() | {"flow": "cell"},
            "two cameras, 0.01": _lens(0.01) | {"cameras": 2, "rig": "line"},
            "two cameras, 0.05": _lens() | {"cameras": 2, "rig": "line"},
        },
        (_JOINT,),
    ),
    "density": Table("Seeding density", "particles per pixel", _sweep("ppp", 0.05, 0.1, 0.2, 0.3, 0.4), _METHODS),
    "regulariser": Table(
        "Regulariser",
        "particles per pixel",
        _sweep("ppp", 0.1),
        tuple(
            Contender(f"{prior} prior, divergence: {divergence}", {"prior": prior, "divergence": divergence})
            for prior in ("spectral", "gradient")
            for divergence in ("hard", "soft", "none")
        ),
    ),
    "sparsity": Table(
        "Sparsity norm",
        "particles per pixel",
        _sweep("ppp", 0.1, 0.25),
        tuple(Contender(norm, {"sparsity": norm}) for norm in ("log", "l0", "l1")),
    ),
    "blob": Table(
        "Particle image size", "sigma in pixels", _sweep("sigma", 0.6, 1.0, 1.6), (_JOINT, _SEQUENTIAL, _MART)
    ),
    "interval": Table(
        "Time step", "multiple of the usual step", _sweep("interval", 0.5, 1.5, 2.5), (_JOINT, _SEQUENTIAL, _MART)
    ),
    "rigs": Table(
        "Other rigs and flows",
        "case",
        {
            "three cameras, 0.05": {"cameras": 3, "ppp": 0.05},
            "four in a line, 0.1": {"rig": "line"},
            "six cameras, 0.3": {"cameras": 6, "ppp": 0.3},
            "a cube, 0.1": {"shape": lambda size: (size[2],) * 3},
            "a profile with shear layers, 0.1": {"flow": "shear"},
            "eddies finer than the spacing, 0.1": {"flow": "fine"},
            "noise and background, 0.1": {"noise": 0.03},
        },
        (_JOINT,),
    ),
}
