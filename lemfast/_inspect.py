"""What was read from a feeder or a study, before anything is solved."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from lemfast._errors import InputError
from lemfast._feeder import Feeder, Floats
from lemfast._study import Design, Study, bundled_studies, resolve
from lemfast._study.inputs import Inputs, adjusted
from lemfast._text import plain

_TOLERANCE = 1e-6


def inspect(path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Facts about a feeder, or about a study's first scenario, as plain JSON values."""
    file = Path(path).expanduser()
    if file.suffix.lower() == ".toml" or file.is_dir() or str(path) in bundled_studies():
        design = resolve(Study.load(path, overrides), lenient=True)
        return _feeder_facts(design.feeder(0)) | _study_facts(design)
    if not file.exists() and str(path) != "ieee123":
        raise InputError(
            f"{path}: no such file. Give a feeder, a .toml study, or one of ieee123, "
            f"{', '.join(bundled_studies())}."
        )
    # With no study around it, `base_kv` can only mean `feeder.base_kv`.
    keys = {key if "." in key else f"feeder.{key}": value for key, value in (overrides or {}).items()}
    section = Study(feeder=path).with_values(keys).feeder
    return _feeder_facts(adjusted(Inputs(Path()).feeder(section), section))


def _feeder_facts(feeder: Feeder) -> dict[str, Any]:
    from lemfast._markets import power_flow

    flow = power_flow(feeder)
    solved = bool(flow.converged)
    return {
        "buses": len(feeder.buses),
        "source_bus": feeder.buses[0],
        "source_voltage_pu": float(feeder.source_voltage_pu),
        "rated_branches": int(np.isfinite(feeder.rating_mva).sum()),
        "load_mw": float(feeder.load_mw.sum()),
        "load_mvar": float(feeder.load_mvar.sum()),
        "loss_kw": 1000 * float(np.sum(flow.loss_mw)) if solved else None,
        "min_voltage_pu": float(flow.voltage_pu.min()) if solved else None,
        "min_voltage_bus": feeder.buses[flow.voltage_pu.argmin()] if solved else None,
        "max_voltage_pu": float(flow.voltage_pu.max()) if solved else None,
        "broken_limits": list(_broken_limits(feeder, flow))
        if solved
        else [
            "The power flow has no solution at nominal load. Check the units of impedance, load and base_kv."
        ],
        "notes": list(feeder.notes),
    }


def _broken_limits(feeder: Feeder, flow: Any) -> Iterator[str]:
    def worst(excess: Floats) -> tuple[int, str]:
        """The worst bus other than the source, or 0 if none breaks the limit."""
        count = int((excess[1:] > _TOLERANCE).sum())
        return (1 + int(excess[1:].argmax()), f"{count:,} of {len(excess) - 1:,}") if count else (0, "")

    voltage = flow.voltage_pu
    for key, side, limit, sign in [
        ("min_voltage_pu", "below", feeder.min_voltage_pu, -1),
        ("max_voltage_pu", "above", feeder.max_voltage_pu, 1),
    ]:
        bus, share = worst(sign * (voltage - limit))
        if bus:
            yield (
                f"Voltage is {side} feeder.{key} at {share} buses: bus {feeder.buses[bus]} has "
                f"{voltage[bus]:.4f} pu against {limit[bus]:g}."
            )
    carried = np.maximum(np.sqrt(flow.current_squared), np.hypot(flow.flow_mw, flow.flow_mvar))
    loading = carried / feeder.rating_mva
    bus, share = worst(loading - 1)
    if bus:
        yield (
            f"{share} branches exceed their rating: {feeder.buses[feeder.parent[bus]]} to "
            f"{feeder.buses[bus]} carries {loading[bus]:.1%} of it."
        )
    for key, exchange in [
        ("import_limit_mw", flow.flow_mw[0]),
        ("export_limit_mw", -flow.flow_mw[0]),
        ("reactive_limit_mvar", abs(flow.flow_mvar[0])),
    ]:
        if exchange > getattr(feeder, key) + _TOLERANCE:
            yield f"The grid exchange, {exchange:.4g}, is above feeder.{key} = {getattr(feeder, key):g}."


