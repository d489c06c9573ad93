"""Data sets in pieces, one for each rank of a pvserver or pvbatch, and as bytes that pass between those."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from vtkmodules import vtkIOXML
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import VTK_POLY_DATA, VTK_UNSTRUCTURED_GRID
from vtkmodules.vtkCommonDataModel import vtkDataSetAttributes, vtkImageData, vtkPolyData
from vtkmodules.vtkCommonExecutionModel import vtkExtentTranslator
from vtkmodules.vtkFiltersCore import vtkAppendDataSets
from vtkmodules.vtkFiltersGeometry import vtkCompositeDataGeometryFilter

from jointpiv.export.vtk.arrays import add_array, add_points, cells, get_array, named_blocks

_KINDS = ("ImageData", "PolyData", "UnstructuredGrid", "StructuredGrid", "RectilinearGrid")
_CELLS = ("Verts", "Lines", "Polys")
_SAME_POINT = 1e-7  # of the diagonal: pieces compute their shared points alike, up to the rounding of float32
_GHOSTS = vtkDataSetAttributes.GhostArrayName()


def runs_on_first_rank_only() -> bool:
    """Whether this is a script of a parallel pvbatch without --symmetric, whose other ranks never run it."""
    remoting = sys.modules.get("paraview.modules.vtkRemotingCore")
    process = remoting and remoting.vtkProcessModule.GetProcessModule()
    return bool(process and process.GetNumberOfLocalPartitions() > 1 and not process.GetSymmetricMPIMode())


def to_bytes(data: Any) -> bytes:
    """A data set, or the surface of a composite one. VTK's own transfer rounds origins, and cuts ids to 32 bits."""
    if data.IsA("vtkCompositeDataSet"):
        (surface := vtkCompositeDataGeometryFilter()).SetInputDataObject(data)
        surface.Update()
        data = surface.GetOutput()
    kind = next(kind for kind in _KINDS if data.IsA(f"vtk{kind}"))
    writer = getattr(vtkIOXML, f"vtkXML{kind}Writer")()
    writer.SetInputData(data)
    writer.SetDataModeToBinary()
    writer.SetCompressorTypeToNone()
    writer.SetHeaderTypeToUInt64()
    writer.WriteToOutputStringOn()
    writer.Write()
    return f"{kind} {writer.GetOutputString()}".encode()


def from_bytes(message: bytes) -> Any:
    """The inverse of `to_bytes`."""
    kind, _, text = message.decode().partition(" ")
    reader = getattr(vtkIOXML, f"vtkXML{kind}Reader")()
    reader.ReadFromInputStringOn()
    reader.SetInputString(text)
    reader.Update()
    return reader.GetOutput()


def for_other_ranks(data: Any) -> bytes | list[str] | None:
    """Return what the other ranks need of an output for `piece_of`: all of it, the names of its blocks, or nothing."""
    if data is not None and data.IsA("vtkMultiBlockDataSet"):
        return [data.GetMetaData(n).Get(data.NAME()) for n in range(data.GetNumberOfBlocks())]
    return to_bytes(data) if _can_be_cut(data) else None


def from_first_rank(message: bytes | list[str] | None) -> Any:
    """The inverse of `for_other_ranks`, with empty blocks."""
    return named_blocks(dict.fromkeys(message)) if isinstance(message, list) else message and from_bytes(message)


def piece_of(data: Any, piece: int, count: int, ghost_levels: int = 0) -> Any:
    """One of `count`, with all the arrays and field data, or None. `joined` gives the whole again, in its order.

    Images and vtkPolyData of one kind of cell are cut, and all else is in piece 0. The others have its tree of blocks,
    without which ParaView's rendering hangs.
    """
    if _can_be_cut(data):
        return (
            _sub_image(data, piece, count, ghost_levels)
            if data.IsA("vtkImageData")
            else _some_cells(data, piece, count)
        )
    return from_first_rank(for_other_ranks(data)) if piece else data


def joined(pieces: Sequence[Any]) -> Any:
    """The whole of some pieces that have points. It has the first one's field data."""
    if len(pieces) == 1:
        return pieces[0]
    if pieces[0].IsA("vtkImageData"):
        return _whole_image(pieces)
    joiner = vtkAppendDataSets()
    for part in pieces:
        (own := part.NewInstance()).DeepCopy(part)
        if hasattr(own, "RemoveGhostCells") and own.HasAnyGhostCells():
            own.RemoveGhostCells()
        joiner.AddInputData(own)
    are_polygons = all(piece.IsA("vtkPolyData") for piece in pieces)
    joiner.SetOutputDataSetType(VTK_POLY_DATA if are_polygons else VTK_UNSTRUCTURED_GRID)
    joiner.SetMergePoints(any(piece.GetMaxCellSize() > 1 and not _are_lines(piece) for piece in pieces))
    joiner.SetToleranceIsAbsolute(False)
    joiner.SetTolerance(_SAME_POINT)
    joiner.Update()
    whole = joiner.GetOutputDataObject(0)
    whole.GetFieldData().ShallowCopy(pieces[0].GetFieldData())
    return whole


