"""The tables in which scanners log each view, and the dates that they write."""

import csv
import re
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from napari_flowct.compute.runtime.errors import InputError
from napari_flowct.compute.runtime.progress import notify
from napari_flowct.io.common import units
from napari_flowct.io.common.settings import as_number, plain_lines

_DAY = 86_400
# A spreadsheet saves dates as days since 1900, which are more than this.
_SERIAL_DATE = 30_000
_CLOCK = re.compile(r"(?<!\d)(\d{1,3})h?:(\d\d?)m?:(\d\d?(?:[.,]\d+)?)s?(?: ?([ap])m)?", re.I)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# Only those that cannot mean two days: 2023-05-30, 30 May 2023 and May 30, 2023.
_DATES = (
    r"(?P<year>\d{4})[-/](?P<month>\d\d?)[-/](?P<day>\d\d?)",
    r"(?P<day>\d\d?) (?P<month>[a-z]{3}) (?P<year>\d{4})",
    r"(?P<month>[a-z]{3}) (?P<day>\d\d?), (?P<year>\d{4})",
)


@dataclass(frozen=True)
class ViewLog:
    """For each view that is there, its line's number and cells. `length` counts all lines."""

    path: Path
    headings: list[str]
    rows: list[tuple[int, list[str]]]
    length: int

    def column(self, heading: str) -> int | None:
        """The first whose heading begins with this pattern."""
        return next((k for k, h in enumerate(self.headings) if re.match(heading, h, re.I)), None)

    def numbers(self, column: int) -> np.ndarray:
        values = [as_number(cell) for cell in self._cells(column)]
        if None in values:
            line, cells = self.rows[values.index(None)]
            cell = "".join(cells[column : column + 1])[:40]
            raise InputError(f"Line {line} of {self.path.name} has {cell!r} for a number.")
        return np.array(values)

    def times(self) -> np.ndarray | None:
        """In seconds. Times that cannot be right are left out, as the views do not need them."""
        if (column := self.column("time")) is None:
            return None
        cells = self._cells(column)
        times = np.array([as_number(cell) for cell in cells], float)
        if np.isnan(times).all():
            times = np.array([clock(cell) for cell in cells], float)
            days = np.array([_date(cell) for cell in cells], float)
            times = np.unwrap(times, period=_DAY) if np.isnan(days).any() else days + times
        elif self.headings[column].lower() == "time" and times[0] > _SERIAL_DATE:
            times = np.full(len(cells), np.nan)  # days, or seconds: nothing tells
        else:
            times = units.seconds(times, self.headings[column])
        if (np.diff(times) >= 0).all() and times[-1] > times[0]:
            return times
        notify(
            f"The times in {self.path.name} are damaged or do not rise, and are not used. "
            "Give timestamps if you need them."
        )
        return None

    def _cells(self, column: int) -> list[str]:
        return [cells[column] if column < len(cells) else "" for _, cells in self.rows]


def read_view_log(path: Path, heading: str, indices: np.ndarray) -> ViewLog:
    """The lines for the views of these indices from 0. Each line begins with its view's number.

    They follow the line that has `heading`. Without such a line there are no headings.
    """
    lines = [(n, line) for n, line in enumerate(plain_lines(path), 1) if line.strip(' \t,;"')]
    titles = [k for k, (_, line) in enumerate(lines) if re.search(heading, line, re.I)]
    start = titles[-1] + 1 if titles else 0
    body = [(n, line) for n, line in lines[start:] if not line.lstrip().startswith("#")]
    first = body[0][1] if body else ""
    delimiter = next((mark for mark in "\t;|" if mark in first.strip()), " ")
    if re.match(r'\s*"?\d+:?"?,', first):
        delimiter = ","
    rows: dict[float, tuple[int, list[str]]] = {}
    for line, text in body:
        cells = _split(text, delimiter)
        number = as_number(cells[0].rstrip(":"))
        if number in rows:
            raise InputError(f"Line {line} of {path.name} has view {number:g} a second time.")
        if number is not None:
            rows[number] = line, cells
    numbers = (indices + (0 if 0 in rows else 1)).tolist()
    if missing := [number for number in numbers if number not in rows]:
        raise InputError(f"{path.name} has no line for view {missing[0]}.")
    headings = _split(lines[start - 1][1].rstrip(delimiter), delimiter) if titles else []
    if (last := rows[numbers[-1]])[0] == body[-1][0] and len(last[1]) < len(headings):
        raise InputError(f"Line {last[0]} of {path.name} is cut short.")
    return ViewLog(path, headings, [rows[number] for number in numbers], len(rows))


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        # A time of day belongs to its date, and a unit to its heading.
        line = re.sub(r"(?<=[-./]\d\d) (?=\d\d?:\d\d:)", "T", line)
        return [cell.strip('"') for cell in re.sub(r" (?=\()", "", line).split()]
    try:
        cells = next(csv.reader([line.strip()], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def clock(text: str) -> float | None:
    """The seconds in a time of day or a duration, such as 9:58:20 PM or 0h:54m:2s."""
    if not (found := _CLOCK.search(text)):
        return None
    hours = int(found[1])
    if found[4]:
        hours = hours % 12 + (12 if found[4].lower() == "p" else 0)
    return 3600 * hours + 60 * int(found[2]) + float(found[3].replace(",", "."))


def moment(text: str) -> float:
    """Seconds since 1970, so that a series knows its pauses; 0 if the text does not tell."""
    day, time = _date(text), clock(text)
    return 0.0 if day is None or time is None else day + time


def _date(text: str) -> float | None:
    for pattern in _DATES:
        if found := re.search(pattern, text.lower()):
            month = found["month"]
            try:
                number = int(month) if month.isdigit() else _MONTHS.index(month) + 1
                day = datetime(int(found["year"]), number, int(found["day"]), tzinfo=UTC)
            except ValueError:
                return None
            return day.timestamp()
    return None
