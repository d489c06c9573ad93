"""STL, OBJ and PLY files, checked and tidied for VTK's readers.

Those trust a file, and crash on some damaged ones. They also refuse text as editors save it, such as UTF-16. Each
function returns the bytes that its reader expects, or raises InputError. trimesh is no substitute: it refuses such text
too, and takes a text file that is cut off for a smaller body.
"""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import Literal

from jointpiv import limits
from jointpiv.errors import InputError
from jointpiv.files.text import content_lines, read_bytes, read_text

_NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?"
_STL_HEADER = 84  # bytes, which end in the count of triangles
_STL_TRIANGLE = 50  # bytes
_STL_FACET = "facet normal 0 0 0\nouter loop\n{}\n{}\n{}\nendloop\nendfacet\n"
_PLY_BYTES = {"char": 1, "uchar": 1, "short": 2, "ushort": 2, "int": 4, "uint": 4, "float": 4, "double": 8}
_PLY_BYTES |= {"int8": 1, "uint8": 1, "int16": 2, "uint16": 2, "int32": 4, "uint32": 4, "float32": 4, "float64": 8}
_PLY_HEADER = re.compile(
    r"ply\nformat (?:ascii|binary_little_endian|binary_big_endian) 1\.0\n"
    r"(?:element \S+ \d{{1,9}}\n(?:property (?:list {0} )?{0} \S+\n)+)+".format(f"(?:{'|'.join(_PLY_BYTES)})")
)
_PLY_BODY = (
    *(rf"element vertex \d+\n(?:property .*\n)*property \w+ {axis}\n" for axis in "xyz"),
    r"element face \d+\n(?:property .*\n)*property list \w+ \w+ vertex_indices\n",
)


def tidy_stl(path: Path) -> bytes:
    """Binary or text. Only the content tells which: binary files often begin with "solid", or state no count."""
    data = read_bytes(path)
    if _is_text_stl(data):
        text = _plain_lines(read_text(path))
        corners = _checked(path, re.findall(r"(?m)^vertex\b.*", text), rf"vertex(?: {_NUMBER}){{3}}")
        if not corners or len(corners) != 3 * len(re.findall(r"(?m)^end ?loop", text)):
            raise _damaged(path)
        limits.check_triangle_count(len(corners) // 3)
        facets = map(_STL_FACET.format, corners[::3], corners[1::3], corners[2::3])
        return f"solid body\n{''.join(facets)}endsolid body\n".encode()
    count, rest = divmod(len(data) - _STL_HEADER, _STL_TRIANGLE)
    stated = int.from_bytes(data[_STL_HEADER - 4 : _STL_HEADER], "little")
    if count < 1 or (rest and stated != count):
        raise _damaged(path)
    limits.check_triangle_count(count)
    return bytes(_STL_HEADER - 4) + count.to_bytes(4, "little") + data[_STL_HEADER : len(data) - rest]


def tidy_obj(path: Path) -> bytes:
    """Its vertices and faces, without colours, textures and normals."""
    text = _plain_lines(read_text(path)).replace("\\\n", " ")
    rows = [" ".join(re.sub(r"/\S*", "", row).split()) for row in re.findall(r"(?m)^[vf][ ,;].*", text)]
    rows = _checked(path, rows, rf"v(?: {_NUMBER}){{3,}}|f(?: -?\d{{1,9}}){{3,}}")
    return "".join(" ".join(row.split()[: 4 if row[0] == "v" else None]) + "\n" for row in rows).encode()


def tidy_ply(path: Path) -> bytes:
    """Binary or text, if it holds all the elements that its header announces."""
    data = read_bytes(path)
    binary = re.match(rb"(?s)(.{0,4000}?format\s+binary_.*?)end_header\r?\n", data)
    text = binary[1].decode("latin-1") if binary else read_text(path)
    head, _, rows = _plain_lines(text).partition("end_header\n")
    header = "".join(re.findall(r"(?m)^(?:ply|(?:format|element|property) .*)\n", head))
    header = header.replace("vertex_index\n", "vertex_indices\n")
    if not _PLY_HEADER.fullmatch(header) or bool(binary) == ("format ascii" in header):
        raise _damaged(path)
    if not all(re.search(part, header) for part in _PLY_BODY):
        raise InputError(f"{path}: its header names no vertices with x, y and z, or no faces. Save it as a surface.")
    if binary:
        body = data[binary.end() :]
    else:
        body = "\n".join([*_checked(path, rows.splitlines(), rf"{_NUMBER}(?: {_NUMBER})*"), ""]).encode()
    if not _is_whole_ply(header, body):
        raise _damaged(path)
    return f"{header}end_header\n".encode() + body


def _is_text_stl(data: bytes) -> bool:
    """Whether its beginning has the words of a facet, in any encoding. A binary header is too short for them."""
    return re.search(rb"(?is)facet.*vertex.*vertex.*vertex", data[:8000].replace(b"\0", b"")) is not None


def _plain_lines(text: str) -> str:
    """In lower case, with single spaces, and without comments and empty lines."""
    return "".join(" ".join(line.split()) + "\n" for line in content_lines(text.lower()))


def _checked(path: Path, rows: list[str], pattern: str) -> list[str]:
    """The rows, with decimal commas as points. Raises InputError for one that does not match the pattern."""
    tidied = rows if any("." in row for row in rows) else [row.replace(",", ".") for row in rows]
    matches = re.compile(pattern, re.ASCII).fullmatch
    for row, tidy in zip(rows, tidied, strict=True):
        if not matches(tidy):
            raise InputError(f"{path}: the line {row[:60]!r} is cut off, or its numbers are damaged. Save it again.")
    return tidied


def _is_whole_ply(header: str, body: bytes) -> bool:
    """Whether the body is as long as the header and its own lists announce, and its faces name only its vertices."""
    is_text = "format ascii" in header
    order: Literal["big", "little"] = "big" if "big_endian" in header else "little"
    words = body.split() if is_text else []
    size = len(words) if is_text else len(body)
    vertices = int(re.findall(r"element vertex (\d+)", header)[0])

    def count_at(at: int, width: int) -> float:
        if is_text:
            return int(words[at]) if at < size and words[at].isdigit() else math.inf
        return int.from_bytes(body[at : at + width], order)

    at = 0
    for count, text in re.findall(r"element \S+ (\d+)\n((?:property .*\n)+)", header):
        # Each has the size of its value; a list has that of its length, and then that of an entry.
        lines = [line.replace("list ", "", 1).split() for line in text.splitlines()]
        properties = [(name, [1 if is_text else _PLY_BYTES[kind] for kind in kinds]) for _, *kinds, name in lines]
        if all(len(sizes) == 1 for _, sizes in properties):
            at += int(count) * sum(sizes[0] for _, sizes in properties)
            continue
        for _ in range(int(count)):
            for name, (first, *entry) in properties:
                start = at + first
                if (end := start + (entry[0] * count_at(at, first) if entry else 0)) > size:
                    return False
                at = int(end)
                corners = range(start, at, entry[0]) if entry and name == "vertex_indices" else ()
                if any(count_at(corner, entry[0]) >= vertices for corner in corners):
                    return False
    return at == size if is_text else at <= size


def _damaged(path: Path) -> InputError:
    return InputError(f"{path}: it is no {path.suffix[1:].upper()} file, or is cut off or damaged. Save it again.")
