"""The sections of a study file: every key with its default, range and meaning."""

from collections.abc import Mapping
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, model_validator

from lemfast._study.limits import MAX_BATTERIES, MAX_HORIZON_STEPS
from lemfast._study.values import (
    AllOrBuses,
    Buses,
    Moment,
    Name,
    Number,
    Numbers,
    Origin,
    Origins,
    Whole,
    Zone,
    is_table,
)


def key(default: Any, description: str, **limits: Any) -> Any:
    return Field(default, description=description, **limits)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


class FileSection(Section):
    """A section that reads a file. A bare path or table stands for `{path = ...}`."""

    encoding: str | None = key(None, "Text encoding, such as `cp1252`, for a file that does not show it")
    decimal: Literal[".", ","] | None = key(None, "Decimal mark, for a file that does not show it")
    sheet: Name | None = key(None, "Sheet of an Excel workbook")

    @model_validator(mode="before")
    @classmethod
    def _bare_path(cls, value: Any) -> Any:
        return {"path": value} if is_table(value) or not isinstance(value, Mapping | Section) else value


class FeederSection(FileSection):
    path: Origin | None = key(None, "CSV, Excel, MATPOWER, OpenDSS or pandapower file, or `ieee123`")
    base_kv: Number | None = key(None, "Line-to-line voltage; a CSV or Excel feeder needs it", gt=0, le=1200)
    source_bus: Name | None = key(None, "The source whose feeder to use, in a network with several")
    coordinates: Origin | None = key(None, "CSV file with the columns bus, x and y, for maps")
    source_voltage_pu: Number | None = key(None, "Fixed source voltage; the file's, or 1.0", ge=0.5, le=1.5)
    min_voltage_pu: Number | None = key(None, "Lower limit at other buses; the file's, or 0.95", ge=0, le=1.5)
    max_voltage_pu: Number | None = key(None, "Upper limit at other buses; the file's, or 1.05", ge=0.5, le=2)
    rating_scale: Number = key(1.0, "Multiplies every branch rating", gt=0)
    peak_load_mw: Number | None = key(None, "Scales all load so that its total peaks here", gt=0)
    import_limit_mw: Number | None = key(None, "Limit on import from the grid", ge=0)
    export_limit_mw: Number | None = key(None, "Limit on export to the grid", ge=0)
    reactive_limit_mvar: Number | None = key(None, "Limit on reactive exchange, either way", ge=0)


class TimedSection(FileSection):
    """A section that reads time series."""

    path: Origins | None = key(None, "CSV or Excel file, a list or pattern of them, or `ieee123`")
    where: dict[str, Name] = key({}, 'Keeps the rows with these values, as `{ Name = "N.Y.C." }`')
    time_column: Name | None = key(None, "Column of time stamps")
    timezone: Zone | None = key(None, "Zone of this file's stamps, if they carry none")
    stamps: Literal["start", "end"] | None = key(None, "Which end of its interval a stamp marks")
    date_order: Literal["dmy", "mdy", "ymd"] | None = key(None, "How to read a date such as 01/02/2025")


class SourceSection(TimedSection):
    column: Name | None = key(None, "Column of values")
    scale: Number | None = key(None, "Multiplies the values")


class ProfilesSection(TimedSection):
    price: SourceSection | None = key(None, "Wholesale price per MWh")
    load: SourceSection | None = key(None, "Load as a multiple of nominal")
    pv: SourceSection | None = key(None, "PV availability, 0 to 1")
    pv_forecast: SourceSection | None = key(None, "PV forecast, 0 to 1, in place of the OU forecast")
    bus_load: SourceSection | None = key(None, "Load in kW, a column per bus")


class TimeSection(Section):
    step_minutes: Whole = key(15, "Length of a market step", ge=1, le=1440)
    horizon_steps: Whole = key(32, "Steps in each planning window", ge=1, le=MAX_HORIZON_STEPS)
    past_end: Literal["wrap", "shrink"] = key("wrap", "What a window does where the data ends")
    start: Moment | None = key(None, "Start of the run; otherwise where the profiles all have begun")
    end: Moment | None = key(None, "End of the run, exclusive; otherwise where the first profile ends")
    timezone: Zone | None = key(None, "Zone of the run, and of stamps that carry none")


