"""Downloads that are recognised by their headers, and what their publishers leave unsaid."""

import re
from dataclasses import dataclass, field, replace

from lemfast._readers.series.sheet import Sheet, letters

_EASTERN = "America/New_York"


@dataclass(frozen=True)
class Layout:
    name: str = ""
    zone: str | None = None
    date_order: str | None = None
    date: str | None = None  # given in the title, for rows that have only a time
    dispatch_seconds: int = 0  # if stamps come more often than hourly, they end intervals up to this long
    hours: str | None = None  # whether numbered hours mark their start or their end
    typical: bool = False  # the years in the file mean nothing
    price_column: str | None = None
    pv_column: str | None = None
    pv_rating: float | None = None  # the value of a PV column that means full power
    where: dict[str, str] = field(default_factory=dict)  # applies unless the study picks such rows itself


def recognise(sheet: Sheet) -> Layout:
    names = {letters(name) for name in sheet.header}
    title = "\n".join(" ".join(row) for row in sheet.titles)
    if {"timestamp", "name"} <= names and names & {"ptid", "lbmpmwhr"}:
        # Real-time prices close each dispatch interval. Hourly files and load files stamp its start.
        return Layout("NYISO", _EASTERN, "mdy", dispatch_seconds=300 if "lbmpmwhr" in names else 0)
    if "intervalstarttimegmt" in names:
        return _caiso(sheet, names)
    if any(re.fullmatch("mtu.*|timecetcest", name) for name in names):
        return Layout("ENTSO-E", date_order="dmy")
    if sheet.tagged:
        day = re.search(r"Report for:? *(\d\S+)", title, re.I)
        return Layout("ISO New England", _EASTERN, "mdy", date=day[1] if day else None)
    if {"hourending", "locationid"} <= names or {"tsutc", "zoneid", "loadmw"} <= names:
        return Layout("ISO New England", _EASTERN)
    if "acsystemoutputw" in names:
        size = re.search(r"DC System Size \(kW\):? *(\d+(?:[.,]\d+)?)", title, re.I)
        watts = 1000 * float(size[1].replace(",", ".")) if size else None
        return Layout("PVWatts", hours="start", pv_column="AC System Output (W)", pv_rating=watts)
    if sheet.name.lower().endswith(".epw"):
        return Layout("EnergyPlus weather", typical=True, pv_column=sheet.header[-1], pv_rating=1000)
    return Layout()


def _caiso(sheet: Sheet, names: set[str]) -> Layout:
    # OASIS calls its price column MW in the day-ahead report, PRC or VALUE in the real-time ones.
    layout = Layout("CAISO OASIS", "America/Los_Angeles")
    if "lmptype" not in names:
        return layout
    column = next((name for name in sheet.header if letters(name) in ("mw", "prc", "value")), None)
    return replace(layout, price_column=column, where={"LMP_TYPE": "LMP"})
