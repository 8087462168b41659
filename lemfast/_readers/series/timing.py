"""Which columns give a row's time, and the interval that they mean."""

import re
from dataclasses import dataclass, replace

import numpy as np

from lemfast._errors import InputError
from lemfast._feeder import Ints
from lemfast._readers.series import clock, zones
from lemfast._readers.series.headers import TimeColumns
from lemfast._readers.series.layouts import Layout
from lemfast._readers.series.recording import Request
from lemfast._readers.series.sheet import Sheet
from lemfast._readers.series.spelling import UNDATED, BadStamp, Readings, parse_offset, parse_stamps
from lemfast._readers.series.zones import DAY, HOUR

_RANGE = re.compile(r"(.*\d:\d\d.*?)(?:\s+(?:-|to)\s+|\s*–\s*)(.*\d:\d\d.*)|(\d\d?:\d\d)-(\d\d?:\d\d)")


@dataclass(frozen=True, eq=False)
class Timing:
    start: Ints
    end: Ints
    zone: str | None
    repeats: str | None
    skipped: np.ndarray  # rows stamped with a time that the clock jumps over
    notes: list[str]


def read_timing(sheet: Sheet, columns: TimeColumns, layout: Layout, request: Request) -> Timing:
    return _Reader(sheet, columns, layout, request).read()


