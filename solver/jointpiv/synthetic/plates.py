"""Calibration targets as they are printed. Lengths within a face are in spacings, from the middle marker."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

_BLACK = 0.06  # the reflectance of ink
_WHITE = 0.9
_LARGER = 1.7  # radii, of a dot that marks the origin
_CODE = 0.72  # of a square: the side of a ChArUco code, which is 4 x 4 bits in a black border
_BODY_LEVELS = (0, -1, -2, -1)  # in steps, of a body's columns in turn
MARKS = {"three": ((0, 0), (2, 0), (0, 1)), "rings": ((0, 0), (2, 0), (0, 1)), "one": ((0, 0),), "none": ()}


@dataclass(frozen=True)
class Plate:
    """A `pattern` of `counts` markers along X and Y, `spacing` apart. Its front faces +Z.

    marks   of dots: "three" larger ones, three "rings", "one" larger dot, or "none". A checkerboard with any has codes,
            and a two-level plate a square and a triangle
    radius  of the dots, in spacings
    dark    whether they are dark on white
    step    between the levels of "two-level" or "points", in world units
    """

    pattern: str = "dots"
    spacing: float = 1.0
    counts: tuple[int, int] = (13, 11)
    marks: str = "three"
    radius: float = 0.16
    dark: bool = False
    step: float = 0.0

    @property
    def bounds(self) -> np.ndarray:
        """(2, 2) the lowest and the highest marker."""
        low = -(np.array(self.counts) // 2)
        return np.array([low, low + self.counts - 1])

    @property
    def levels(self) -> list[float]:
        """The Z of each face, from the back."""
        return {"two-level": [-self.step, 0.0], "points": [-2 * self.step, -self.step, 0.0]}.get(self.pattern, [0.0])

    @property
    def points(self) -> np.ndarray:
        """(n, 3) the markers, in world units."""
        nodes = np.indices(self.counts).reshape(2, -1).T + self.bounds[0]
        if self.pattern == "two-level":
            nodes = np.r_[nodes, nodes[(nodes < self.bounds[1]).all(axis=1)] + 0.5]
        return np.c_[nodes * self.spacing, self._height(nodes[:, 0])]

    def face(self, level: float, x: np.ndarray, y: np.ndarray, soft: float) -> tuple[np.ndarray, np.ndarray]:
        """The reflectance of one level at some places, and how much of it is there. Edges have a sigma of `soft`."""

        def within(depth: np.ndarray) -> np.ndarray:
            return special.ndtr(depth / soft)

        def box(margin: float) -> np.ndarray:
            (left, low), (right, high) = self.bounds
            return within(np.minimum(np.minimum(x - left, right - x), np.minimum(y - low, high - y)) + margin)

        if self.pattern == "checkerboard":
            ink = box(1) * self._squares(x, y, soft)
            return _WHITE + (_BLACK - _WHITE) * ink, box(1.6)
        ink = within(self._dots(x, y, level)) * box(0.36)
        there = box(0.8) * ((self._height(x) == level) | (level == self.levels[0]))
        return (_WHITE + (_BLACK - _WHITE) * ink if self.dark else _BLACK + (_WHITE - _BLACK) * ink), there

    def _height(self, x: np.ndarray) -> np.ndarray:
        if self.pattern == "points":
            return self.step * np.take(_BODY_LEVELS, np.rint(x).astype(int), mode="wrap")
        return -self.step * (np.abs(x - np.rint(x)) > 0.25)

    def _dots(self, x: np.ndarray, y: np.ndarray, level: float) -> np.ndarray:
        """The distance into the ink."""
        shift = 0.5 * (level < 0 and self.pattern == "two-level")
        depth = self.radius - np.hypot(x - shift - np.rint(x - shift), y - shift - np.rint(y - shift))
        if self.pattern == "points":
            return np.where(self._height(x) == level, depth, -1)
        if self.pattern == "two-level":
            if self.marks == "none":
                return depth
            if level == 0:
                return np.maximum(depth, self.radius - np.maximum(np.abs(x), np.abs(y - 0.5)))
            return np.maximum(depth, np.minimum(y + self.radius, (self.radius - y - 2 * np.abs(x - 0.5)) / np.sqrt(5)))
        for column, row in MARKS[self.marks]:
            distance = np.hypot(x - column, y - row)
            if self.marks == "rings":
                depth = np.minimum(depth, distance - 0.4 * self.radius)
            else:
                depth = np.maximum(depth, _LARGER * self.radius - distance)
        return depth

    def _squares(self, x: np.ndarray, y: np.ndarray, soft: float) -> np.ndarray:
        across, up = (special.erf(np.sin(np.pi * coordinate) / (np.pi * soft * np.sqrt(2))) for coordinate in (x, y))
        ink = (1 + across * up) / 2
        if self.marks == "none":
            return ink
        bits = np.ones((self.counts[0] + 1, self.counts[1] + 1, 6, 6))
        bits[..., 1:5, 1:5] = np.random.default_rng(0).integers(0, 2, (*bits.shape[:2], 4, 4))
        cells = np.floor([x, y]).astype(int)
        columns, rows = (
            np.clip(cell - low + 1, 0, count)
            for cell, low, count in zip(cells, self.bounds[0], self.counts, strict=True)
        )
        edges = 0.5 + _CODE * np.linspace(-0.5, 0.5, 7)
        along_x, along_y = (
            -np.diff(special.ndtr(((coordinate % 1)[..., None] - edges) / soft), axis=-1) for coordinate in (x, y)
        )
        code = np.einsum("...i,...ij,...j->...", along_x, bits[columns, rows], along_y)
        return ink + code * (cells.sum(axis=0) % 2)
