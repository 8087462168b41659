"""Generators that control voltage, which the market model lacks, frozen at their output at nominal load."""

from dataclasses import replace

import numpy as np

from lemfast._errors import InputError
from lemfast._feeder import Feeder, Floats
from lemfast._readers.feeders.network import Network, listing

_MAX_GENERATORS = 100


def hold_voltages(feeder: Feeder, network: Network) -> Feeder:
    """The feeder with each such generator's reactive power as negative load."""
    held = {name: rule for name in feeder.buses[1:] if (rule := network.buses[name].regulation)}
    if not held:
        return feeder
    from lemfast._markets import power_flow

    buses = [feeder.buses.index(name) for name in held]
    target, least, most = np.array(list(held.values())).T
    if not (least <= most).all() or not (abs(target - 1) <= 0.5).all() or len(held) > _MAX_GENERATORS:
        raise _refusal(network, list(held))

    def demand(supply: Floats) -> Floats:
        return feeder.load_mvar - np.bincount(buses, supply, len(feeder.buses))

    supply = np.clip(0.0, least, most)
    sensitivity = _shared_reactance(feeder, buses)
    for _ in range(200):
        shortfall = target - power_flow(feeder, load_mvar=demand(supply)).voltage_pu[buses]
        if not np.isfinite(shortfall).all():
            break
        free = np.where(shortfall > 0, supply < most, supply > least)
        if (abs(shortfall[free]) < 1e-9).all():
            amounts = listing(
                f"{mvar:.4g} Mvar at bus {name}" for name, mvar in zip(held, supply, strict=True)
            )
            note = (
                f"Voltage control is not modelled. Generators keep their output at nominal load: {amounts}."
            )
            return replace(feeder, load_mvar=demand(supply), notes=(*feeder.notes, note))
        supply[free] += np.linalg.lstsq(sensitivity[np.ix_(free, free)], shortfall[free])[0]
        supply = np.clip(supply, least, most)
    raise _refusal(network, list(held))


def _shared_reactance(feeder: Feeder, buses: list[int]) -> Floats:
    """Nearly the rise in voltage at each bus per Mvar supplied at each: the reactance on both their paths."""
    on_path = np.zeros((len(buses), len(feeder.buses)))
    for row, bus in enumerate(buses):
        while bus > 0:
            on_path[row, bus], bus = 1, feeder.parent[bus]
    return on_path * feeder.x_pu @ on_path.T


def _refusal(network: Network, buses: list[str]) -> InputError:
    return InputError(
        f"{network.name}: no reactive output was found that holds the generators' voltages at buses "
        f"{listing(buses)}. Check their setpoints and limits, or give them a fixed reactive power."
    )