def _can_be_cut(data: Any) -> bool:
    if data is None or not (data.IsA("vtkDataSet") and data.GetNumberOfCells()):
        return False
    if data.IsA("vtkPolyData"):
        return data.GetNumberOfCells() in [getattr(data, f"GetNumberOf{kind}")() for kind in _CELLS]
    return bool(data.IsA("vtkImageData"))


def _are_lines(data: Any) -> bool:
    return bool(data.IsA("vtkPolyData") and not data.GetNumberOfPolys() + data.GetNumberOfStrips())


def _sub_image(image: Any, piece: int, count: int, ghost_levels: int) -> Any:
    translator = vtkExtentTranslator()
    own = [0] * 6
    padded = [0] * 6
    for extent, levels in ((own, 0), (padded, ghost_levels)):
        translator.PieceToExtentThreadSafe(piece, count, levels, image.GetExtent(), extent, translator.BLOCK_MODE, 0)
    part = vtkImageData()
    if own[1] >= own[0]:
        part.ShallowCopy(image)
        part.Crop(padded)
        if padded != own:
            for container in (part.GetPointData(), part.GetCellData()):
                if (flags := get_array(container, _GHOSTS)) is not None:  # they may still be the whole image's own
                    add_array(container, _GHOSTS, flags)
            part.GenerateGhostArray(own)
    return part


def _some_cells(data: Any, piece: int, count: int) -> Any:
    total = data.GetNumberOfCells()
    rows = np.arange(-(-total * piece // count), -(-total * (piece + 1) // count))
    kind = next(kind for kind in _CELLS if getattr(data, f"GetNumberOf{kind}")() == total)
    part = vtkPolyData()
    part.GetFieldData().ShallowCopy(data.GetFieldData())
    if not len(rows):
        return part
    all_cells = getattr(data, f"Get{kind}")()
    bounds = vtk_to_numpy(all_cells.GetOffsetsArray())[rows[0] : rows[-1] + 2]
    used = vtk_to_numpy(all_cells.GetConnectivityArray())[bounds[0] : bounds[-1]]
    points, corners = np.unique(used, return_inverse=True)
    add_points(part, vtk_to_numpy(data.GetPoints().GetData())[points])
    getattr(part, f"Set{kind}")(cells(bounds - bounds[0], corners))
    for source, target, chosen in (
        (data.GetPointData(), part.GetPointData(), points),
        (data.GetCellData(), part.GetCellData(), rows),
    ):
        for name, values in _allocated(source, target, len(chosen)).items():
            values[:] = np.asarray(get_array(source, name))[chosen]
    return part


def _whole_image(pieces: Sequence[Any]) -> Any:
    """Where pieces overlap, a value that is neither hidden nor a duplicate wins."""
    extents = np.array([piece.GetExtent() for piece in pieces]).reshape(-1, 3, 2)
    low = extents[..., 0].min(axis=0)
    whole = vtkImageData()
    whole.SetExtent(np.c_[low, extents[..., 1].max(axis=0)].ravel().tolist())
    whole.SetOrigin(pieces[0].GetOrigin())
    whole.SetSpacing(pieces[0].GetSpacing())
    whole.SetDirectionMatrix(pieces[0].GetDirectionMatrix())
    whole.GetFieldData().ShallowCopy(pieces[0].GetFieldData())
    for getter, less in (("GetPointData", 0), ("GetCellData", 1)):
        shape, *sizes = (np.maximum(np.array(image.GetDimensions()) - less, 1) for image in (whole, *pieces))
        target, *sources = (getattr(image, getter)() for image in (whole, *pieces))
        arrays = _allocated(sources[0], target, int(shape.prod()))
        rows = np.arange(shape.prod()).reshape(shape[::-1])
        flags = np.full(rows.size, 255, np.uint8)
        for source, start, size in zip(sources, extents[..., 0] - low, sizes, strict=True):
            places = rows[tuple(map(slice, start, start + size))[::-1]].ravel()
            own = np.zeros(len(places), np.uint8) + (0 if (found := get_array(source, _GHOSTS)) is None else found)
            better = own < flags[places]
            flags[places[better]] = own[better]
            for name, values in arrays.items():
                if (found := get_array(source, name)) is not None:
                    values[places[better]] = found[better]
        target.RemoveArray(_GHOSTS)
        if (hidden := flags & ~np.uint8(vtkDataSetAttributes.DUPLICATECELL)).any():  # points have the same flag
            add_array(target, _GHOSTS, hidden)
    return whole


def _allocated(source: Any, target: Any, count: int) -> dict[str, np.ndarray]:
    """Give `target` the numeric arrays of `source`, in their roles, with `count` rows of zeros. Returns views."""
    views = {}
    for array in map(source.GetArray, range(source.GetNumberOfArrays())):
        if array is not None and array.GetName():
            new = array.CreateArray(array.GetDataType())
            new.SetName(array.GetName())
            new.SetNumberOfComponents(array.GetNumberOfComponents())
            new.SetNumberOfTuples(count)
            new.Fill(0)
            place = target.AddArray(new)
            for role in range(source.NUM_ATTRIBUTES):
                if source.GetAbstractAttribute(role) is array:
                    target.SetActiveAttribute(place, role)
            views[array.GetName()] = vtk_to_numpy(new)
    return views