class _Reader:
    def __init__(self, sheet: Sheet, columns: TimeColumns, layout: Layout, request: Request) -> None:
        self.sheet, self.columns, self.layout, self.request = sheet, columns, layout, request
        self.notes: list[str] = []
        self.zone = request.timezone or columns.zone or layout.zone or request.run_zone
        self.repeats: str | None = None

    def read(self) -> Timing:
        if self.columns.stamp is not None:
            return self._from_stamps(self.columns.stamp)
        midnight = self._dates()
        if self.columns.hour is None:
            return self._from_readings(Readings(midnight, np.full(len(midnight), np.nan), True), None, False)
        return self._from_hours(midnight, self.columns.hour)

    def _from_stamps(self, column: int) -> Timing:
        texts, ends = self.sheet.text(column), None
        if _RANGE.fullmatch(texts[0]):
            texts, ends = self._split_ranges(texts, column)
        elif self.columns.end is not None:
            ends = self.sheet.text(self.columns.end)
        # Read together, starts and ends share one date order.
        both = self._parse(
            texts if ends is None or _undated(ends) != _undated(texts) else [*texts, *ends], column
        )
        first = replace(both, wall=both.wall[: len(texts)], offset=both.offset[: len(texts)])
        if not first.dated and (
            self.columns.date is not None or self.columns.month is not None or self.layout.date
        ):
            first = replace(first, wall=first.wall - UNDATED + self._dates())
        elif not first.dated:
            self.repeats, self.zone = "day", None
        if self.columns.offset is not None:
            first = replace(
                first, offset=np.array([parse_offset(t) for t in self.sheet.text(self.columns.offset)])
            )
        if ends is None:
            return self._from_readings(first, None, self._ending(first.wall))
        last = self._parse(ends, column) if len(both.wall) == len(texts) else both
        wall, offset = last.wall[-len(texts) :], last.offset[-len(texts) :]
        if not last.dated:
            wall = first.wall + (wall - first.wall) % DAY
        wall = wall + ((wall - first.wall) % 60 == 59)  # an end of 00:59:59
        return self._from_readings(first, Readings(wall, offset, True), False)

    def _split_ranges(self, texts: np.ndarray, column: int) -> tuple[np.ndarray, np.ndarray]:
        halves = []
        for row, text in enumerate(texts):
            if (found := _RANGE.fullmatch(text)) is None:
                raise self.sheet.fault(row, column, "is not a range of times, as the first row is")
            halves.append([half for half in found.groups() if half])
        starts, ends = np.array(halves, dtype=object).T
        return starts, ends

    def _ending(self, wall: Ints) -> bool:
        if self.request.stamps is not None:
            return self.request.stamps == "end"
        return self.columns.ending or self._dispatched(wall)

    def _dispatched(self, wall: Ints) -> bool:
        return self.layout.dispatch_seconds > 0 and 0 < clock.usual_spacing(wall) < HOUR

    def _from_readings(self, first: Readings, last: Readings | None, ending: bool) -> Timing:
        given, column = ~np.isnan(first.offset), self.columns.stamp or 0
        offsets = first.offset[given].astype(np.int64)
        if given.all():
            likely = self.sheet.zone or self.request.timezone or self.layout.zone
            self.zone = clock.zone_of_offsets(first.wall - offsets, offsets, likely)
        elif given.any() and self.zone is None:
            raise self.sheet.fault(
                int(given.argmin()),
                self.columns.stamp or 0,
                "has no zone, though other rows do. Set time.timezone",
            )
        instants = first.wall.copy() if given.all() else clock.localize(first.wall, self.zone, ending).copy()
        instants[given] = first.wall[given] - offsets
        skipped = clock.skipped(first.wall, self.zone) & ~given & (not ending)
        if last is None:
            least = self.layout.dispatch_seconds if self._dispatched(first.wall) else 0
            start, end = clock.intervals(instants, ending, least)
            return self._finish(start, end, skipped, f"stamps mark the {'end' if ending else 'start'} of")
        end = clock.stated_ends(instants, first.wall, last.wall, self.zone)
        end = np.where(np.isnan(last.offset), end, last.wall - np.nan_to_num(last.offset).astype(np.int64))
        if (empty := (end <= instants) & ~skipped).any():
            raise self.sheet.fault(int(empty.argmax()), column, "does not end after it starts")
        return self._finish(instants, end, skipped, "rows give both ends of")

    def _from_hours(self, midnight: Ints, column: int) -> Timing:
        texts = self.sheet.text(column)
        if ":" in texts[0]:
            return self._from_stamps(column)
        hour = self._whole(column, 0, 25, suffix="xX*")
        ending = self._hours_end(hour, column)
        if self.columns.minute is not None and not ending:
            wall = midnight + HOUR * hour + 60 * self._whole(self.columns.minute, 0, 59)
            return self._from_readings(Readings(wall, np.full(len(wall), np.nan), True), None, False)
        start = clock.hour_starts(midnight, hour + (not ending), self.zone)
        second = np.array([not text[-1].isdigit() for text in texts])  # 02X, the repeated hour
        wall = midnight + HOUR * (hour - ending)
        start[second] = zones.from_wall_clock(wall[second], self.zone, False)
        skipped = clock.skipped(wall, self.zone) & np.isin(start, start[~clock.skipped(wall, self.zone)])
        return self._finish(start, start + HOUR, skipped, f"hours mark the {'end' if ending else 'start'} of")

    def _hours_end(self, hour: Ints, column: int) -> bool:
        if stamps := self.request.stamps or self.layout.hours:
            return stamps == "end"
        if self.columns.ending or (hour.min() == 0) != (hour.max() >= 24):
            return self.columns.ending or bool(hour.min() > 0)
        raise InputError(
            f"{self.sheet.name}: {self.sheet.header[column]!r} runs from {hour.min()} to {hour.max()}, "
            f'which could be hours starting or ending. Set {self.request.section}.stamps to "start" or "end".'
        )

    def _dates(self) -> Ints:
        """Each row's midnight, from a date column, from year, month and day, or from the title."""
        columns, rows = self.columns, len(self.sheet.lines)
        if columns.date is not None:
            return self._parse(self.sheet.text(columns.date), columns.date).wall
        if columns.month is None or columns.day is None:
            if not self.layout.date:
                raise InputError(f"{self.sheet.name} gives hours but no dates. Add a column named date.")
            return self._parse([self.layout.date] * rows, 0).wall
        month, day = self._whole(columns.month, 1, 12), self._whole(columns.day, 1, 31)
        if columns.year is None or self.layout.typical:
            self.repeats, self.zone = "year", None
            leap = (month == 2) & (day == 29)
            year = np.where(leap, 2004, 2001)  # which puts a leap day outside the typical year
        else:
            year = self._whole(columns.year, 1900, 2200)
        return self._parse(
            [f"{y}-{m}-{d}" for y, m, d in zip(year, month, day, strict=True)], columns.day
        ).wall

    def _whole(self, column: int, low: int, high: int, suffix: str = "") -> Ints:
        found = [
            re.fullmatch(r"(?:HE? ?)?(\d{1,4})(?:[.,]0+)?", t.rstrip(suffix)) for t in self.sheet.text(column)
        ]
        numbers = np.array([int(match[1]) if match else -1 for match in found])
        if (bad := (numbers < low) | (numbers > high)).any():
            raise self.sheet.fault(
                int(bad.argmax()), column, f"should be a whole number from {low} to {high}"
            )
        return numbers

    def _parse(self, texts: list[str] | np.ndarray, column: int) -> Readings:
        key = f"{self.request.section}.date_order"
        try:
            readings = parse_stamps(texts, self.request.date_order, self.layout.date_order, key)
        except BadStamp as fault:
            row = list(texts).index(fault.text) % len(self.sheet.lines)
            raise self.sheet.fault(row, column, str(fault), fault.text) from None
        self.notes += [readings.note] if readings.note else []
        return readings

    def _finish(self, start: Ints, end: Ints, skipped: np.ndarray, marks: str) -> Timing:
        lengths, counts = np.unique(end - start, return_counts=True)
        usual = int(lengths[counts.argmax()])
        self.notes.insert(0, f"{marks} intervals of {zones.show_duration(usual) if usual else 'one step'}")
        if odd := int(counts.sum() - counts.max()):
            self.notes.append(f"{odd:,} intervals of other lengths count by their duration")
        if self.repeats == "year":
            self.zone = self.request.timezone or self.sheet.zone
            self.notes.append("a typical year in standard time, matched to the run by month and day")
        elif self.repeats == "day":
            self.notes.append("times have no date, so the day repeats")
        elif self.zone is None:
            self.notes.append("no time zone, so no clock changes")
        else:
            self.notes.append(f"times are in {self.zone}")
            if (np.diff(zones.wall_clock(np.sort(start), self.zone) - np.sort(start)) < 0).any():
                self.notes.append(
                    "the hour that repeats in autumn is kept twice, by row order or its own mark"
                )
        return Timing(start, end, self.zone, self.repeats, skipped, list(dict.fromkeys(self.notes)))


def _undated(texts: np.ndarray) -> bool:
    return bool(re.match(r"\d\d?:", texts[0]))
