"""Upper voltage limits on a feeder whose taps are frozen where they suit nominal load.

A real regulator taps down as load falls. A fixed tap does not, and shedding only raises the voltage further,
so at the usual limit no dispatch is feasible on a light night.
"""

from dataclasses import replace

import numpy as np

from lemfast._feeder import Feeder, Floats
from lemfast._readers.feeders.network import MAX_VOLTAGE_PU, Network

_HEADROOM_PU = 0.01  # above the no-load voltage, so that the unloaded feeder is strictly inside its limits
_HIGHEST_PU = 1.5  # no chain of regulators gets here: a tap that does is a slip, and should fail


def admit_taps(feeder: Feeder, network: Network) -> Feeder:
    """Raises the default upper limits if the taps need it. Limits that the file states only get a warning."""
    gain = np.ones(len(feeder.buses))
    for bus in range(1, len(gain)):
        gain[bus] = gain[feeder.parent[bus]] / feeder.tap[bus]
    if not (gain > 1).any():
        return feeder
    voltage, limit, notes = _no_load_voltage(feeder), feeder.max_voltage_pu, list(feeder.notes)
    lifted = (gain > 1) & (voltage > limit + 1e-6)
    stated = np.array([network.buses[name].max_voltage_pu is not None for name in feeder.buses])

    def rise(among: np.ndarray) -> str:
        bus = np.flatnonzero(among)[voltage[among].argmax()]
        return f"With no load, the fixed taps would lift bus {feeder.buses[bus]} to {voltage[bus]:.4f} pu"

    if (lifted & ~stated).any():
        admitting = np.fmax(limit, np.minimum(voltage + _HEADROOM_PU, _HIGHEST_PU))
        limit = np.where(stated, limit, admitting)
        raised = (limit > feeder.max_voltage_pu)[1:]
        notes.append(
            f"{rise(lifted & ~stated)}. The default upper limit of {MAX_VOLTAGE_PU} pu is therefore "
            f"raised at {raised.sum():,} of {len(raised):,} buses, to {_HEADROOM_PU} pu above each one's "
            "no-load voltage. feeder.max_voltage_pu, where it is set, replaces these limits."
        )
    if (lifted & stated).any():
        notes.append(
            f"{rise(lifted & stated)}, above the limit in the file. "
            "Light load may need a higher feeder.max_voltage_pu."
        )
    return replace(feeder, max_voltage_pu=limit, notes=tuple(notes))


@np.errstate(all="ignore")  # a resonance has no finite voltage
def _no_load_voltage(feeder: Feeder) -> Floats:
    """With only shunts drawing power the circuit is linear, and one sweep each way solves it."""
    impedance, admittance = feeder.r_pu + 1j * feeder.x_pu, feeder.shunt_mw - 1j * feeder.shunt_mvar
    for bus in range(len(admittance) - 1, 0, -1):
        seen = admittance[bus] / (1 + impedance[bus] * admittance[bus])
        admittance[feeder.parent[bus]] += seen / feeder.tap[bus] ** 2
    voltage = 1 / (feeder.tap * abs(1 + impedance * admittance))
    voltage[0] = feeder.source_voltage_pu
    for bus in range(1, len(voltage)):
        voltage[bus] *= voltage[feeder.parent[bus]]
    return voltage