def _study_facts(design: Design) -> dict[str, Any]:
    scenario, timeline, times = design.scenario(0), design.timeline(0), design.times(0)
    steps, buses = scenario.steps, scenario.feeder.buses

    def sizes(sites: np.ndarray, mw: Floats) -> dict[str, float]:
        return {buses[bus]: 1000 * float(size) for bus, size in zip(sites, mw, strict=True)}

    return {
        "scenarios": len(design),
        "axes": design.axes,
        "steps": steps,
        "step_minutes": design.settings(0).time.step_minutes,
        "horizon_steps": scenario.horizon_steps,
        "timezone": timeline.zone,
        "peak_load_mw": design.demand(0)[1],
        "pv_kw": sizes(scenario.pv.buses, scenario.pv.size_mw),
        "battery_kw": sizes(scenario.fleet.buses, scenario.fleet.power_mw),
        "valued_buses": len(design.valued_buses(0)),
        "notes": list(design.notes),
        "time": [time.isoformat() for time in times],
        "price": scenario.series.price[:steps].tolist(),
        "load": timeline.profiles.get("load", np.ones(steps))[:steps].tolist(),  # before peak_load_mw
        "pv": scenario.series.pv[:steps].tolist(),
    }


def render(info: dict[str, Any]) -> RenderableType:
    """The facts, for a terminal."""
    parts: list[RenderableType] = [Text("Feeder, at nominal load", "bold"), _table(_feeder_rows(info))]
    if "steps" in info:
        title = "Study, at its first scenario" if info["axes"] else "Study"
        parts += [Text(f"\n{title}", "bold"), _table(_study_rows(info))]
    for title, key in [
        ("Limits broken at nominal load", "broken_limits"),
        ("How the inputs were read", "notes"),
    ]:
        if info[key]:
            parts += [Text(f"\n{title}", "bold"), _table(("-", line) for line in info[key])]
    return Group(*parts)


def _table(rows: Iterator[tuple[str, str]]) -> Table:
    table = Table.grid(padding=(0, 1))
    table.add_column(no_wrap=True)
    table.add_column(overflow="fold")
    for name, value in rows:
        table.add_row(Text(f"  {name}"), plain(value))
    return table


def _feeder_rows(info: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield "Buses", f"{info['buses']:,}, with {info['rated_branches']:,} rated branches"
    yield "Source", f"bus {info['source_bus']} at {info['source_voltage_pu']:g} pu"
    yield "Load", f"{info['load_mw']:.4f} MW, {info['load_mvar']:.4f} Mvar"
    if info["loss_kw"] is not None:
        yield "Losses", f"{info['loss_kw']:,.2f} kW"
        yield "Lowest voltage", f"{info['min_voltage_pu']:.5f} pu at bus {info['min_voltage_bus']}"
        yield "Highest voltage", f"{info['max_voltage_pu']:.5f} pu"


def _study_rows(info: dict[str, Any]) -> Iterator[tuple[str, str]]:
    axes = " x ".join(f"{len(values):,} {key}" for key, values in info["axes"].items())
    yield "Scenarios", f"{info['scenarios']:,}" + (f" ({axes})" if axes else "")
    yield (
        "Steps",
        f"{info['steps']:,} of {info['step_minutes']} min, with a horizon of {info['horizon_steps']}",
    )
    yield "First step", info["time"][0]
    yield "Last step", info["time"][-1]
    for title, key in [("Price per MWh", "price"), ("Load profile", "load"), ("PV profile", "pv")]:
        yield title, f"{min(info[key]):.5g} to {max(info[key]):.5g}, mean {np.mean(info[key]):.5g}"
    yield "Peak load", f"{info['peak_load_mw']:.4f} MW"
    for title, key in [("PV plants", "pv_kw"), ("Batteries", "battery_kw")]:
        yield title, f"{len(info[key])}, totalling {sum(info[key].values()):,.1f} kW"
    if info["valued_buses"]:
        yield "Valued buses", f"{info['valued_buses']:,}"
