"""A second point spread function, flow term and image format, each as a user of the seams would write it."""

from dataclasses import dataclass, replace

import numpy as np

from jointpiv.flow.terms import Displacements
from jointpiv.psf.base import PointSpreadFunction

_OFFSETS = np.arange(-6, 8)
_POWER = 3


@dataclass(frozen=True)
class MoffatPsf(PointSpreadFunction):
    """h = gain * (1 + r^2 / (3 sigma^2))^-3, which has wider wings than a Gaussian. It is slow, and learns nothing."""

    widths: np.ndarray

    @classmethod
    def uniform(cls, volume, sigmas):
        return cls(np.array(sigmas, float))

    @property
    def sigmas(self):
        return self.widths

    @property
    def most_widening(self):
        return 1.8 / self.widths.max()

    def parameters(self, positions, view_gains):
        """sigma_x, sigma_y, the gain and a spare: not the Gaussian's number or order."""
        out = np.zeros((len(self.widths), len(positions), 4), np.float32)
        out[..., :2] = self.widths[:, None]
        out[..., 2] = view_gains.T
        return out

    def norms(self, parameters):
        area = np.pi * _POWER / (2 * _POWER - 1) * parameters[..., 0] * parameters[..., 1]
        jacobians = (2 * _POWER - 1) / (2 * _POWER + 1) / parameters[..., :2] ** 2
        return np.concatenate([(area * parameters[..., 2] ** 2)[..., None], jacobians], axis=-1).astype(np.float32)

    def subtract(self, image, centres, parameters, intensities):
        rows, pixels, values, _ = self._stamps(image, centres, parameters, intensities)
        light = np.bincount(pixels.ravel(), (values * intensities[rows, None, None]).ravel(), image.size)
        image -= light.reshape(image.shape).astype(np.float32)

    def correlate(self, image, centres, parameters, intensities, out):
        rows, pixels, values, jacobians = self._stamps(image, centres, parameters, intensities)
        out[:] = 0
        out[rows] = np.stack([(image.ravel()[pixels] * each).sum(axis=(1, 2)) for each in (values, *jacobians)], axis=1)

    def refined(self, sample, keep_widths):
        return self

    def widened(self, factor):
        return replace(self, widths=self.widths * factor)

    def of_views(self, views):
        return replace(self, widths=self.widths[views])

    @staticmethod
    def _stamps(image, centres, parameters, intensities):
        inside = ((centres >= 6) & (centres < np.array(image.shape[::-1]) - 8)).all(axis=1)
        rows = np.flatnonzero(inside & (intensities != 0))
        x, y, width, height, gain, _ = np.c_[centres[rows], parameters[rows]].T[..., None, None]
        columns = x.astype(int) + _OFFSETS
        lines = y.astype(int) + _OFFSETS[:, None]
        base = 1 + (((columns - x) / width) ** 2 + ((lines - y) / height) ** 2) / _POWER
        values = gain * base**-_POWER
        jacobians = [2 * (columns - x) / width**2 * values / base, 2 * (lines - y) / height**2 * values / base]
        return rows, lines * image.shape[1] + columns, values, jacobians


class SlipWall:
    """1/2 weight * sum of |u_z|^2 over some points: the flow may not cross a plane there, and may slip along it."""

    def __init__(self, points, weight):
        self._points = np.float32(points)
        self._weight = weight
        self.total_weight = weight * len(points)

    def value(self, flow):
        return self._weight * float(np.sum(flow(self._points)[:, 2] ** 2)) / 2

    def negative_gradient(self, flow):
        return -self.hessian_product(flow)

    def hessian_product(self, direction):
        at_rest = Displacements(self._points, 0 * self._points, np.full(len(self._points), self._weight))
        return at_rest.hessian_product(direction) * np.float32([0, 0, 1])[:, None, None, None]


class NumpyFormat:
    """A module would have the same four names."""

    NAME = "NumPy"

    @staticmethod
    def recognises(path, start):
        return start.startswith(b"\x93NUMPY")

    @staticmethod
    def count_pages(path):
        return len(np.load(path, mmap_mode="r"))

    @staticmethod
    def read(path, page):
        return np.load(path)[page]
