"""Checks that need the inputs. Each runs once per combination of the keys it reads, and may give notes."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from lemfast._errors import InputError
from lemfast._study import limits
from lemfast._study.demand import load_unit_fault
from lemfast._study.inputs import FEEDER_READING
from lemfast._study.sites import place

if TYPE_CHECKING:
    from lemfast._study.design import Design

NETWORK = tuple(f"feeder.{name}" for name in FEEDER_READING)
TIMELINE = ("profiles.", "time.")
DEMAND = (*NETWORK, *TIMELINE, "feeder.peak_load_mw")
_MAX_NOTES = 60

Check = Callable[["Design", int], Iterable[str] | None]


def check_design(design: "Design", lenient: bool) -> tuple[str, ...]:
    """Raises on the first fault; otherwise returns how the inputs were read."""
    checks: list[tuple[Check, tuple[str, ...]]] = [
        (_network, NETWORK),
        (_voltage_band, (*NETWORK, "feeder.min_voltage_pu", "feeder.max_voltage_pu")),
        (partial(_sites, "pv"), (*NETWORK, "pv.buses", "pv.count")),
        (partial(_sites, "battery"), (*NETWORK, "battery.buses", "battery.count")),
        (_valued_buses, (*NETWORK, "valuation.buses")),
        (_solver_size, (*NETWORK, "battery.buses", "battery.count", "time.horizon_steps")),
        (_profiles, TIMELINE),
        (partial(_demand, lenient), DEMAND),
        (_rtp_price, (*TIMELINE, "market.design")),
        (_efficiency, ()),
    ]
    notes: dict[str, None] = {}
    for check, starts in checks:
        for index in design.grid.distinct(starts):
            try:
                found = list(check(design, index) or ())
            except InputError as error:
                raise design.grid.blame(error, index, starts) from None
            if len(notes) < _MAX_NOTES:
                notes |= dict.fromkeys(filter(None, found))
    return tuple(notes)


def _highest(design: "Design", name: str) -> float:
    """The greatest penetration of PV or batteries in any scenario."""
    return max(design.axes.get(f"{name}.penetration", [getattr(design.study, name).penetration]))


def _network(design: "Design", index: int) -> Iterable[str]:
    feeder = design.feeder(index)
    if len(feeder.buses) > limits.MAX_BUSES:
        raise InputError(
            f"The feeder has {len(feeder.buses):,} buses; the limit is {limits.MAX_BUSES:,}. Reduce it first."
        )
    return feeder.notes


def _voltage_band(design: "Design", index: int) -> None:
    feeder = design.feeder(index)
    if (empty := feeder.min_voltage_pu[1:] >= feeder.max_voltage_pu[1:]).any():
        bus = 1 + int(empty.argmax())
        raise InputError(
            f"At bus {feeder.buses[bus]!r}, feeder.min_voltage_pu = {feeder.min_voltage_pu[bus]:g} is not "
            f"below feeder.max_voltage_pu = {feeder.max_voltage_pu[bus]:g}. Widen the band."
        )


def _sites(name: str, design: "Design", index: int) -> None:
    place(design.feeder(index), getattr(design.settings(index), name), name)


def _valued_buses(design: "Design", index: int) -> None:
    design.valued_buses(index)


def _solver_size(design: "Design", index: int) -> None:
    study, buses = design.settings(index), len(design.feeder(index).buses)
    needed = limits.solver_bytes(buses, study.battery.sites, study.time.horizon_steps)
    if needed > limits.MAX_SOLVER_BYTES:
        raise InputError(
            f"{buses:,} buses and {study.battery.sites} batteries at time.horizon_steps = "
            f"{study.time.horizon_steps} need about {needed / 1e9:.1f} GB to solve; the limit is "
            f"{limits.MAX_SOLVER_BYTES / 1e9:g} GB. Shorten the horizon, or use fewer batteries."
        )


def _profiles(design: "Design", index: int) -> Iterator[str]:
    study, timeline = design.settings(index), design.timeline(index)
    feeds, _ = design.inputs.feeds(study)
    look_ahead = 60 * study.time.step_minutes * study.time.horizon_steps
    design.inputs.mark_used(feeds, int(timeline.edges[0]), int(timeline.edges[-1]) + look_ahead)
    for feed in feeds:
        yield from feed.recording.notes
    yield from timeline.notes
    if "pv_forecast" in timeline.profiles:
        yield "The pv_forecast profile replaces the OU forecast, so [forecast] has no effect."
    if _highest(design, "pv") > 0 and not np.any(timeline.profiles.get("pv", 0)):
        yield "The PV profile is missing or all zero, so the PV plants produce nothing."


def _demand(lenient: bool, design: "Design", index: int) -> Iterator[str]:
    timeline, buses = design.timeline(index), len(design.feeder(index).buses)
    if timeline.steps * buses > limits.MAX_BUS_STEPS:
        raise InputError(
            f"{timeline.steps:,} steps on {buses:,} buses pass the limit of {limits.MAX_BUS_STEPS:,} "
            "bus-steps a scenario. Shorten the run with time.start and time.end."
        )
    if fault := load_unit_fault(timeline, design.settings(index).feeder.peak_load_mw):
        if not lenient:
            raise InputError(fault)
        yield f"This study cannot run yet. {fault}"
    peak = design.demand(index)[1]
    for name in ("pv", "battery"):
        if peak <= 0 < _highest(design, name):
            raise InputError(
                f"{name}.penetration is a share of the run's peak total load, which is {peak:g} MW. "
                f"Give {name}.sizes_kw instead."
            )
    if timeline.load_buses:
        yield (
            f"{len(timeline.load_buses):,} of {buses:,} buses have a load profile of their own, "
            "at their nominal power factor. The others follow the load profile."
        )


def _rtp_price(design: "Design", index: int) -> None:
    timeline = design.timeline(index)
    mean = timeline.profiles["price"][: timeline.steps].mean()
    if design.settings(index).market.design == "rtp" and mean <= 1e-9:
        raise InputError(
            f"market.design = 'rtp' divides by the run's mean wholesale price, which is {mean:.4g} and so "
            "not positive. Choose another period or design."
        )


def _efficiency(design: "Design", index: int) -> Iterator[str]:
    battery = design.settings(index).battery
    if battery.round_trip_efficiency is not None:
        yield "battery.round_trip_efficiency gives real losses, so battery.efficiency has no effect."
