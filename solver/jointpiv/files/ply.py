"""Whether a PLY file is whole. VTK's reader crashes on one that is cut off."""

from __future__ import annotations

import re

_BYTES = {"char": 1, "uchar": 1, "short": 2, "ushort": 2, "int": 4, "uint": 4, "float": 4, "double": 8}


def is_whole_ply(data: bytes) -> bool:
    """Whether the bytes begin with a PLY header, and hold all the elements that it announces."""
    header = re.match(rb"ply\r?\n(.*?)end_header\r?\n", data, re.DOTALL)
    if header is None:
        return False
    text = header[1].decode("latin-1")
    elements = [
        (int(count), [line.split() for line in re.findall(r"(?m)^property (.*)", rest)])
        for count, rest in re.findall(r"(?ms)^element +\S+ +(\d+)(.*?)(?=^element|\Z)", text)
    ]
    body = data[header.end() :]
    is_text = "format ascii" in text
    words = body.split() if is_text else []
    size = len(words) if is_text else len(body)
    at = 0
    try:
        for count, properties in elements:
            # Each has the size of its value; a list has that of its length, and then that of an entry.
            sizes = [[1 if is_text else _size(kind) for kind in each[each[0] == "list" : -1]] for each in properties]
            if all(len(each) == 1 for each in sizes):
                at += count * sum(each[0] for each in sizes)
                continue
            for _ in range(min(count, size + 1)):
                for first, *entry in sizes:
                    if entry and is_text:
                        at += abs(int(words[at]))
                    elif entry:
                        at += entry[0] * int.from_bytes(
                            body[at : at + first], "big" if "big_endian" in text else "little"
                        )
                    at += first
    except (IndexError, KeyError, ValueError):
        return False
    return at <= size


def _size(kind: str) -> int:
    bits = re.fullmatch(r"(?:u?int|float)(\d+)", kind)
    return int(bits[1]) // 8 if bits else _BYTES[kind]
