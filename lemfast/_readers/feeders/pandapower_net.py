"""pandapower networks. pandapower itself turns its elements into per-unit buses and branches."""

import copy
import json
import math
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from lemfast._errors import InputError
from lemfast._readers.feeders.network import MAX_NETWORK_BUSES, Branch, Bus, Network

_BRANCHES = ("line", "trafo", "trafo3w", "impedance")
_UNSUPPORTED = ("xward", "dcline", "tcsc", "svc", "ssc", "vsc", "line_dc")
_PLACEHOLDER_MVA = 1e4  # converters write 99999 kA for no rating


def read_json(text: str, name: str) -> Network:
    with _pandapower(name) as pandapower:
        try:
            content = json.loads(text)
        except json.JSONDecodeError as error:
            raise InputError(f"{name} line {error.lineno} is not valid JSON: {error.msg}.") from None
        if not isinstance(content, dict) or not (
            content.get("_class") == "pandapowerNet" or "bus" in content
        ):
            raise InputError(f"{name} is not a pandapower network. Save one with pandapower.to_json.")
        # Controllers are the user's own classes, which would have to be imported.
        tables = content.get("_object")
        controlled = isinstance(tables, dict) and "_class" in str(tables.pop("controller", {}).get("_object"))
        net = pandapower.from_json_string(json.dumps(content), convert=True)
    network = read_net(net, name)
    network.note("Not run", ["controllers"] if controlled else [])
    return network


def read_net(net: Any, name: str) -> Network:
    with _pandapower(name):
        _check(net, name)
        network, plain = Network(name), _converted(net)
        names = _add_buses(network, plain)
        _add_generators(network, net)
        _add_branches(network, plain, names)
        _add_switches(network, net)
        _note_approximations(network, net)
    return network


@contextmanager
def _pandapower(name: str) -> Iterator[Any]:
    try:
        import pandapower
    except ImportError:
        raise InputError(f"{name} needs pandapower. Run: pip install 'lemfast[pandapower]'") from None
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            yield pandapower
    except InputError:
        raise
    except Exception as error:  # pandapower has no exception of its own for a damaged network
        raise InputError(
            f"{name} is not a network that pandapower can use ({type(error).__name__}: {error}). "
            "pandapower.diagnostic may find the cause."
        ) from error


def _live(net: Any, element: str) -> Any:
    table = net[element]
    live = table.in_service.astype(bool)
    return table[live & table.bus.map(net.bus.in_service).astype(bool) if "bus" in table else live]


def _check(net: Any, name: str) -> None:
    if len(net.bus) > MAX_NETWORK_BUSES:
        raise InputError(f"{name} has {len(net.bus):,} buses; the limit is {MAX_NETWORK_BUSES:,}.")
    for element in _UNSUPPORTED:
        for index in _live(net, element).index if len(net.get(element, ())) else ():
            raise InputError(
                f"{name}: {element} {index} is not supported. Replace it with a load, a static generator or "
                "an impedance, or take it out of service."
            )
    for bus, kv in _live(net, "bus").vn_kv.items():
        if not kv > 0:
            raise InputError(
                f"{name}: bus {bus} has a vn_kv of {kv:g}, so its ohms and amps have no meaning. "
                "Give its line-to-line voltage in kV."
            )
    if _live(net, "ext_grid").empty and not _live(net, "gen").slack.any():
        raise InputError(f"{name} has no source in service. Add an ext_grid.")


def _converted(net: Any) -> Any:
    """A copy with its per-unit tables in `_ppc`, in which every bus stays apart and every branch is rated."""
    # The public to_ppc makes these two calls, then drops the open branches and the transformers' iron losses.
    from pandapower.auxiliary import _add_ppc_options
    from pandapower.pd2ppc import _pd2ppc

    net = copy.deepcopy(net)
    net.switch = net.switch[net.switch.et != "b"]
    for element in ("line", "trafo", "trafo3w"):
        table = net[element]
        given = table.get("max_loading_percent", np.nan) + np.zeros(len(table))
        table["max_loading_percent"] = np.where(given > 0, given, 100.0)
    net["_options"] = {}
    _add_ppc_options(
        net,
        calculate_voltage_angles=False,
        trafo_model=net.get("user_pf_options", {}).get("trafo_model", "t"),
        check_connectivity=False,
        mode="pf",
        switch_rx_ratio=2,
        enforce_p_lims=False,
        enforce_q_lims=False,
        recycle=None,
    )
    net["_ppc"] = _pd2ppc(net)[0]
    return net


def _add_buses(network: Network, net: Any) -> dict[int, str]:
    """Returns the name of each row of the converted bus table. Buses are named by their index."""
    from pandapower.pypower.idx_bus import BS, GS, PD, QD

    rows, names = net._pd2ppc_lookups["bus"], {}
    for index, fields in _live(net, "bus").to_dict("index").items():
        p, q, g, b = net._ppc["bus"][rows[index], [PD, QD, GS, BS]]
        names[rows[index]] = str(index)
        network.buses[str(index)] = bus = Bus(complex(p, q), complex(g, -b))
        # 0 and 2 are what pandapower fills in for no limit.
        low, high = fields.get("min_vm_pu") or 0, fields.get("max_vm_pu") or 2
        if low != high:
            bus.min_voltage_pu = low if low > 0 else bus.min_voltage_pu
            bus.max_voltage_pu = high if high < 2 else bus.max_voltage_pu
        with suppress(KeyError, TypeError, ValueError):
            x, y = json.loads(fields["geo"])["coordinates"]
            bus.position = float(x), float(y)
    return names


