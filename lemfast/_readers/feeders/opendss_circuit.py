"""The balanced positive-sequence equivalent of a solved OpenDSS circuit."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from lemfast._errors import InputError
from lemfast._readers.feeders.network import MAX_VOLTAGE_PU, Branch, Bus, Network
from lemfast._readers.feeders.opendss_elements import Element, Part, line_part, shunt_power, transformer_parts
from lemfast._readers.feeders.opendss_script import Runner

_SUPPLIES = ("generator", "pvsystem", "storage", "isource", "indmach012", "windgen", "vccs")
_PASSIVE = ("line", "reactor", "capacitor", "fault")
_UNSUPPORTED = ("autotrans", "upfc", "vsconverter", "gictransformer", "gicline")


def reduce_circuit(dss: Any, network: Network, script: Runner) -> Network:
    kv = _add_buses(dss, network, script)
    parts: list[Part] = []
    labels: dict[str, list[str]] = defaultdict(list)
    for element in _elements(dss, network, kv, labels["open"]):
        bus = network.buses[element.buses[0]]
        if element.kind == "vsource":
            _add_source(dss, network, element)
        elif element.kind == "load":
            dss.Loads.Name(element.name)
            scale = dss.Solution.LoadMult() if dss.Loads.Status() == 0 else 1  # others are fixed or exempt
            bus.load += scale * complex(dss.Loads.kW(), dss.Loads.kvar()) / 1000
        elif element.kind in _SUPPLIES:
            bus.load += complex(*dss.CktElement.TotalPowers()[:2]) / 1000
            labels["supply"].append(element.label)
        elif element.kind == "transformer":
            parts += transformer_parts(dss, network, element)
        elif len(set(element.buses)) == 1:
            bus.shunt += shunt_power(dss, element)
        else:
            amps = dss.CktElement.NormalAmps()
            if element.kind != "line" or (amps == 400 and not script.states_default_rating):
                amps = 0
                labels["unrated"].append(element.label)
            parts.append(line_part(dss, element, amps))
    network.branches = list(_joined(parts))
    _describe(dss, network, parts, labels)
    return network


def _add_buses(dss: Any, network: Network, script: Runner) -> dict[str, float]:
    """Returns each bus's line-to-line base voltage."""
    kv, low, high = {}, dss.Settings.NormVminpu(), dss.Settings.NormVmaxpu()
    limits = low, high if script.states_upper_voltage or high != MAX_VOLTAGE_PU else None
    for index, name in enumerate(dss.Circuit.AllBusNames()):
        dss.Circuit.SetActiveBusi(index)
        kv[name] = dss.Bus.kVBase() * math.sqrt(3)
        position = (dss.Bus.X(), dss.Bus.Y()) if dss.Bus.Coorddefined() else None
        network.buses[name] = Bus(0j, 0j, *limits, position)
    return kv


def _elements(dss: Any, network: Network, kv: dict[str, float], opened: list[str]) -> Iterator[Element]:
    """Each element that carries power, while it is the active one."""
    active = dss.CktElement
    for label in dss.Circuit.AllElementNames():
        kind, _, name = label.lower().partition(".")
        if kind not in ("vsource", "load", "transformer", *_SUPPLIES, *_PASSIVE, *_UNSUPPORTED):
            continue
        dss.Circuit.SetActiveElement(label)
        terminals, phases = range(1, active.NumTerminals() + 1), range(1, active.NumPhases() + 1)
        cut = [any(active.IsOpen(end, phase) for end in terminals) for phase in phases]
        if not active.Enabled() or all(cut):
            opened.append(label)
            continue
        if kind in _UNSUPPORTED:
            raise InputError(f"{network.name}: {label} is not supported. Replace or disable it.")
        buses = [bus.lower().partition(".")[0] for bus in active.BusNames()]
        for bus in buses:
            if not kv[bus] > 0:
                raise InputError(
                    f"{network.name}: bus {bus} has no base voltage, so its ohms and amps have no meaning. "
                    "End the script with `Set VoltageBases=[...]` and `CalcVoltageBases`."
                )
        nodes = np.reshape(active.NodeOrder(), (len(buses), -1))
        nodes[:, np.flatnonzero(cut)] = 0  # an open conductor is no phase of the element
        yield Element(label, kind, name, buses, nodes, [kv[bus] for bus in buses])


