"""Polynomial cameras, such as Soloff's (the paper's equation 8)."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from jointpiv.cameras.camera import Camera
from jointpiv.errors import InputError


def all_exponents(degree: int) -> np.ndarray:
    """(terms, 3) powers of X, Y and Z up to a total degree, with Z's changing fastest."""
    powers = np.indices((degree + 1,) * 3).reshape(3, -1).T
    return powers[powers.sum(axis=1) <= degree]


def soloff_exponents(thin_axis: int = 2) -> np.ndarray:
    """Soloff's 19 terms: cubic, but only quadratic along the thin axis."""
    powers = all_exponents(3)
    return powers[powers[:, thin_axis] < 3]


QUADRATIC = all_exponents(2)  # how the imaging varies over a volume: by defocus, or by a small turn of a camera


def monomials(points: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    """(n, terms) values of the terms at (n, 3) points."""
    x, y, z = (np.vander(column, exponents.max() + 1, increasing=True) for column in points.T)
    return x[:, exponents[:, 0]] * y[:, exponents[:, 1]] * z[:, exponents[:, 2]]


class PolynomialCamera(Camera):
    """pixel = sum over terms t of coefficients[t] * prod(((point - centre) / scale) ** exponents[t]).

    `exponents` is (terms, 3) and `coefficients` (terms, 2).
    """

    def __init__(
        self, exponents: ArrayLike, coefficients: ArrayLike, centre: ArrayLike = 0.0, scale: ArrayLike = 1.0
    ) -> None:
        self.exponents = np.array(exponents, dtype=int)
        self.coefficients = np.array(coefficients, dtype=float)
        self.centre = np.full(3, centre, float)
        self.scale = np.full(3, scale, float)
        if self.exponents.shape[1:] != (3,) or self.coefficients.shape != (len(self.exponents), 2):
            raise InputError("a polynomial camera needs exponents of shape (terms, 3) and coefficients (terms, 2).")

    def _local(self, points: ArrayLike) -> np.ndarray:
        return (np.atleast_2d(np.asarray(points, float)) - self.centre) / self.scale

    def project(self, points: ArrayLike) -> np.ndarray:
        return monomials(self._local(points), self.exponents) @ self.coefficients

    def jacobian(self, points: ArrayLike) -> np.ndarray:
        local = self._local(points)
        derivatives = [
            monomials(local, np.maximum(self.exponents - step, 0)) * (self.exponents @ step) @ self.coefficients
            for step in np.eye(3, dtype=int)
        ]
        return np.stack(derivatives, axis=-1) / self.scale


def exponents_of(terms: str) -> np.ndarray:
    """(terms, 3) powers, from words such as "1 X XZZ"."""
    return np.array([[term.count(axis) for axis in "XYZ"] for term in terms.split()])
