"""Tables of numbers in text, as programs, spreadsheets and people save them."""

from __future__ import annotations

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mpilr.arrays import Array
from mpilr.case.files.names import axis_letter
from mpilr.errors import InputError

# In the order in which they are tried: a comma may also be a decimal mark. None is any space.
DELIMITERS = (";", "\t", "|", ",", None)
COMMENT = re.compile(r"""[\s"']*(?:#|%|//|!)+""")
NUMBER = re.compile(r"[-+−]?(?:[\d.,]*\d[\d.,]*(?:[ed][-+−]?\d+)?|nan|inf|infinity)", re.I | re.A)
GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}(?:,\d{3})+")
# What spreadsheets and R write for a missing value. Such a row is data, never a header.
MISSING = re.compile(r"na|n/a|null|none|#[A-Z/0]+[!?]?", re.I)
SPREADSHEET_ERROR = re.compile(r'\s*"?#(?:N/A|[A-Z/0]+[!?])(?=["\s,;|]|$)')
SPELLINGS = str.maketrans({"−": "-", "d": "e", "D": "e"})

# A whole number, or one with a decimal comma, whose digits after the comma are the group.
DECIMAL_COMMA = re.compile(r"[-+−]?\d+(?:,(\d+))?(?:[ed][-+−]?\d+)?", re.I | re.A)


@dataclass(frozen=True)
class Text:
    path: Path
    content: str


@dataclass(frozen=True)
class Table:
    """`rows` are equally long, and `lines` says where each stands in the file.

    `header` is a line above them with a cell for each column: if there are several, such as a
    row of units, then the last that names the most axes.
    """

    path: Path
    rows: list[list[str]]
    lines: list[int]
    header: list[str]
    has_decimal_comma: bool
    notes: list[str]

    def numbers(self, columns: Sequence[int], first_row: int = 0) -> Array:
        """Those columns, or an error that says where a cell is no finite number."""
        cells = [row[column] for row in self.rows[first_row:] for column in columns]
        values = self.parsed(cells)
        if not np.isfinite(values).all():
            place = int(np.argmin(np.isfinite(values)))
            row, column = divmod(place, len(columns))
            cause = f"{cells[place][:40]!r} is not a finite number"
            if not cells[place] or MISSING.fullmatch(cells[place]):
                cause = "the value is missing"
            elif "." in cells[place] and self.has_decimal_comma:
                cause = f"{cells[place][:40]!r} has a point, but the table has decimal commas"
            line = self.lines[first_row + row]
            raise InputError(f"{self.path}: line {line}, column {columns[column] + 1}: {cause}")
        return values.reshape(-1, len(columns))

    def parsed(self, cells: Sequence[str]) -> Array:
        """NaN stands for what is no number."""
        if self.has_decimal_comma:
            cells = ["" if "." in cell else cell.replace(",", ".") for cell in cells]
        try:
            return np.array(cells, dtype=float)
        except ValueError:
            return np.array([_number(cell) for cell in cells])


def read_table(text: Text, may_be_one_column: bool = False) -> Table:
    path, notes = text.path, []
    # (line number, whether it is a comment, the text less any comment's mark or remark)
    lines = []
    for number, line in enumerate(text.content.split("\n"), 1):
        mark = None if SPREADSHEET_ERROR.match(line) else COMMENT.match(line)
        line = line[mark.end() :] if mark else re.sub(r"\s+#(?![A-Z/0]{3}).*", "", line)
        if line.strip(' \t;,|"\u00a0'):
            lines.append((number, bool(mark), line))
    delimiter = _delimiter([line for _, is_comment, line in lines if not is_comment])
    is_one_column = may_be_one_column and delimiter == "," and _is_one_column(lines)
    if is_one_column:
        delimiter = "\t"  # Any that the lines do not hold.
        lines = [(number, is_comment, line.strip(" \t;")) for number, is_comment, line in lines]

    above: list[tuple[int, bool, str]] = []
    numbered: list[tuple[int, list[str]]] = []
    for number, is_comment, line in lines:
        if numbered and is_comment:
            continue
        cells = _cells(line, delimiter)
        if numbered or (not is_comment and _is_data(cells)):
            numbered.append((number, cells))
        else:
            above.append((number, is_comment, line))
    if not numbered:
        raise InputError(f"{path}: found no row of numbers in this text")
    places, rows = map(list, zip(*numbered, strict=True))
    width = _trim(path, places, rows)
    if skipped := [str(number) for number, is_comment, _ in above if not is_comment]:
        notes.append(f"line {', '.join(skipped[:8])} taken as a heading")
    if has_comma := _has_decimal_comma(path, places, rows, delimiter):
        notes.append("commas read as decimal marks")
        if is_one_column:
            notes.append("if they separate two columns, put a header such as x,value above")
    header = _header([line for *_, line in above], delimiter, width)
    return Table(path, rows, places, header, has_comma, notes)


