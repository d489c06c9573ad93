"""VTK's XML files."""

from __future__ import annotations

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from vtkmodules.vtkCommonCore import vtkVersion
from vtkmodules.vtkIOGeometry import vtkOBJReader, vtkSTLReader
from vtkmodules.vtkIOPLY import vtkPLYReader
from vtkmodules.vtkIOXML import (
    vtkXMLImageDataReader,
    vtkXMLImageDataWriter,
    vtkXMLPolyDataReader,
    vtkXMLPolyDataWriter,
    vtkXMLUnstructuredGridReader,
)

from jointpiv import limits
from jointpiv.errors import InputError, error_context
from jointpiv.export.vtk.datasets import particles_from_vtk, tracks_from_vtk
from jointpiv.export.vtk.surfaces import surface_from_vtk
from jointpiv.export.vtk.vector_field import VectorField
from jointpiv.files.atomic import replacing, write_text
from jointpiv.files.surfaces import tidy_obj, tidy_ply, tidy_stl
from jointpiv.files.text import read_bytes
from jointpiv.outputs import Grid, Particles, Tracks
from jointpiv.walls.surface import Surface

_TAIL = 1024  # bytes: the last tag, and any blank lines or comment after it
_BLOCK = 1 << 20  # bytes that are compressed together; under 64 KB, LZ4 finds a third fewer repeats
POINT_SUFFIXES = {".vtp": vtkXMLPolyDataReader, ".vtu": vtkXMLUnstructuredGridReader}
_SURFACE_SUFFIXES = {
    ".stl": (vtkSTLReader, tidy_stl),
    ".ply": (vtkPLYReader, tidy_ply),
    ".obj": (vtkOBJReader, tidy_obj),
    ".vtp": (vtkXMLPolyDataReader, read_bytes),
}


def write_dataset(path: Path, dataset: Any) -> None:
    """Write binary XML with LZ4. zlib would save a further quarter, and take as long as tracking a frame."""
    writer = vtkXMLImageDataWriter() if dataset.IsA("vtkImageData") else vtkXMLPolyDataWriter()
    writer.SetInputData(dataset)
    writer.SetCompressorTypeToLZ4()
    writer.SetCompressionLevel(9)
    writer.SetBlockSize(_BLOCK)
    writer.EncodeAppendedDataOff()
    writer.SetHeaderTypeToUInt64()
    failures = _catch_errors(writer)
    with replacing(path) as draft:
        draft.touch()
        writer.SetFileName(str(draft))
        if not writer.Write() or failures or writer.GetErrorCode():
            raise OSError("the disk may be full")


def write_collection(path: Path, files: Mapping[float, str]) -> None:
    """A .pvd time series, from times to file names."""
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for time, name in files.items():
        ElementTree.SubElement(collection, "DataSet", timestep=f"{time:.12g}", file=name)
    ElementTree.indent(root)
    write_text(path, ElementTree.tostring(root, "unicode") + "\n")


def read_collection(path: Path) -> dict[float, str]:
    """The inverse of `write_collection`."""
    text = read_bytes(path)
    try:
        entries = ElementTree.fromstring(text).iter("DataSet")
        return dict(sorted((float(entry.attrib["timestep"]), Path(entry.attrib["file"]).name) for entry in entries))
    except (ElementTree.ParseError, KeyError, ValueError):
        raise InputError(f"{path}: it is cut off or damaged. Run 'jointpiv run' again, which writes it anew.") from None


def read_points(path: Path) -> Particles:
    """The particles of a .vtp or .vtu file."""
    return particles_from_vtk(_read(path, POINT_SUFFIXES[path.suffix.lower()]()))


def read_track_points(path: Path) -> Tracks:
    """The ids, times and positions of a .vtp or .vtu file."""
    with error_context(path):
        return tracks_from_vtk(_read(path, POINT_SUFFIXES[path.suffix.lower()]()))


def read_surface(path: str | Path) -> Surface:
    """A body's closed surface in world units, for a `Wall`, from an STL, PLY, OBJ or VTP file."""
    path = Path(path)
    if path.suffix.lower() not in _SURFACE_SUFFIXES:
        raise InputError(f"{path}: the ending names no known format. Save it as {', '.join(_SURFACE_SUFFIXES)}.")
    reader, tidy = _SURFACE_SUFFIXES[path.suffix.lower()]
    read_bytes(path, 0)
    limits.refuse_above(path.stat().st_size, limits.MOST_TEXT_BYTES, f"bytes in {path}", "Decimate the surface.")
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, "body")).write_bytes(tidy(path))
        return surface_from_vtk(_read(path, reader(), copy), path.name)


def read_image_data(path: Path) -> Any:
    """The vtkImageData of a .vti file."""
    return _read(path, vtkXMLImageDataReader())


def read_poly_data(path: Path) -> Any:
    """The vtkPolyData of a .vtp file, which may have no points."""
    return _read(path, vtkXMLPolyDataReader(), may_be_empty=True)


def read_dataset(path: Path) -> Any:
    """The data of a .vti or .vtp file."""
    return read_image_data(path) if path.suffix == ".vti" else read_poly_data(path)


def read_field_data(path: Path) -> Any:
    """Read a result file without its point arrays, which is quick."""
    reader = vtkXMLImageDataReader() if path.suffix == ".vti" else vtkXMLPolyDataReader()
    reader.GetPointDataArraySelection().SetUnknownArraySetting(0)
    return _read(path, reader, may_be_empty=True)


def point_array_names(path: Path) -> list[str]:
    """Return the names of a .vti file's point arrays, from its header alone. A damaged file has none."""
    reader = vtkXMLImageDataReader()
    _catch_errors(reader)
    reader.SetFileName(str(path))
    reader.UpdateInformation()
    return [reader.GetPointArrayName(n) for n in range(reader.GetNumberOfPointArrays())]


def read_flow(path: Path) -> Grid:
    """Its velocity and support."""
    reader = vtkXMLImageDataReader()
    for name in ("speed", "vorticity", "q_criterion", "acceleration", "uncertainty"):
        reader.GetPointDataArraySelection().DisableArray(name)
    return VectorField(_read(path, reader)).grid()


def vtk_version() -> str:
    """Such as "9.3.0"."""
    return str(vtkVersion.GetVTKVersion())


def _read(path: Path, reader: Any, copy: Path | None = None, may_be_empty: bool = False) -> Any:
    """The reader's output. Messages name `path`, also where a tidied `copy` of it is read."""
    read_bytes(path, 0)
    failures = _catch_errors(reader)
    reader.SetFileName(str(copy or path))
    if is_readable := copy or (_is_closed(path) and reader.CanReadFile(str(path))):
        reader.Update()
    if failures or not (is_readable and (may_be_empty or reader.GetOutput().GetNumberOfPoints())):
        raise InputError(f"{path}: it holds no points, or is cut off or damaged. Save it again.")
    return reader.GetOutput()


def _is_closed(path: Path) -> bool:
    """Whether an XML file has its last tag. Of one that is cut off, VTK's parser would print an error of its own."""
    with open(path, "rb") as file:
        file.seek(max(path.stat().st_size - _TAIL, 0))
        return b"</VTKFile>" in file.read()


def _catch_errors(algorithm: Any) -> list[str]:
    failures: list[str] = []
    for source in (algorithm, algorithm.GetExecutive()):
        source.AddObserver("ErrorEvent", lambda _, event: failures.append(event))
    return failures
