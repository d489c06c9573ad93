"""Cases and readers that several test files share."""

import functools
import os
import re
import shutil
import socket
from dataclasses import replace
from pathlib import Path

import numba
import numpy as np
from hypothesis import strategies as st
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLImageDataReader, vtkXMLPolyDataReader

from jointpiv import Grid, Particles, PinholeCamera, Tracks
from jointpiv.cameras.rig import project
from jointpiv.energy.coupling import FlowCoupling
from jointpiv.energy.descent import descend
from jointpiv.energy.residual import local_mean_square
from jointpiv.flow.field import Flow
from jointpiv.synthetic.case import VOXEL, Case
from jointpiv.synthetic.time_series import TimeSeries
from jointpiv_paraview.filters import JointPIVReader

SMALL = Case(ppp=0.05, size=(144, 112, 128), noise=0.01, seed=1)
SERIES = TimeSeries(ppp=0.05, size=(144, 112, 96), flow="vortices", exposures=13, seed=3)
TINY = Case(ppp=0.045, size=(96, 80, 80), noise=0.01, seed=4, exposures=8)
THIN = TimeSeries(ppp=0.006, size=(256, 192, 224), flow="simulated", exposures=16, seed=2)
RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("stored/*/interface.json"))


seeds = st.integers(0, 9999)


@functools.cache
def compiled(helper):
    """An inlined helper as kernels run it."""
    return numba.njit(lambda *arguments: helper(*arguments))


@functools.cache
def true_tracks(case):
    """A series' own, with the noise of a good solve, and with nothing but their ids, times and positions."""
    ids, frames = np.nonzero(np.isfinite(case.tracks[..., 0]).T)
    positions = case.tracks[frames, ids] + np.random.default_rng(0).normal(0, 0.02 * VOXEL, (len(ids), 3))
    return Tracks(ids, frames * case.dt, positions, 0 * positions, 0 * positions, case.dt)


def documented(case):
    """The numbers in that row of the manual's benchmark whose first cell begins with `case`, by their columns."""
    text = (Path(__file__).parents[1] / "docs" / "benchmark.md").read_text("utf-8")
    for table in re.findall(r"(?m)(?:^\|.*\n)+", text):
        header, _, *rows = (line.strip("| ").split(" | ") for line in table.splitlines())
        for row in (row for row in rows if row[0].startswith(case)):
            cells = zip(header, row, strict=True)
            return {name: float(cell.replace(",", "")) for name, cell in cells if re.fullmatch(r"[\d.,]+", cell)}
    raise KeyError(case)


def uniform_residual(observations, rms):
    return np.full_like(local_mean_square(observations.images), rms**2)


def showing(observations, particles):
    """The observations, with noiseless images of these particles alone."""
    images = np.zeros_like(observations.images)
    centres = project(observations.rig, particles.positions)
    parameters = observations.psf.parameters(particles.positions, particles.view_gains)
    for view, image in enumerate(images):
        observations.psf.subtract(image, centres[view], parameters[view], -particles.intensities)
    return replace(observations, images=images, noise=0 * observations.noise)


def everywhere(scatter):
    return scatter and (lambda points: np.full(len(points), scatter, np.float32))


def fitted(observations, particles, steps):
    """After some steps on the data term, with next to no sparsity or coupling."""
    loose = (
        FlowCoupling(Flow.at_rest(observations.domain, 30, 0.3), everywhere(100.0))
        if observations.exposures == 2
        else None
    )
    return descend(observations, particles, loose, "log", steps, uniform_residual(observations, 0.0))


def mpiexec(ranks):
    as_root = ["--allow-run-as-root"] * (os.geteuid() == 0)
    return [shutil.which("mpiexec"), *as_root, "--oversubscribe", "-n", str(ranks)]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def differing(first, second):
    """The names of the files that two folders do not have alike."""
    first = contents(first)
    second = contents(second)
    return sorted(name for name in {*first, *second} if first.get(name) != second.get(name))


def reader_of(experiment):
    (reader := JointPIVReader()).SetFileName(str(experiment))
    return reader


def after(source, kind, port=0, **properties):
    algorithm = kind()
    algorithm.SetInputConnection(source.GetOutputPort(port))
    for name, value in properties.items():
        getattr(algorithm, f"Set{name}")(value)
    return algorithm


def contents(folder):
    """Without the lock's file, which holds nothing."""
    files = (path for path in folder.rglob("*") if path.is_file() and path.parts[-2:] != (".jointpiv", "lock"))
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def read_vtk(path):
    reader = vtkXMLImageDataReader() if path.suffix == ".vti" else vtkXMLPolyDataReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


def point_array(data, name="velocity"):
    return vtk_to_numpy(data.GetPointData().GetArray(name))


def points_of(data):
    return vtk_to_numpy(data.GetPoints().GetData())


def read_grid(path):
    """Through VTK's own reader, and none of jointpiv's conversions."""
    image = read_vtk(path)
    values = point_array(image).reshape(*image.GetDimensions()[::-1], 3).transpose(2, 1, 0, 3)
    return Grid(values, np.array(image.GetOrigin()), np.array(image.GetSpacing()))


def read_result(folder, pair=0):
    cloud = read_vtk(folder / f"particles_{pair:04d}.vtp")
    return Particles(points_of(cloud), point_array(cloud)), read_grid(folder / f"flow_{pair:04d}.vti")


def moved_in_image(camera, right, down):
    return PinholeCamera(np.array([[1, 0, right], [0, 1, down], [0, 0, 1]]) @ camera.matrix)


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new, 1))


def prepend(experiment, keys):
    experiment.write_text(f"{keys}\n{experiment.read_text()}")
    return experiment


def for_each_camera(experiment, keys):
    experiment.write_text(experiment.read_text().replace("[[camera]]", f"[[camera]]\n{keys}"))


def refilled(experiment, write):
    """The experiment, after `write(folder, camera)` has replaced each camera's images. Its patterns match all files."""
    for k, folder in enumerate(sorted(experiment.parent.glob("cam?"))):
        shutil.rmtree(folder)
        folder.mkdir()
        write(folder, k)
    experiment.write_text(experiment.read_text().replace("*.tif", "*"))
    return experiment
