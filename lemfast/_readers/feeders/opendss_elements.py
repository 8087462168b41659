"""One OpenDSS line, shunt or transformer in per unit. Each function reads the active element."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lemfast._errors import InputError
from lemfast._feeder import Ints
from lemfast._readers.feeders.network import Branch, Bus, Network


class Element(NamedTuple):
    label: str
    kind: str
    name: str
    buses: list[str]  # one per terminal
    nodes: Ints  # (terminal, conductor); 1 to 3 are phases, 0 is earth, the rest neutrals
    kv: list[float]  # each terminal's line-to-line base

    @property
    def live(self) -> NDArray[np.bool_]:
        return (self.nodes >= 1) & (self.nodes <= 3)

    def phases(self, terminal: int) -> frozenset[int]:
        return frozenset(self.nodes[terminal, self.live[terminal]].tolist())


class Part(NamedTuple):
    branch: Branch
    phases: frozenset[int]
    is_transformer: bool


def _admittance(dss: Any, element: Element) -> NDArray[np.complex128]:
    return np.array(dss.CktElement.YPrim()).view(complex).reshape(element.nodes.size, -1)


def shunt_power(dss: Any, element: Element) -> complex:
    """MVA drawn with every terminal at a balanced 1 pu. For a line, that is its charging."""
    nodes = element.nodes
    if len(set(element.buses)) > 1:  # a line may change phases, but each conductor has one voltage
        nodes = np.tile(nodes[0], (2, 1))
    volts = np.where(element.live, np.exp(-2j * np.pi / 3 * nodes), 0).ravel() * element.kv[0] / math.sqrt(3)
    return complex(np.round(volts @ (_admittance(dss, element) @ volts).conj(), 12))


def line_part(dss: Any, element: Element, amps: float) -> Part:
    """Mean self impedance less mean mutual, with any neutral at earth potential."""
    live = np.flatnonzero(element.live[0])
    live = live if len(live) else np.arange(element.nodes.shape[1])
    count, kv = len(live), element.kv[1]
    ohms = np.linalg.pinv(-_admittance(dss, element)[np.ix_(live, live + element.nodes.shape[1])])
    mutual = (ohms.sum() - ohms.trace()) / max(count * (count - 1), 1)
    impedance = complex(ohms.trace() / count - mutual) / kv**2
    impedance = complex(0, impedance.imag) if -1e-12 < impedance.real < 0 else impedance  # round-off
    rating = count * kv / math.sqrt(3) * amps / 1000 if amps > 0 else math.inf
    start, end = element.buses
    branch = Branch(
        element.label, start, end, impedance, kv / element.kv[0], rating, shunt_power(dss, element)
    )
    return Part(branch, element.phases(0), False)


def transformer_parts(dss: Any, network: Network, element: Element) -> list[Part]:
    """Two windings or a centre tap make one branch; three windings on three buses make a star."""
    unit, buses = dss.Transformers, element.buses
    unit.Name(element.name)
    if len(buses) > 3:
        raise InputError(f"{network.name}: {element.label} has {len(buses)} windings; at most 3 are read.")
    ratio, resistance, mva = zip(
        *(_winding(dss, element, number) for number in range(len(buses))), strict=True
    )
    overload = float(dss.Properties.Value("normhkva")) / 1000 / mva[0]
    idle = complex(*(float(dss.Properties.Value(name)) for name in ("%noloadloss", "%imag"))) / 100 * mva[0]
    network.buses[buses[1]].shunt += idle / ratio[1] ** 2
    high_low, high_third, low_third = unit.Xhl(), unit.Xht(), unit.Xlt()
    first = (high_low + high_third - low_third) / 2 if len(buses) == 3 else 0
    reactance = first, high_low - first, high_third - first
    legs = [complex(r, x) / 100 / mva[0] for r, x in zip(resistance, reactance, strict=False)]

    def part(start: str, end: str, impedance: complex, ratios: tuple[float, float], size: float) -> Part:
        values = impedance * ratios[1] ** 2, ratios[0] / ratios[1], size * overload or math.inf
        return Part(Branch(element.label, start, end, *values), element.phases(0), True)

    if len(set(buses)) == 1:  # an earthing transformer carries no balanced power
        return []
    if len(set(buses[1:])) == 1:
        secondary = sum(legs[1:]) / len(legs[1:]) ** 2
        return [part(buses[0], buses[1], legs[0] + secondary, (ratio[0], ratio[1]), mva[0])]
    star = f"{element.name} star"
    network.buses[star] = Bus(min_voltage_pu=0.5, max_voltage_pu=1.5)
    return [part(bus, star, legs[n], (ratio[n], 1), mva[n]) for n, bus in enumerate(buses)]


def _winding(dss: Any, element: Element, number: int) -> tuple[float, float, float]:
    """Its tapped voltage in per unit of its bus's, its resistance in percent, and its MVA."""
    unit = dss.Transformers
    unit.Wdg(number + 1)
    to_neutral = dss.CktElement.NumPhases() == 1 and len(element.phases(number)) == 1
    base_kv = element.kv[number] / (math.sqrt(3) if to_neutral else 1)
    return unit.kV() * unit.Tap() / base_kv, unit.R(), unit.kVA() / 1000
