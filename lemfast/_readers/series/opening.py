"""From a file or a pandas object to a sheet: the header, and the rows of data beneath it."""

import re
from functools import partial
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lemfast._errors import InputError
from lemfast._feeder import Floats
from lemfast._readers.numbers import parse_numbers
from lemfast._readers.series import zones
from lemfast._readers.series.headers import kind_of
from lemfast._readers.series.recording import Request
from lemfast._readers.series.sheet import Sheet, letters
from lemfast._readers.table import read_cells

Row = tuple[int, list[str]]  # its number in the file, and its cells

_SEARCHED = 100  # rows in which to look for the header
_STAMP = re.compile(r"\d[-/.]\w+[-/.]\d|\d:\d\d")
_EPW_COLUMNS = ["year", "month", "day", "hour ending", *[""] * 9, "global horizontal irradiance"]


def open_sheet(origin: Any, request: Request) -> Sheet:
    sheet = _from_file(origin, request) if isinstance(origin, Path) else _from_pandas(origin, request)
    if not len(sheet.lines):
        raise InputError(f"{sheet.name} has no rows of data.")
    return sheet


def _from_file(path: Path, request: Request) -> Sheet:
    read = read_cells(path, encoding=request.encoding, sheet=request.sheet, section=request.section)
    rows, notes = list(zip(read.lines, read.rows, strict=True)), list(read.notes)
    parse = partial(_numbers, request, read.delimiter)
    if path.suffix.lower() == ".epw":
        return _weather(path.name, rows, parse)
    tags = [cells[0].upper() for _, cells in rows[:_SEARCHED]]
    tagged = "H" in tags and {"H", "D"} <= set(tags[tags.index("H") :]) <= {"C", "H", "D", "T"}
    if tagged:
        titles = [cells[1:] for _, cells in rows if cells[0] == "C"]
        header = rows[tags.index("H")][1][1:]
        body = [(line, cells[1:]) for line, cells in rows if cells[0] == "D"]
    else:
        top = _find_header(path.name, rows, request)
        titles, header = [cells for _, cells in rows[:top]], rows[top][1]
        body, left_out = _data_rows(rows[top + 1 :], header)
        notes += left_out
    while header and not header[-1]:
        header = header[:-1]
    for line, cells in body:
        if len(cells) > len(header) and any(cells[len(header) :]):
            raise InputError(
                f"{path.name} row {line} has more cells than the header's {len(header)}: "
                f"{','.join(cells)[:80]}. Name every column, and put quotes around numbers with commas."
            )
    return Sheet(path.name, header, *_transpose(body, len(header)), parse, titles, tagged, notes=tuple(notes))


def _numbers(request: Request, delimiter: str, sheet: Sheet, columns: list[int]) -> Floats:
    """Reads the columns together, since they share one decimal mark."""
    rows = len(sheet.lines)
    values = parse_numbers(
        np.concatenate([sheet.columns[column] for column in columns]).tolist(),
        decimal=request.decimal,
        delimiter=delimiter,
        context=(cell for column in sheet.columns if column.dtype == object for cell in column[:_SEARCHED]),
        place=lambda index: f"{sheet.name} row {sheet.lines[index % rows]}",
        key=f"{request.section}.decimal",
    )
    return values.reshape(len(columns), rows).T


def _transpose(body: list[Row], width: int) -> tuple[list[np.ndarray], np.ndarray]:
    padded = zip_longest([""] * width, *(cells[:width] for _, cells in body), fillvalue="")
    columns = [np.array(column[1:], dtype=object) for column in padded]
    return columns, np.array([line for line, _ in body], dtype=np.int64)