def _header(lines: Sequence[str], delimiter: str | None, width: int) -> list[str]:
    def axis_count(cells: Sequence[str]) -> int:
        return len(set(map(axis_letter, cells)) - {""})

    headers = []
    for line in lines:
        delimited = _cells(line, delimiter)
        cells = delimited if len(delimited) > 1 else _cells(line, None)
        if width in (len(cells), _filled(cells)):
            headers.append(cells[:width])
            continue
        # These could also be prose, so they must name axes.
        unitless = re.sub(r"\([^()]*\)|\[[^\[\]]*\]", " ", line)
        readings = [re.findall(r"""[^\s,;|"']+""", re.split("[:=]", unitless)[-1])]  # a: x (m), y
        if delimiter:
            readings.append(delimited[:width])  # The last columns may be empty.
        if line.startswith('"'):
            readings.append(["", *cells])  # R leaves its row names unnamed.
        headers += [
            names
            for names in readings
            if len(names) == width and (axis_count(names) > 1 or names == delimited[:1])
        ]
    return max(reversed(headers), key=axis_count, default=[])


def _is_one_column(lines: Sequence[tuple[int, bool, str]]) -> bool:
    """Whether lines such as 1,25 hold one number each, and not two whole ones."""
    heading = ""
    fractions: list[str] = []
    for _, is_comment, line in lines:
        if is_comment:
            heading = heading if fractions else line
        elif number := DECIMAL_COMMA.fullmatch(line.strip(" \t;")):
            fractions.append(number[1] or "")
        elif fractions or _is_data(_cells(line, ",")):
            return False
        else:
            heading = line
    if any(len(digits) > 1 and digits.startswith("0") for digits in fractions):
        return True
    names = _cells(heading, ",")
    # With a space after its comma, a heading may be prose, or such as "T, °C".
    if len(names) == 2 and (", " not in heading or axis_letter(names[0])):
        return False
    # Programs print a fixed number of decimals, or else no needless zero.
    is_padded = any(len(digits) > 1 and digits.endswith("0") for digits in fractions)
    is_uneven = len(set(map(len, fractions))) > 1
    return "" in fractions or not (is_padded and is_uneven)


def _number(cell: str) -> float:
    try:
        return float(cell.translate(SPELLINGS))
    except ValueError:
        return np.nan


def _cells(line: str, delimiter: str | None) -> list[str]:
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    line = line if delimiter else " ".join(line.split())
    try:
        (cells,) = csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True)
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def _delimiter(lines: Sequence[str]) -> str | None:
    """The first that cuts the most lines of a sample into nothing but numbers."""
    sample = lines[len(lines) // 2 :: len(lines) // 16 + 1]

    def score(delimiter: str | None) -> tuple[int, int]:
        rows = [[cell for cell in _cells(line, delimiter) if cell] for line in sample]
        counts = [(sum(bool(NUMBER.fullmatch(cell)) for cell in row), len(row)) for row in rows]
        # Split at spaces, "1, 2" would give "1," and "2".
        if delimiter != "," and any(cell.endswith(",") for row in rows for cell in row):
            return 0, 0
        return sum(1 < n == length for n, length in counts), sum(n > 1 for n, _ in counts)

    best = max(DELIMITERS, key=score)
    return "," if score(best) == (0, 0) else best


def _is_data(cells: Sequence[str]) -> bool:
    """Half of a row may be labels or slips of the pen, and it still counts, so none is lost."""
    filled = [cell for cell in cells if cell]
    numbers = sum(bool(NUMBER.fullmatch(cell) or MISSING.fullmatch(cell)) for cell in filled)
    return 2 * numbers >= len(filled) and numbers > 0


def _filled(cells: Sequence[str]) -> int:
    """The cells up to the last that is not empty."""
    return next((len(cells) - k for k, cell in enumerate(reversed(cells)) if cell), 0)


def _trim(path: Path, lines: Sequence[int], rows: list[list[str]]) -> int:
    """Drop empty columns at the right, in place, and return the width of the rest."""
    width = max(map(_filled, rows))
    for line, row in zip(lines, rows, strict=True):
        if len(row) < width:
            widest = lines[list(map(_filled, rows)).index(width)]
            raise InputError(
                f"{path}: line {line} has {len(row)} columns, but line {widest} has {width}; "
                "start a line that is no data with #"
            )
        del row[width:]
    return width


def _has_decimal_comma(
    path: Path, lines: Sequence[int], rows: Sequence[Sequence[str]], delimiter: str | None
) -> bool:
    doubtful = None
    for line, row in zip(lines, rows, strict=True):
        for cell in row if "," in "".join(row) else ():
            if "," in cell and NUMBER.fullmatch(cell):
                if delimiter == ";" or not GROUPED.fullmatch(cell):
                    return True
                doubtful = doubtful or (line, cell)
    if doubtful:
        raise InputError(
            f"{path}: line {doubtful[0]}: the comma in {doubtful[1]!r} may be a decimal mark or "
            "group the thousands; save the numbers with decimal points and no grouping"
        )
    return False
