"""What a column's name says about its part in telling the time."""

import re
from dataclasses import dataclass, field
from typing import Any

from lemfast._errors import InputError
from lemfast._readers.series.recording import Request
from lemfast._readers.series.sheet import Sheet

_ZONES = {"utc": "UTC", "gmt": "UTC", "cetcest": "Europe/Brussels", "eeteest": "Europe/Athens"}
_ZONES |= {"wetwest": "Europe/Lisbon", "cet": "Europe/Brussels", "ept": "America/New_York"}
_ZONE = re.compile(f"(.*?)({'|'.join(_ZONES)}|local|)")
_SPAN = "(?:interval|period|datetime|time|date)"
_KINDS = {
    "start": f"{_SPAN}?(?:start|begin|beginning|from|anfang|von){_SPAN}{{0,2}}|hourbeginning",
    "end": f"{_SPAN}?(?:end|ending|to|ende|bis){_SPAN}{{0,2}}",
    "stamp": "(?:local|utc|gmt)?(?:times?|timestamp|date(?:and)?time|ts)|mtu|period|snapshots?"
    "|(?:uhr)?zeit(?:stempel)?",
    "date": "(?:local|delivery|operating|trading)?date|datum|oprdt",
    "hour_ending": "hourending|hourend|hrend|he|oprhr",
    "hour": "hour|hr",
    "minute": "minute",
    "year": "year",
    "month": "month",
    "day": "day",
    "offset": "timezone|tz",
}


@dataclass(frozen=True)
class TimeColumns:
    """Positions of the columns that tell the time. `stamp` holds a clock time, with or without its date."""

    stamp: int | None = None
    end: int | None = None
    date: int | None = None
    year: int | None = None
    month: int | None = None
    day: int | None = None
    hour: int | None = None
    minute: int | None = None
    offset: int | None = None
    ending: bool = False  # the header says that stamps or hours mark an interval's end
    zone: str | None = None  # the header names one
    every: set[int] = field(default_factory=set)  # also those that are not needed


def kind_of(name: str) -> tuple[str | None, str | None]:
    """The part that a column plays, and the zone that its name gives."""
    for text in (name, re.sub(r"[(\[].*", "", name)):
        letters = re.sub("[^a-z0-9]", "", text.lower())
        stem, zone = _ZONE.fullmatch(letters).groups()  # type: ignore[union-attr]
        for kind, pattern in _KINDS.items():
            if re.fullmatch(pattern, stem or ("time" if zone else "")):
                return kind, _ZONES.get(zone) or ("UTC" if re.match("utc|gmt", stem) else None)
    return None, None


def find_time_columns(sheet: Sheet, request: Request) -> TimeColumns:
    kinds = [kind_of(name) for name in sheet.header]
    timelike = [column for column, (kind, _) in enumerate(kinds) if kind]
    found: dict[str | None, int] = {}
    for column in sorted(timelike, key=lambda column: _rank(sheet, column, kinds[column][1])):
        found.setdefault(kinds[column][0], column)
    main = _main_column(sheet, found, request)
    kind, zone = kinds[main]
    parts: dict[str, Any] = {name: found.get(name) for name in ("date", "year", "month", "day", "minute")}
    if "offset" in found and re.fullmatch(r"[A-Z]{3,4}|(UTC)?[+-][\d:]+", sheet.first(found["offset"])):
        parts["offset"] = found["offset"]
    hour, numbered = found.get("hour_ending", found.get("hour")), _is_small_number(sheet, main)
    if kind == "date" and hour is not None and _is_dates(sheet, main):
        parts["hour"], kind = hour, kinds[hour][0]
    elif kind in ("hour", "hour_ending") or (numbered and kind != "day" and "date" in found):
        parts["hour"] = main
    elif kind != "day" or "month" not in found:
        ends = [column for column in timelike if kinds[column] == ("end", zone)]
        parts |= {"stamp": main, "end": ends[0] if kind == "start" and ends else None}
    if request.roles == ("bus_load",) and not numbered:  # a bus may be called "end" or "hr"
        timelike = [column for column in timelike if not re.fullmatch(r"[\d.,+-]{1,7}|", sheet.first(column))]
    every = {main, *timelike, *([parts["hour"]] if "hour" in parts else [])}
    return TimeColumns(**parts, ending=kind in ("end", "hour_ending"), zone=zone, every=every)


def _main_column(sheet: Sheet, found: dict[str | None, int], request: Request) -> int:
    if request.time_column is not None:
        return sheet.find(request.time_column, f"{request.section}.time_column")
    stamps = [found[kind] for kind in ("start", "stamp", "end") if kind in found]
    if stamps:
        return min(stamps, key=lambda column: _is_small_number(sheet, column))
    if "date" in found and not _is_dates(sheet, found["date"]):
        return found["date"]
    for kind in ("hour_ending", "hour", "date", "day"):
        if kind in found:
            return found[kind]
    for column in range(min(2, len(sheet.header))):  # such as the unnamed index that pandas writes
        if re.search(r"\d[-/.]\d+[-/.]\d|\d:\d\d", sheet.first(column)):
            return column
    raise InputError(
        f"{sheet.name} has no time column among {sheet.listing()}. "
        f"Name one time, or set {request.section}.time_column."
    )


def _is_small_number(sheet: Sheet, column: int) -> bool:
    return bool(re.fullmatch(r"\d{1,4}([.,]\d+)?", sheet.first(column)))


def _is_dates(sheet: Sheet, column: int) -> bool:
    """Whether the column has no time of day but the midnight that a spreadsheet adds."""
    return not any(re.search(r"(?<![\d:+-])(?!0?0:00)\d+:\d\d", text) for text in set(sheet.text(column)))


def _rank(sheet: Sheet, column: int, zone: str | None) -> int:
    """Of columns that tell the same time, local stamps with an offset say most, and UTC is unambiguous."""
    if re.search(r":\d\d ?[+-](?!00:?00)\d\d:?\d\d$", sheet.first(column)):
        return 0
    return 3 if _is_small_number(sheet, column) else 1 if zone == "UTC" else 2