def _add_generators(network: Network, net: Any) -> None:
    for grid in _live(net, "ext_grid").itertuples():
        network.sources[str(grid.bus)] = grid.vm_pu
    for fields in _live(net, "gen").to_dict("records"):
        name = str(fields["bus"])
        if fields["slack"]:
            network.sources[name] = fields["vm_pu"]
            continue
        network.buses[name].load -= fields["p_mw"] * fields["scaling"]
        network.buses[name].held_voltage_pu = fields["vm_pu"]


def _add_branches(network: Network, net: Any, names: dict[int, str]) -> None:
    from pandapower.pypower import idx_brch as at

    base, branches, opened = net._ppc["baseMVA"], [], []
    for element, index, row in _branch_rows(net):
        label = f"{element} {index}"
        if not row[at.BR_STATUS]:
            opened.append(label)
            continue
        # An unnamed end is an open switch, a bus out of service, or the star point of three windings.
        start, end = (names.get(int(bus), f"{label} node {bus:.0f}") for bus in row[[at.F_BUS, at.T_BUS]])
        rated = element != "impedance" and 0 < row[at.RATE_A] < _PLACEHOLDER_MVA
        impedance = complex(row[at.BR_R], row[at.BR_X]) / base
        branch = Branch(
            label, start, end, impedance, row[at.TAP] or 1.0, row[at.RATE_A] if rated else math.inf
        )
        # Each end has a shunt of its own, and a transformer's two may differ.
        first = complex(row[at.BR_G], -row[at.BR_B]) * base / 2
        second = first + complex(row[at.BR_G_ASYM], -row[at.BR_B_ASYM]) * base / 2
        branches.append((branch, first, second))
    uses = Counter(bus for branch, _, _ in branches for bus in (branch.start, branch.end))
    for branch, first, second in branches:
        loose = [bus not in network.buses and uses[bus] == 1 for bus in (branch.start, branch.end)]
        if any(loose):
            opened.append(branch.label)
        _attach(network, branch, first, second, loose)
    network.note("Open or out of service", opened)


def _branch_rows(net: Any) -> Iterator[tuple[str, Any, Any]]:
    for element in _BRANCHES:
        first, last = net._pd2ppc_lookups["branch"].get(element, (0, 0))
        for number, row in enumerate(net._ppc["branch"][first:last].real):
            yield element, net[element].index[number % len(net[element])], row


def _attach(network: Network, branch: Branch, first: complex, second: complex, loose: list[bool]) -> None:
    """A branch that is open at one end still draws its charging at the other."""
    shunts = [first, second]
    for side, name in enumerate((branch.start, branch.end)):
        if loose[side]:
            continue
        drawn, far = shunts[side], shunts[1 - side]
        if loose[1 - side]:
            drawn += far / (1 + far * branch.impedance.conjugate())
        # A star point is no real bus, so no limit applies to it.
        bus = network.buses.setdefault(name, Bus(min_voltage_pu=0.5, max_voltage_pu=1.5))
        bus.shunt += drawn if side else drawn / branch.tap**2
    if not any(loose):
        network.branches.append(branch)


def _add_switches(network: Network, net: Any) -> None:
    joined: dict[str, set[str]] = {}  # the buses that ideal switches already join each bus to
    for index, switch in net.switch[(net.switch.et == "b") & net.switch.closed.astype(bool)].iterrows():
        start, end = str(switch.bus), str(switch.element)
        if start not in network.buses or end not in network.buses or end in joined.get(start, {start}):
            continue
        kv, ohm, amps = net.bus.vn_kv[switch.bus], switch.get("z_ohm", 0), switch.get("in_ka") or 0
        # pandapower's default splits a switch's impedance with R/X = 2.
        impedance = ohm / kv**2 * (2 + 1j) / math.sqrt(5) if ohm > 0 else 0j
        rating = math.sqrt(3) * kv * amps if amps > 0 else math.inf
        network.branches.append(Branch(f"switch {index}", start, end, impedance, rating_mva=rating))
        if not impedance:
            group = joined.get(start, {start}) | joined.get(end, {end})
            joined |= dict.fromkeys(group, group)


def _note_approximations(network: Network, net: Any) -> None:
    def labels(*elements: str) -> Iterator[str]:
        return (f"{element} {index}" for element in elements for index in _live(net, element).index)

    network.note(
        "Generators and storage count as fixed load, negative when they supply, and follow the load profile",
        labels("sgen", "gen", "storage"),
    )
    network.note("Spread evenly over the phases", labels("asymmetric_load", "asymmetric_sgen"))
    loads = _live(net, "load")
    dependent = loads.index[loads.filter(like="const_").fillna(0).any(axis=1)]
    network.note("Voltage-dependent loads draw constant power", (f"load {index}" for index in dependent))
    network.note("Not run", ["controllers"] if len(net.get("controller", ())) else [])
    network.notes.append("Buses are named by their index in net.bus. Taps stay at tap_pos.")
