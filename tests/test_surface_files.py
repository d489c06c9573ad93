"""Bodies' files, as programs write them, as people save them again, and damaged."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from vtkmodules.vtkFiltersSources import vtkSphereSource
from vtkmodules.vtkIOGeometry import vtkOBJWriter, vtkSTLWriter
from vtkmodules.vtkIOPLY import vtkPLYWriter
from vtkmodules.vtkIOXML import vtkXMLPolyDataWriter

from jointpiv import InputError, read_surface

WRITERS = {".stl": vtkSTLWriter, ".ply": vtkPLYWriter, ".obj": vtkOBJWriter, ".vtp": vtkXMLPolyDataWriter}
TEXTS = ["text.stl", "text.ply", "text.obj"]
NAMES = [*TEXTS, "binary.STL", "binary.ply", "binary.vtp"]
RADIUS, TRIANGLES = 12.5, 96


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """The bytes of a sphere in each format."""
    (sphere := vtkSphereSource()).SetRadius(RADIUS)
    paths = [tmp_path_factory.mktemp("sphere") / name for name in NAMES]
    for path in paths:
        writer = WRITERS[path.suffix.lower()]()
        if hasattr(writer, "SetFileTypeToASCII"):
            (writer.SetFileTypeToASCII if path.stem == "text" else writer.SetFileTypeToBinary)()
        writer.SetInputConnection(sphere.GetOutputPort())
        writer.SetFileName(str(path))
        writer.Write()
    return {path.name: path.read_bytes() for path in paths}


def assert_is_the_sphere(path, data):
    path.write_bytes(data)
    surface = read_surface(path)
    assert len(surface.triangles) == TRIANGLES
    assert np.linalg.norm(surface.vertices, axis=1) == pytest.approx(RADIUS, abs=1e-3)
    assert np.sign(surface.distances(np.array([[0, 0, 0], [20, 0, 0]]))).tolist() == [-1, 1]


@pytest.mark.parametrize("name", NAMES)
def test_every_format_gives_the_same_body(name, files, tmp_path):
    assert_is_the_sphere(tmp_path / name, files[name])


SAVED = {
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "windows": lambda text: text.replace("\n", "\r\n").encode(),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "capitals": lambda text: text.upper().encode(),
    "tabs and empty lines": lambda text: text.replace(" ", "\t").replace("\n", " \n\n").encode(),
    "a title": lambda text: f"Kugel für Versuch 3\n{text}".encode("cp1252"),
    "decimal commas": lambda text: re.sub(r"(?<!ascii 1)\.", ",", text).encode(),
    "no last line end": lambda text: text.rstrip().encode(),
}


@pytest.mark.parametrize("how", SAVED)
@pytest.mark.parametrize("name", TEXTS)
def test_text_gives_the_same_body_however_it_was_saved(name, how, files, tmp_path):
    assert_is_the_sphere(tmp_path / name, SAVED[how](files[name].decode()))


@pytest.mark.parametrize("count", [0, TRIANGLES, 2**32 - 1])
def test_a_binary_stl_is_read_whatever_its_header_says(count, files, tmp_path):
    header = b"solid part".ljust(80) + count.to_bytes(4, "little")
    assert_is_the_sphere(tmp_path / "part.stl", header + files["binary.STL"][84:])


@pytest.mark.parametrize("name", TEXTS)
def test_a_damaged_number_is_quoted(name, files, tmp_path):
    (tmp_path / name).write_bytes(files[name].replace(b"12.5", b"12.5mm", 1))
    with pytest.raises(InputError, match=rf"{name}: the line .*12\.5mm"):
        read_surface(tmp_path / name)


@pytest.mark.parametrize("name", ["text.ply", "binary.ply"])
def test_a_ply_header_cannot_ask_for_more_than_the_file_holds(name, files, tmp_path):
    (tmp_path / name).write_bytes(files[name].replace(b"element face 96", b"element face 999999999"))
    with pytest.raises(InputError, match="cut off or damaged"):
        read_surface(tmp_path / name)


@pytest.mark.parametrize("word", [b"element vertex", b"float y", b"element face", b"vertex_indices"])
def test_a_ply_file_without_vertices_or_faces_is_refused(word, files, tmp_path):
    (tmp_path / "scan.ply").write_bytes(files["binary.ply"].replace(word, word + b"2"))
    with pytest.raises(InputError, match="Save it as a surface"):
        read_surface(tmp_path / "scan.ply")


LAST_CORNER = {"text.ply": (3, b"9999"), "binary.ply": (4, b"\xff" * 4), "text.obj": (2, b" 9999")}


@pytest.mark.parametrize("name", LAST_CORNER)
def test_a_face_with_a_vertex_that_is_not_there_is_refused(name, files, tmp_path):
    length, wrong = LAST_CORNER[name]
    (tmp_path / name).write_bytes(files[name][:-length] + wrong)
    with pytest.raises(InputError, match=name):
        read_surface(tmp_path / name)


@given(name=st.sampled_from(NAMES), share=st.floats(0, 0.9))
def test_a_file_that_is_cut_off_is_refused(files, tmp_path_factory, name, share):
    path = tmp_path_factory.mktemp("cut") / name
    path.write_bytes(files[name][: int(share * len(files[name]))])
    with pytest.raises(InputError, match=name):
        read_surface(path)
