"""Tables of numbers, as programs and spreadsheets save them."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jointpiv.errors import InputError
from jointpiv.files.text import text_blocks

# The plain names of the columns that hold a position.
AXES = [
    (axis, f"world{axis}", f"points{n}", f"position{axis}", f"pos{axis}", f"{axis}position", f"{axis}pos")
    for n, axis in enumerate("xyz")
]

_SEPARATORS = (";", "\t", "|", " ", ",")
_KNOWN = 2  # numbers that every row of a long table has: what it is of, and when
_HEAD = 200  # lines that hold a table's titles, and enough rows to show its separator
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d+|\.)?|[.,]\d+)([eE][+-]?\d+)?")
_THOUSANDS = re.compile(r"[+-]?\d{1,3}(?:([ '\u2019,.])\d{3})(?:\1\d{3})*(?:(?!\1)([.,])\d+)?")
_MISSING = re.compile(
    r"|-+|[+-]?(nan(\(\w*\))?|inf)|n[./]?a\.?|none|null|missing|#[^\s#]+|#{3,}|err:\d+", re.IGNORECASE
)
_HASH = r"#(?![A-Z/0]+[!?]|N/?[AV]\b)"  # but not a spreadsheet's #N/A or #VALUE!
_COMMENT = re.compile(rf'[\s"]*({_HASH}|%|//)')
_REMARK = re.compile(f" {_HASH}")
_PLACEHOLDERS = (-999, -999.25, -9999, -99999, 99999)  # that programs write for a missing value
_PLACEHOLDERS_IF_ALL = (0, -1, -99)  # the same, where every coordinate has it

# A unit after a name, as in x_mm, "time in ms" or u_m_s. One of a single letter needs a separator before it.
_UNIT = r"(?:[mcun\u00b5\u03bc][ms]|sec|(?<![a-z])[ms])(?:[\W_]*(?:per|p)?[\W_]*[mu\u00b5\u03bc]?s)?"
_NAME_AND_UNIT = re.compile(rf"(.+?)[\W_]*(?:(?<![a-z])in[\W_]+)?({_UNIT})")


class Column(NamedTuple):
    """A column's `number` from 0, its plain `name`, and its `unit` in lower case, which may be empty."""

    number: int
    name: str
    unit: str


@dataclass(frozen=True)
class Table:
    """values is (rows, columns), with NaN for text. `lines` and `texts` hold each row's number and line.

    `titles` are the lines above the data, nearest first, and `headers` the words of those that have one per column.
    """

    values: np.ndarray
    lines: list[int]
    headers: list[list[str]]
    texts: list[str]
    titles: list[str]

    def rows(self, which: np.ndarray) -> Table:
        """The table of the rows where `which` is true."""
        chosen = np.flatnonzero(which)
        lines = [self.lines[n] for n in chosen]
        return replace(self, values=self.values[chosen], lines=lines, texts=[self.texts[n] for n in chosen])

    @property
    def has_header(self) -> bool:
        """Whether a line above the data names the columns: it has one word for each, or it names two axes."""
        names = ({_name_and_unit(word)[0] for word in re.split(r"[\s,;|]", title)} for title in self.titles)
        return bool(self.headers) or any(sum(bool(name.intersection(axis)) for axis in AXES) > 1 for name in names)

    def named_columns(self, *spellings: Sequence[str]) -> list[Column | None]:
        """For each quantity, the column that has the first of its plain `spellings`, or None.

        They come from the header that names the most quantities. Raises InputError if two columns of one name differ.
        """
        found = ([self._column(header, spelling) for spelling in spellings] for header in self.headers)
        return max(found, key=lambda each: len(spellings) - each.count(None), default=[None] * len(spellings))

    def _column(self, header: list[str], spellings: Sequence[str]) -> Column | None:
        parsed = [Column(n, *_name_and_unit(word)) for n, word in enumerate(header)]
        for spelling in spellings:
            named = [column for column in parsed if column.name == spelling]
            named = [column for column in named if plain_name(header[column.number]) == spelling] or named
            values = [self.values[:, column.number] for column in named]
            if not all(np.array_equal(values[0], value, equal_nan=True) for value in values[1:]):
                names = " and ".join(repr(header[column.number]) for column in named)
                raise InputError(f"its columns {names} differ, so it is unclear which is meant. Rename or remove one.")
            if named:
                return named[0]
        return None

    def columns(self, which: list[int]) -> np.ndarray:
        chosen = self.values[:, which]
        for row, column in np.argwhere(~np.isfinite(chosen))[:1]:
            raise InputError(
                f"line {self.lines[row]} ({self.texts[row].strip()[:60]!r}) has no number in column "
                f"{which[column] + 1}. Mend or remove that line."
            )
        return chosen