def _find_header(name: str, rows: list[Row], request: Request) -> int:
    """The widest row that names a time column, or else the one above the first time stamp."""
    wanted, best, width = letters(request.time_column or "time"), None, 2
    stamped = [index for index, (_, cells) in enumerate(rows[:_SEARCHED]) if any(map(_STAMP.search, cells))]
    for index, (_, cells) in enumerate(rows[:_SEARCHED]):
        filled = sum(map(bool, cells))
        if index in stamped or filled < width or (best is not None and cells == rows[best][1]):
            continue
        if any(cell[:1].isalpha() and (letters(cell) == wanted or kind_of(cell)[0]) for cell in cells):
            best, width = index, filled
    if best is not None:
        return best
    # A title may hold a date too, but only data follows data.
    data = [
        index
        for index in stamped
        if sum(map(bool, rows[index][1])) > 1 and index + 1 in [*stamped, len(rows)]
    ]
    if data and not data[0]:
        raise InputError(f"{name} has no header. Add a first row that names the columns, as time,price.")
    return data[0] - 1 if data else 0


def _data_rows(rows: list[Row], header: list[str]) -> tuple[list[Row], list[str]]:
    """The rows without units beneath the header, totals and remarks at the foot, or the header again."""
    rows, notes = [row for row in rows if row[1] != header and not row[1][0].startswith("#")], []
    if (
        rows
        and not any(cell[:1].isdigit() for cell in rows[0][1])
        and not _STAMP.search(" ".join(rows[0][1]))
    ):
        notes.append(f"row {rows.pop(0)[0]} is taken as units")
    while rows and _is_footer([cell for cell in rows[-1][1] if cell]):
        notes.append(f"row {rows.pop()[0]} is taken as a footer")
    return rows, notes


def _is_footer(filled: list[str]) -> bool:
    if len(filled) == 1 and not filled[0][0].isdigit() and not re.search(r"\d:\d\d$", filled[0]):
        return True
    return bool(re.fullmatch(r"(grand )?(totals?|sum|mean|average):?", filled[0], re.I))


def _weather(name: str, rows: list[Row], parse: Any) -> Sheet:
    """An EnergyPlus weather file: eight rows of titles, no header, and fields in a fixed order."""
    try:
        zone = zones.offset_name(round(zones.HOUR * float(rows[0][1][8])))
        zones.find_zone(zone)
    except (IndexError, ValueError, OverflowError):
        raise InputError(
            f"{name} does not start with an EPW file's LOCATION row. Download it again."
        ) from None
    columns, lines = _transpose(rows[8:], len(_EPW_COLUMNS))
    columns[-1][columns[-1] == "9999"] = ""  # the format's mark for a missing value
    return Sheet(name, _EPW_COLUMNS, columns, lines, parse, zone=zone)


def _from_pandas(data: Any, request: Request) -> Sheet:
    if not isinstance(data, pd.Series | pd.DataFrame):
        raise InputError(f"{request.section}.path should be a file, a Series or a DataFrame.")
    name = f"the {type(data).__name__} in {request.section}"
    if isinstance(data, pd.Series):
        data = data.to_frame(
            data.name if request.roles == ("bus_load",) else request.column or request.roles[0]
        )
    named = [(str(label).strip(), data.iloc[:, position]) for position, label in enumerate(data.columns)]
    for level in reversed(range(data.index.nlevels)):
        index = data.index.get_level_values(level)
        if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
            named.insert(0, (str(index.name) if kind_of(str(index.name))[0] else "time", index.to_series()))
        elif index.name is not None or not pd.api.types.is_numeric_dtype(index):
            named.insert(0, (str(index.name or ""), index.to_series()))
    found = [str(column.dt.tz) for _, column in named if isinstance(column.dtype, pd.DatetimeTZDtype)]
    zone = next((zone for zone in found if re.fullmatch(r"[A-Za-z_]+(/[\w+-]+)+", zone)), None)
    header, columns = [label for label, _ in named], [_cells(column) for _, column in named]
    parse = partial(_numbers, request, "")
    return Sheet(name, header, columns, np.arange(len(data)), parse, zone=zone)


def _cells(column: pd.Series) -> np.ndarray:
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column):
        return column.to_numpy(dtype=float, na_value=np.nan)
    codes, unique = pd.factorize(column)
    return np.array([*(str(cell).strip() for cell in unique), ""], dtype=object)[codes]
