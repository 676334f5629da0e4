"""Lists of angles and times, as people and spreadsheets save them."""

import codecs
import csv
import re
import unicodedata
from collections import defaultdict
from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path

import numpy as np

from napari_flowct.compute.runtime.errors import InputError
from napari_flowct.io.common import units
from napari_flowct.io.common.limits import MOST_TEXT_BYTES, reading

_HEADINGS = {
    "angles": re.compile(r"ang|theta|θ|omega|phi\b|rot|winkel|deg|°|(?<![a-z])rad", re.I),
    "times": re.compile(r"(?<!exposure.)time|zeit|temps|sec|clock|^t\b|^t_", re.I),
}
_NUMBER = re.compile(
    r"(?P<digits>[+-]?(\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)?) ?(?P<unit>°|deg\w*|rad\w*|m?s)?", re.ASCII
)
_CLOCK = re.compile(r"(\d{1,3}):(\d\d):(\d\d([.,]\d+)?)", re.ASCII)
_COUNTER = re.compile(r"index|idx|view|frame|number|no\.?|nr\.?", re.I)
_COMMENT = re.compile(r"\s*(#|%|//|sep=.$)")
_QUANTITY = re.compile(r"\b\d[\d.,]* ?[^\W\d]+")
# Each byte that is not UTF-8 is read by itself as Windows text; digits are alike in all code pages.
_CODE_PAGE = dict(enumerate(bytes(range(0x80, 0x100)).decode("cp1252", "replace"), 0xDC80))

# A line's number in the file, and its cells.
Row = tuple[int, list[str]]


def read_angles(path: Path) -> units.Angles:
    """The list is in degrees unless it says otherwise."""
    return units.angles(*_read_column(path, "angles"), path.name)


def read_times(path: Path) -> np.ndarray:
    """The times of a list in seconds."""
    values, label = _read_column(path, "times")
    return units.seconds(values, _QUANTITY.sub("", label))  # "exposure 20 ms" is not their unit


def _read_column(path: Path, what: str) -> tuple[np.ndarray, str]:
    """The numbers in the column of angles or times, and the words that may name their unit."""
    text = _plain_characters(read_text(path))
    titles, rows = _table(text, path.name)
    is_printed_array = re.match(r"\s*\[\s*[-+.\d]", text)
    if len(rows) == 1 or is_printed_array:
        rows = [(line, [cell]) for line, cells in rows for cell in cells if cell]
    if not rows:
        raise InputError(f"{path.name} holds no {what}. Give a text file with one on each line.")
    column, heading = _choose_column(titles, rows, what, path.name)
    _require_numbers(rows, [column], path.name)
    cells = _column(rows, column)
    marks = {_only_mark(cell): line for (line, _), cell in zip(rows, cells, strict=True)}
    if "." in marks and "," in marks:
        raise InputError(
            f"Line {marks['.']} of {path.name} has a point in a number, and line {marks[',']} a "
            "comma. Use one decimal mark, and none between thousands."
        )
    return np.array([_value(cell) for cell in cells]), _unit_label(heading, cells, path.name)


def _unit_label(heading: str, cells: list[str], name: str) -> str:
    """The unit that the cells carry, or else their heading."""
    if any(":" in cell for cell in cells):
        return "s"  # times of day, even under "h:mm:ss"
    suffixes = {match["unit"] for cell in cells if (match := _NUMBER.fullmatch(cell))} - {None}
    if len({suffix.replace("°", "deg")[:3] for suffix in suffixes}) > 1:
        raise InputError(f"{name} mixes {' and '.join(sorted(suffixes))}. Use one unit throughout.")
    return min(suffixes, default=heading)


def read_text(path: Path) -> str:
    """A small text file in whichever encoding an editor or a spreadsheet gave it."""
    with reading(path):
        if (size := path.stat().st_size) > MOST_TEXT_BYTES:
            raise InputError(
                f"{path.name} has {size / 1e6:,.0f} MB, and the limit for text is "
                f"{MOST_TEXT_BYTES / 1e6:.0f} MB. Check that it is the right file."
            )
        content = path.read_bytes()
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif content.count(0) > len(content) / 3:
        encoding = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    else:
        return content.decode("utf-8-sig", "surrogateescape").translate(_CODE_PAGE)
    return content.decode(encoding, "replace")


def _plain_characters(text: str) -> str:
    """Drop invisible characters and marks between thousands, and undo typography."""
    text = re.sub(r"(?<=\d)[\xa0\u202f'\u2019](?=\d{3}\b)|[\ufeff\u200b\x1a]", "", text)
    return unicodedata.normalize("NFKC", re.sub("[\u2212\u2013]", "-", text.replace("º", "°")))


def _table(text: str, name: str) -> tuple[list[list[str]], list[Row]]:
    """Split the text into the lines above the numbers and the lines of numbers."""
    lines = [
        (number, line)
        for number, raw in enumerate(text.splitlines(), 1)
        if (line := raw.strip(" []")).strip(" \t,;\"'")
    ]
    texts = ["", *(line for _, line in lines)]
    start = next((k for k, pair in enumerate(pairwise(texts)) if _starts_data(*pair)), len(lines))
    titles = [line.lstrip("#%/ ") for _, line in lines[:start]]
    body = [
        (n, line.split("#")[0].strip(" ")) for n, line in lines[start:] if not _COMMENT.match(line)
    ]
    delimiter = _delimiter(titles[-1] if titles else "", [line for _, line in body], name)
    return [_split(t, delimiter) for t in titles], [(n, _split(s, delimiter)) for n, s in body]