def parse_table(text: str, fewest_columns: int, first_line: int = 1, fewest_known: int | None = None) -> Table:
    """Title, comment and empty rows are skipped. Any other row that does not fit is an error.

    With `fewest_known`, a row needs only so many numbers, if its other cells are empty or say that they are missing.
    """
    lines = [(number, line) for number, line in enumerate(text.split("\n"), first_line) if line.strip(' \t;,|"')]
    plain = [line for _, line in lines if not _COMMENT.match(line)][:100]
    separator = max(_SEPARATORS, key=lambda each: sum(_count_digits(_cells(line, each)) for line in plain))
    widest = max((len(_cells(line, separator)) for line in plain if _is_data(_cells(line, separator))), default=0)
    rows: list[list[str]] = []
    numbers: list[int] = []
    above: list[str] = []
    for number, line in lines:
        data = _REMARK.split(line)[0]
        cells = [] if _COMMENT.match(line) else _cells(data, separator)
        count = _count_numbers(cells)
        if fewest_known and count >= fewest_known:
            # Empty cells at the end have their separators. A line that is cut off lacks those too.
            whole = cells + [""] * (min(data.count(separator) + 1, widest) - len(cells) if separator != " " else 0)
            accounted = count + sum(1 for cell in whole if _MISSING.fullmatch(cell))
            if accounted >= fewest_columns:
                cells = whole
                count = accounted
        if count >= fewest_columns and 2 * count > len(cells) and len(cells) == len(rows[0] if rows else cells):
            rows.append(cells)
            numbers.append(number)
        elif count and (rows or count == fewest_columns - 1) and 2 * count > len(cells):
            raise InputError(
                f"line {number} ({line.strip()[:60]!r}) does not have the "
                f"{max(len(rows[0]) if rows else 0, fewest_columns)} "
                "numbers that a row needs. The file may be cut off: mend or remove that line."
            )
        elif not rows:
            above.insert(0, line)
    if not rows:
        raise InputError(f"there are no rows of {fewest_columns} or more numbers. Give a table with one point per row.")
    rows = _without_thousands(rows)
    _refuse_mixed_marks(rows, numbers)
    values = np.array(
        [[float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else np.nan for cell in row] for row in rows]
    )
    width = values.shape[1]
    headers = [names for line in above for names in _names(line, _SEPARATORS) if len(names) == width]
    if separator != " ":  # a header may go on over columns that are empty
        headers += [names[:width] for line in above for names in _names(line, (separator,)) if len(names) > width]
    texts = dict(lines)
    return Table(values, numbers, headers, [texts[number] for number in numbers], above)


def table_blocks(path: Path, fewest_columns: int) -> Iterator[Table]:
    """A file of any length, some rows at a time and without their lines. A header alone gives none."""
    head: Table | None = None
    line = 1
    for text in text_blocks(path):
        lines = text.split("\n")
        skipped = 0
        if head is None:
            if len(text.strip().split("\n")) == 1 and not _count_numbers(re.split(r"[\s,;]", text)):
                return
            head = parse_table("\n".join(lines[:_HEAD]), fewest_columns, fewest_known=_KNOWN)
            skipped = head.lines[0] - 1
        if any(line.strip() for line in lines):
            values = _values(lines[skipped:], head.values.shape[1], fewest_columns, line + skipped)
            yield replace(head, values=values, lines=[], texts=[])
        line += len(lines) - 1