class ForecastSection(Section):
    theta: Number = key(0.95, "Share of the PV forecast error that persists to the next step", ge=0, le=1)
    sigma: Number = key(0.05, "Standard deviation of each step's new error", ge=0, le=10)
    seed: Whole = key(0, "Seed of the error path", ge=0, lt=2**63)


class SitesSection(Section):
    buses: Buses = key([], "Buses with a unit")
    count: Whole | None = key(None, "Number of random sites, in place of `buses`", ge=0)
    siting_seed: Whole = key(0, "Seed of the random sites", ge=0, lt=2**63)
    penetration: Number = key(0.0, "Installed power over peak total load, shared equally", ge=0, le=10)
    sizes_kw: Numbers | None = key(None, "Power of each unit, in place of `penetration`")
    min_power_factor: Number = key(0.95, "Lowest inverter power factor", gt=0, le=1)

    @property
    def sites(self) -> int:
        return len(self.buses) if self.count is None else self.count


class BatterySection(SitesSection):
    count: Whole | None = key(None, "Number of random sites, in place of `buses`", ge=0, le=MAX_BATTERIES)
    c_rate: Number = key(0.25, "Power over capacity, per hour", gt=0, le=100)
    efficiency: Number = key(0.95, "The paper's factor on charge and discharge alike", gt=0, le=1)
    round_trip_efficiency: Number | None = key(None, "Real losses, in place of `efficiency`", gt=0, le=1)
    self_discharge_per_day: Number = key(0.01, "Share of stored energy lost in a day", ge=0, lt=1)
    min_soc: Number = key(0.0, "Lowest state of charge", ge=0, le=1)
    max_soc: Number = key(1.0, "Highest state of charge", ge=0, le=1)
    initial_soc: Number = key(0.5, "State of charge at the start", ge=0, le=1)


class MarketSection(Section):
    design: Literal["lem", "flat", "rtp"] = key("lem", "Local market, flat tariff or real-time pricing")
    voll: Number = key(10_000.0, "Value of lost load, per MWh", gt=0)
    flat_rate: Number = key(148.84, "Flat retail rate and mean `rtp` rate, per MWh", ge=0)
    export_factor: Number = key(0.25, "Share of the `rtp` rate credited for exports", ge=0, le=1)
    degradation_cost: Number = key(5.0, "Per MWh of throughput in tariff plans; never billed", ge=0)
    tariff_reactive: Literal["rating", "setpoint"] = key(
        "rating", "What bounds a battery's reactive power under the tariffs"
    )
    price_rule: Literal["plan", "lowest", "highest"] = key("plan", "Which optimal duals settle a LEM step")
    plan_margin: Number = key(0.003, "Share of usable energy held back at a LEM window's end", ge=0, lt=0.5)


class SolverSection(Section):
    method: Literal["auto", "newton", "admm", "cvxpy"] = key("auto", "Solution method")
    polish: bool = key(True, "Whether Newton steps finish an `admm` solve")
    max_iterations: Whole | None = key(None, "Cap per solve; otherwise the method's own", ge=1, le=10**9)
    device: Literal["cpu", "gpu"] = key("cpu", "Where the JAX methods run")


class OutputSection(Section):
    detail: Literal["full", "summary"] = key("full", "`summary` drops the steps, buses and batteries tables")


class ValuationSection(Section):
    buses: AllOrBuses = key("all", "`all`, or a list of buses at which to value added storage")
    added_kwh: Number = key(10.0, "Capacity added at each valued bus", gt=0)
    method: Literal["rerun", "prices"] = key("rerun", "Rerun with the capacity, or estimate from prices")


class Settings(Section):
    feeder: FeederSection = Field(default_factory=FeederSection)
    profiles: ProfilesSection = Field(default_factory=ProfilesSection)
    time: TimeSection = Field(default_factory=TimeSection)
    forecast: ForecastSection = Field(default_factory=ForecastSection)
    pv: SitesSection = Field(default_factory=SitesSection)
    battery: BatterySection = Field(default_factory=BatterySection)
    market: MarketSection = Field(default_factory=MarketSection)
    solver: SolverSection = Field(default_factory=SolverSection)
    output: OutputSection = Field(default_factory=OutputSection)
    valuation: ValuationSection | None = None