def _add_source(dss: Any, network: Network, element: Element) -> None:
    dss.Vsources.Name(element.name)
    bus = element.buses[0]
    line_to_line = dss.Vsources.BasekV() * (math.sqrt(3) if dss.Vsources.Phases() == 1 else 1)
    setpoint = round(dss.Vsources.PU() * line_to_line / element.kv[0], 9)
    dss.Circuit.SetActiveBus(bus)
    magnitudes = zip(dss.Bus.Nodes(), dss.Bus.puVmagAngle()[::2], strict=True)
    solved = float(np.mean([magnitude for node, magnitude in magnitudes if node <= 3]))
    network.sources[bus] = setpoint if abs(solved - setpoint) < 5e-4 else solved
    if network.sources[bus] != setpoint:
        network.notes.append(
            f"The impedance of {element.label} is left out. Bus {bus} is held at its solved {solved:.4f} pu."
        )


def _joined(parts: list[Part]) -> Iterator[Branch]:
    """Units on different phases between two buses, such as a bank of regulators, are one branch."""
    between: dict[frozenset[str], list[Part]] = defaultdict(list)
    for part in parts:
        between[frozenset((part.branch.start, part.branch.end))].append(part)
    for group in between.values():
        wound = {phase for part in group if part.is_transformer for phase in part.phases}
        phases = {part.phases for part in group}
        if len(phases) < max(len(group), 2) or max(map(len, phases)) == 3:  # alone, or truly in parallel
            yield from (part.branch for part in group)
        else:
            # The common phase of an open-delta bank passes through a jumper, which adds nothing.
            yield _bank([part for part in group if part.is_transformer or not part.phases <= wound])


def _bank(group: list[Part]) -> Branch:
    first = group[0].branch
    units = [part.branch if part.branch.start == first.start else part.branch.turned() for part in group]
    impedance = sum(unit.impedance for unit in units) / len(units)
    return replace(
        first,
        # A transformer's impedance is that of its own rating; a line's is already that of three phases.
        impedance=impedance / len(units) if any(part.is_transformer for part in group) else impedance,
        tap=len(units) / sum(1 / unit.tap for unit in units),
        rating_mva=sum(unit.rating_mva for unit in units),
        shunt=sum(unit.shunt for unit in units),
    )


def _describe(dss: Any, network: Network, parts: list[Part], labels: dict[str, list[str]]) -> None:
    voltages = [voltage for voltage in dss.Circuit.AllBusMagPu() if voltage > 0.5] or [math.nan]
    network.notes.append(
        "The script was run by OpenDSS and reduced to a balanced equivalent with constant-power loads. "
        f"OpenDSS's own unbalanced flow loses {dss.Circuit.Losses()[0] / 1000:,.1f} kW, with phase voltages "
        f"of {min(voltages):.4f} to {max(voltages):.4f} pu."
    )
    few = (part.branch.label for part in parts if len(part.phases) < 3 and not part.is_transformer)
    network.note("Lines of one or two phases are taken as three, which understates their losses", few)
    regulators = {f"transformer.{control.Transformer().lower()}" for control in dss.RegControls}
    kept = [branch for branch in network.branches if branch.label.lower() in regulators]
    network.note(
        "Regulators keep their solved ratio, averaged over the phases",
        (f"{branch.start}-{branch.end} {1 / branch.tap:.4f}" for branch in kept),
    )
    network.note("Counted as load at their solved power, and following the load profile", labels["supply"])
    network.note("Unrated, since the script gives no normamps", labels["unrated"])
    network.note("Open or disabled, and left out", labels["open"])