def plain_name(column: str) -> str:
    """A column's name in lower case, without its unit and its punctuation."""
    return re.sub(r"[\[(].*|[\W_]", "", column.lower())


def is_placeholder(vectors: np.ndarray) -> np.ndarray:
    """(n,) whether each of (n, k) positions is no number or stands for none, as -999 or 0 0 0 does."""
    lacking = (~np.isfinite(vectors) | np.isin(vectors, _PLACEHOLDERS)).any(axis=1)
    return lacking | ((vectors == vectors[:, :1]).all(axis=1) & np.isin(vectors[:, 0], _PLACEHOLDERS_IF_ALL))


def check_one_unit(columns: Sequence[Column]) -> None:
    """Raises InputError if the components of a vector state different units."""
    if len({column.unit for column in columns} - {""}) > 1:
        listing = ", ".join(f"{column.name} in {column.unit}" for column in columns if column.unit)
        raise InputError(f"its columns have different units: {listing}. Give them in one unit.")


def _name_and_unit(word: str) -> tuple[str, str]:
    name, *bracketed = re.split(r"[\[(]", word.lower().strip(), maxsplit=1)
    if not bracketed and (match := _NAME_AND_UNIT.fullmatch(name)):
        return plain_name(match[1]), plain_name(match[2])
    return plain_name(name), plain_name("".join(bracketed))


def _values(lines: list[str], width: int, fewest_columns: int, first_line: int) -> np.ndarray:
    """(rows, width). numpy reads a program's plain rows much faster."""
    for separator in (None, ","):
        with suppress(ValueError):
            values = np.loadtxt(lines, delimiter=separator, comments=None, ndmin=2)
            if values.shape[1] == width:
                return values
    table = parse_table("\n".join(lines), fewest_columns, first_line, _KNOWN)
    if table.values.shape[1] != width:
        raise InputError(f"line {table.lines[0]} does not have the {width} columns of those before. Mend or remove it.")
    return table.values


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        return line.replace('"', "").split()
    cells = [
        cell.strip()
        for cell in (next(csv.reader([line], delimiter=separator)) if '"' in line else line.split(separator))
    ]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _count_numbers(cells: list[str]) -> int:
    return sum(map(_is_number, cells))


def _count_digits(cells: list[str]) -> int:
    """In the cells that are numbers. A separator that cuts numbers in two gains nothing by it."""
    return sum(sum(map(str.isdigit, cell)) for cell in cells if _is_number(cell))


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _THOUSANDS.fullmatch(cell))


def _is_data(cells: list[str]) -> bool:
    return _count_numbers(cells) > sum(1 for cell in cells if not (_is_number(cell) or _MISSING.fullmatch(cell)))


def _without_thousands(rows: list[list[str]]) -> list[list[str]]:
    """1,234 counts as a thousand only where other cells, such as 1,234.5, show that commas group digits."""
    clear = (_THOUSANDS.fullmatch(cell) for row in rows for cell in row if not _NUMBER.fullmatch(cell))
    marks = {match[1] for match in clear if match}

    def plain(cell: str) -> str:
        match = _THOUSANDS.fullmatch(cell)
        return cell.replace(match[1], "") if match and match[1] in marks else cell

    return [list(map(plain, row)) for row in rows] if marks else rows


def _names(line: str, separators: tuple[str, ...]) -> list[list[str]]:
    """A header may use another separator than its rows, and may give units in brackets."""
    line = re.sub(r"\s+(?=[\[(])", "", line.lstrip("#%/ "))
    return [_cells(line, separator) for separator in separators]


def _refuse_mixed_marks(rows: list[list[str]], numbers: list[int]) -> None:
    """1,234 beside 1.5 may be a thousand, or may be one."""
    cells = [(number, cell) for number, row in zip(numbers, rows, strict=True) for cell in row]
    commas = [(number, cell) for number, cell in cells if "," in cell and _NUMBER.fullmatch(cell)]
    if commas and any("." in cell and _NUMBER.fullmatch(cell) for _, cell in cells):
        raise InputError(
            f"line {commas[0][0]} has {commas[0][1]!r}, but other numbers have decimal points. "
            "Use one decimal mark throughout."
        )
