"""Buses and branches as a file lists them, before they are known to form a radial feeder."""

from collections.abc import Iterable
from dataclasses import dataclass, field

MAX_FEEDER_BYTES = 50_000_000
MAX_NETWORK_BUSES = 200_000  # in a whole file, which may hold several feeders
MIN_VOLTAGE_PU = 0.95
MAX_VOLTAGE_PU = 1.05


@dataclass
class Bus:
    """Powers are MW + j Mvar drawn from the feeder; the shunt's is at 1 pu."""

    load: complex = 0j
    shunt: complex = 0j
    min_voltage_pu: float = MIN_VOLTAGE_PU
    max_voltage_pu: float | None = None  # as the file states it
    position: tuple[float, float] | None = None
    held_voltage_pu: float | None = None  # by a generator, with its reactive power

    @property
    def upper_limit_pu(self) -> float:
        return MAX_VOLTAGE_PU if self.max_voltage_pu is None else self.max_voltage_pu


@dataclass
class Branch:
    """An ideal transformer at `start`, then the impedance, per unit on 1 MVA."""

    label: str  # finds it in the file, as "row 7"
    start: str
    end: str
    impedance: complex
    tap: float = 1.0
    rating_mva: float = float("inf")
    shunt: complex = 0j  # drawn at 1 pu, half at each end of the impedance

    def turned(self) -> "Branch":
        """The same two-port from its other end: impedance and shunt move across the ideal transformer."""
        impedance, shunt = self.impedance * self.tap**2, self.shunt / self.tap**2
        return Branch(self.label, self.end, self.start, impedance, 1 / self.tap, self.rating_mva, shunt)


@dataclass
class Network:
    name: str
    buses: dict[str, Bus] = field(default_factory=dict)
    branches: list[Branch] = field(default_factory=list)
    sources: dict[str, float] = field(default_factory=dict)  # the voltage of each, per unit
    notes: list[str] = field(default_factory=list)
    # Where every branch is typed by hand, a repeat or a loose end is a slip and not part of the design.
    strict: bool = False

    def note(self, what: str, items: Iterable[str]) -> None:
        """Records an approximation, if any item is subject to it."""
        if names := list(dict.fromkeys(items)):
            self.notes.append(f"{what}: {listing(names)}.")


def listing(names: Iterable[str], most: int = 8) -> str:
    names = list(names)
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")