def _starts_data(above: str, line: str) -> bool:
    """Data start with a number or a file's name, or stand in the columns of the line above."""
    words = [word for word in re.split(r"[\s;,|\"']+|: ", line) if word]
    marks, marks_above = (re.findall(r"[,;|\t]", text) for text in (line, above))
    is_sentence = not marks and re.search(r"\d +(?!degree|radian)[^\W\d]{4,}(?![\w.])", line)
    is_pandas_heading = (above, line) == ("", ",0")
    if _COMMENT.match(line) or is_sentence or is_pandas_heading:
        return False
    is_headed = marks and marks == marks_above and any(h.search(above) for h in _HEADINGS.values())
    return any(_value(word) is not None for word in words) and bool(
        is_headed or re.search(r"\d", words[0])
    )


def _delimiter(heading: str, lines: list[str], name: str) -> str:
    """What stands between cells; a space stands for any run of blanks."""
    for mark in "\t;|":
        if any(mark in line.strip() for line in lines):
            return mark
    bare = [re.sub(r'"[^"]*"', "0", line) for line in lines]
    if not any("," in line for line in bare):
        return " "
    if any(re.search(r"(?<!\d),|,(?!\d)|\.|,\d+,", line) for line in bare) or bare != lines:
        return ","
    pairs = [re.fullmatch(r"(-?\d+),(\d+)", line, re.ASCII) for line in lines]
    if not all(pairs):
        return " "
    # Every line is like 12,5: a decimal comma, or two columns of whole numbers.
    left, right = ([pair[k] for pair in pairs if pair] for k in (1, 2))
    if len(set(right)) == 1 or any(re.match(r"0\d", digits) for digits in right):
        return " "
    if re.fullmatch(r"[^,]*,[^ ,][^,]*", heading):
        return ","
    rises = all(float(a) < float(b) for a, b in pairwise(right))
    if not (rises or _is_index(left)):
        return " "
    if len({len(digits) for digits in right}) > 1:
        return ","
    raise InputError(
        f"In {name}, {lines[-1][:40]!r} may be one number or two. "
        "Write decimals with a point, or name the two columns in a first line."
    )


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        # A unit belongs to the number or heading before it, and a time of day to its date.
        line = re.sub(r"\s+(?=[(\[°]|(deg|degrees|rad|radians|m?s)\b)", "", line)
        line = re.sub(r"(?<=\d{4}-\d\d-\d\d) (?=\d\d:)", "T", line)
        return [cell.strip("\"':") for cell in line.split()]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [cell.strip(" \t'") for cell in cells]


def _choose_column(
    titles: list[list[str]], rows: list[Row], what: str, name: str
) -> tuple[int, str]:
    """The column that its heading names, or else the only one that is not a count of the lines."""
    width = len(rows[0][1])
    numeric = [
        k
        for k in range(max(len(cells) for _, cells in rows))
        if any(_value(cell) is not None for cell in _column(rows[:20], k))
    ]
    # A line of units may follow the line of names.
    aligned = [cells for cells in titles[-2:] if len(cells) == width]
    headings = defaultdict(str, {k: " ".join(cells[k] for cells in aligned) for k in range(width)})
    named = [k for k in range(width) if _HEADINGS[what].search(headings[k])]
    if len(named) > 1:
        named = [k for k in named if k in numeric]
    counters = [k for k in numeric[:1] if _is_index(_column(rows[:-1], k))]
    _require_numbers(rows, counters, name)  # a line of totals must not pass as a view
    if len(named) == 1 and width > 1:
        return named[0], headings[named[0]]
    other = _HEADINGS["times" if what == "angles" else "angles"]
    left = [
        k
        for k in numeric
        if k in named
        or not (
            other.search(headings[k])
            or (k in counters and (len(numeric) > 1 or _COUNTER.fullmatch(headings[k])))
        )
    ]
    if len(left) != 1:
        raise InputError(
            f"{name} has {len(left)} columns that may be the {what}. "
            f"Name one column, and no other, '{what[:-1]}' in a first line."
        )
    for line, cells in rows:
        if len(numeric) == 1 and sum(_value(cell) is not None for cell in cells) > 1:
            raise InputError(f"Line {line} of {name} has several numbers. Keep one a line.")
    return left[0], " ".join(cell for cells in titles for cell in cells)


def _column(rows: list[Row], k: int) -> list[str]:
    return [cells[k] if k < len(cells) else "" for _, cells in rows]


def _require_numbers(rows: list[Row], columns: list[int], name: str) -> None:
    for k in columns:
        for (line, _), cell in zip(rows, _column(rows, k), strict=True):
            if _value(cell) is None:
                raise InputError(
                    f"Line {line} of {name} has {cell[:40]!r} where a number should be. "
                    "Correct or remove the line."
                )


def _is_index(cells: list[str]) -> bool:
    values = [_value(cell) for cell in cells]
    return bool(values) and any(
        values == list(range(first, first + len(values))) for first in (0, 1)
    )


def _only_mark(cell: str) -> str | None:
    marks = set(cell) & set(".,")
    return marks.pop() if len(marks) == 1 else None


def _value(cell: str) -> float | None:
    """A finite number, or a time of day or date in seconds; otherwise None."""
    try:
        if number := _NUMBER.fullmatch(cell):
            digits = number["digits"]
            if re.fullmatch(r"[+-]?\d{1,3}((,\d{3})+\.|(\.\d{3})+,)\d+", digits):
                digits = re.sub(r"[.,](?=.*[.,])", "", digits)
            value = float(digits.replace(",", "."))
            return value if np.isfinite(value) else None
        if clock := _CLOCK.fullmatch(cell):
            return 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3].replace(",", "."))
        if ":" in cell:
            moment = datetime.fromisoformat(cell)
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except ValueError:
        pass
    return None
