"""A feeder as the kernels take it: padded, in per unit, with its limits and its batteries' paths listed."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from lemfast._feeder import Feeder, Floats, Ints
from lemfast_kernels.limits import Limits
from lemfast_kernels.network import Line, Network, Vector
from lemfast_kernels.rows import Rows
from lemfast_kernels.storage import Sites

# Puts a voltage limit's room on the scale of a rating's, where 0.02 is near.
VOLTAGE_SCALE = 10.0


class Kind(IntEnum):
    MIN_VOLTAGE = 0
    MAX_VOLTAGE = 1
    CURRENT = 2
    POWER = 3
    IMPORT = 4
    EXPORT = 5
    REACTIVE_IMPORT = 6
    REACTIVE_EXPORT = 7


_WORDS = (
    "the lower voltage limit at bus {}",
    "the upper voltage limit at bus {}",
    "the current rating of the branch into bus {}",
    "the power rating of the branch into bus {}",
    "the import limit at bus {}",
    "the export limit at bus {}",
    "the reactive import limit at bus {}",
    "the reactive export limit at bus {}",
)


@dataclass(frozen=True, eq=False)
class LimitList:
    kind: Ints
    bus: Ints
    # Turns a multiplier into the cost saved per unit that the limit is eased by, with the sign that users see.
    easing: Floats
    rows: Limits

    def describe(self, index: int, feeder: Feeder) -> str:
        return _WORDS[self.kind[index]].format(feeder.buses[self.bus[index]])


def round_up(count: int, multiple: int) -> int:
    return -(-max(count, 1) // multiple) * multiple


def bus_rows(feeder: Feeder) -> int:
    """Rows of a bus array: few sizes, so that few shapes compile, and one more for the bulk grid."""
    buses = len(feeder.buses)
    return round_up(buses, max(128, 2 ** buses.bit_length() // 8)) + 1


def padded(values: NDArray, *shape: int, fill: float = 0) -> NDArray:
    """`values` in the corner of a larger array. Integers become int32."""
    result = np.full(shape, fill, np.int32 if values.dtype.kind == "i" else np.float64)
    result[tuple(map(slice, values.shape))] = values
    return result


def listed(indices: Ints, room: int) -> Rows:
    return Rows(padded(indices, room), np.int32(len(indices)))


def network(feeder: Feeder, base_mva: float) -> Network:
    rows = bus_rows(feeder)
    return Network(
        buses=listed(np.arange(len(feeder.buses)), rows),
        parent=padded(feeder.parent % rows, rows),
        line=Line(
            *(
                padded(values, rows)
                for values in (feeder.r_pu * base_mva, feeder.x_pu * base_mva, feeder.tap**-2.0)
            )
        ),
        shunt_p=padded(feeder.shunt_mw / base_mva, rows),
        shunt_q=padded(feeder.shunt_mvar / base_mva, rows),
        source_v=np.float64(feeder.source_voltage_pu**2),
    )


def limits(feeder: Feeder, base_mva: float) -> LimitList:
    fed, source, scale = np.arange(1, len(feeder.buses)), np.zeros(1, np.int64), VOLTAGE_SCALE
    low, high, rating = feeder.min_voltage_pu[1:], feeder.max_voltage_pu[1:], feeder.rating_mva[1:] / base_mva
    unit = np.where(np.isfinite(rating), 1.0, np.inf)
    # By kind: buses, the term that is limited, its coefficient, the bound, and the easing.
    table = [
        (fed, "v", -scale, -scale * low**2, 2 * scale * low * base_mva),
        (fed, "v", scale, scale * high**2, -2 * scale * high * base_mva),
        (fed, "current", rating**-2, unit, 2 / rating),
        (fed, "power", rating**-2, unit, 2 / rating),
        (source, "p", 1, feeder.import_limit_mw / base_mva, 1),
        (source, "p", -1, feeder.export_limit_mw / base_mva, -1),
        (source, "q", 1, feeder.reactive_limit_mvar / base_mva, 1),
        (source, "q", -1, feeder.reactive_limit_mvar / base_mva, -1),
    ]
    columns = zip(*(np.broadcast_arrays(kind, *entry) for kind, entry in enumerate(table)), strict=True)
    kind, bus, term, coefficient, bound, easing = map(np.concatenate, columns)
    kept, room = np.isfinite(bound), 4 * bus_rows(feeder)

    def on(name: str) -> Floats:
        return padded(np.where(term == name, coefficient, 0.0)[kept], room)

    rows = Limits(
        padded(bus[kept], room),
        Vector(on("p"), on("q"), on("v")),
        on("current"),
        on("power"),
        padded(bound[kept], room),
    )
    return LimitList(kind[kept], bus[kept], easing[kept], rows)


def sites(feeder: Feeder, buses: Ints) -> Sites:
    width = round_up(len(buses), 8)
    on_path = np.zeros((len(feeder.buses), len(buses)), bool)
    on_path[buses, np.arange(len(buses))] = True
    for bus in range(len(feeder.buses) - 1, 0, -1):
        on_path[feeder.parent[bus]] |= on_path[bus]
    span = np.flatnonzero(on_path.any(axis=1))
    # Buses are numbered after their parents, so the last shared bus has the highest number.
    numbered = on_path[span] * span[:, None]
    meet = np.array([numbered[on_path[span, battery]].max(axis=0) for battery in range(len(buses))])
    return Sites(
        listed(np.arange(len(buses)), width),
        padded(buses, width),
        padded(meet, width, width),
        listed(span, bus_rows(feeder)),
    )
