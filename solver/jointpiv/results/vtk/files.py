"""VTK's XML files."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from vtkmodules.vtkIOXML import (
    vtkXMLImageDataWriter,
    vtkXMLPolyDataReader,
    vtkXMLPolyDataWriter,
    vtkXMLUnstructuredGridReader,
)

from jointpiv.errors import InputError
from jointpiv.files.atomic import replacing, write_text
from jointpiv.files.text import read_bytes
from jointpiv.outputs import Particles
from jointpiv.results.vtk.datasets import particles_from_vtk

POINT_SUFFIXES = {".vtp": vtkXMLPolyDataReader, ".vtu": vtkXMLUnstructuredGridReader}


def write_dataset(path: Path, dataset: Any) -> None:
    """Raw binary: measured values hardly compress, and trying would take as long as a round of the solver."""
    writer = vtkXMLImageDataWriter() if dataset.IsA("vtkImageData") else vtkXMLPolyDataWriter()
    writer.SetInputData(dataset)
    writer.SetCompressorTypeToNone()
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


def read_points(path: Path) -> Particles:
    read_bytes(path, 0)
    reader = POINT_SUFFIXES[path.suffix.lower()]()
    failures = _catch_errors(reader)
    reader.SetFileName(str(path))
    if reader.CanReadFile(str(path)):
        reader.Update()
    if failures or not reader.GetOutput().GetNumberOfPoints():
        raise InputError(f"{path}: it holds no points, or is cut off or damaged. Save it again.")
    return particles_from_vtk(reader.GetOutput())


def _catch_errors(algorithm: Any) -> list[str]:
    failures: list[str] = []
    for source in (algorithm, algorithm.GetExecutive()):
        source.AddObserver("ErrorEvent", lambda _, event: failures.append(event))
    return failures
