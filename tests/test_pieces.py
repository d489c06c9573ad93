"""Cutting outputs into pieces and joining them, as the ranks of a pvserver do. Real ranks are in test_paraview.py."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersSources import vtkSphereSource

from jointpiv import Grid, Particles, Report, Tracks
from jointpiv.export.vtk.datasets import grid_to_vtk, particles_to_vtk, tracks_to_vtk
from jointpiv.export.vtk.pieces import from_bytes, joined, piece_of, to_bytes
from jointpiv.export.vtk.surfaces import surface_from_vtk
from jointpiv_paraview import filters
from support import after, points_of, reader_of, seeds

REPORT = Report(0.5, {"blob_size": 1 / 3}, reliable=False, warnings=["caf\u00e9 <b> & co"])


def content(data):
    """All that a filter could tell apart."""
    facts = {"cells": data.GetNumberOfCells()}
    for place in ("PointData", "CellData", "FieldData"):
        own = getattr(data, f"Get{place}")()
        for array in map(own.GetAbstractArray, range(own.GetNumberOfArrays())):
            values = [array.GetValue(n) for n in range(array.GetNumberOfValues())]
            facts[place, array.GetName()] = array.GetNumberOfComponents(), values
    roles = (getattr(data.GetPointData(), f"Get{role}")() for role in ("Scalars", "Vectors", "GlobalIds"))
    facts["roles"] = [each and each.GetName() for each in roles]
    if data.IsA("vtkImageData"):
        return facts | {"grid": (data.GetExtent(), data.GetOrigin(), data.GetSpacing())}
    return facts | {
        "points": points_of(data).tolist(),
        "lines": vtk_to_numpy(data.GetLines().GetOffsetsArray()).tolist(),
    }


def outputs(seed):
    random = np.random.default_rng(seed)
    count = random.integers(2, 30)
    vectors = random.normal(size=(count, 3))
    ids = 2**40 + np.arange(count)
    shape = random.integers(2, 7, 3)
    blanked = random.random(shape - 1) < 0.3
    blanked[0, 0, 0] = True
    yield particles_to_vtk(Particles(vectors / 3, vectors, random.random(count, np.float32), ids=ids), REPORT)
    yield tracks_to_vtk(
        Tracks(np.repeat(ids, 2), np.tile([0.0, 1.0], count), *random.normal(size=(3, 2 * count, 3)), 1)
    )
    yield grid_to_vtk(Grid(random.normal(size=(*shape, 3)), vectors[0], random.random(3) + 1, blanked=blanked), REPORT)


@given(seeds, st.integers(1, 9), st.integers(0, 2))
def test_pieces_that_have_travelled_join_to_the_whole(seed, count, ghost_levels):
    for whole in outputs(seed):
        pieces = [piece_of(whole, piece, count, ghost_levels) for piece in range(count)]
        assert ghost_levels or sum(each.GetNumberOfCells() for each in pieces) == whole.GetNumberOfCells()
        arrived = [from_bytes(to_bytes(each)) for each in pieces if each.GetNumberOfPoints()]
        assert content(joined(arrived)) == content(whole)


@pytest.mark.parametrize("count", [2, 3, 7])
def test_the_pieces_of_a_sphere_close_again(count):
    spheres = [vtkSphereSource() for _ in range(count)]
    for piece, sphere in enumerate(spheres):
        sphere.UpdatePiece(piece, count, 0)
    surface = surface_from_vtk(joined([each.GetOutput() for each in spheres]), "sphere")
    assert (len(surface.vertices), len(surface.triangles)) == (50, 96)


def test_a_filter_gives_each_particle_to_one_piece(written, messages):
    solve = after(reader_of(written), filters.JointPIVSolve)
    solve.Update()
    whole = points_of(solve.GetOutputDataObject(0)).copy()
    cells = solve.GetOutputDataObject(1).GetNumberOfCells()
    parts = []
    for piece in range(3):
        solve.UpdatePiece(piece, 3, 0)
        parts.append(points_of(solve.GetOutputDataObject(0)).copy())
        cells -= solve.GetOutputDataObject(1).GetNumberOfCells()
        assert solve.GetOutputDataObject(2).GetNumberOfRows() == (piece == 0)
    assert np.array_equal(np.concatenate(parts), whole)
    assert (cells, messages()) == (0, "")
