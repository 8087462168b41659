"""The linear system of one step, for the network, its devices and its batteries together.

Both methods solve it. For each share and each energy bound they supply a `give`, the inverse of the
curvature that keeps it from its bound, and a `pull`, the slope that draws it away: a barrier's for Newton,
a penalty's for ADMM.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lemfast_kernels import coupling, devices, recursion, storage, tree
from lemfast_kernels.devices import Three, Two
from lemfast_kernels.network import Matrix, Mismatch, State, Vector, bus_mismatch
from lemfast_kernels.problem import Groups, Point, Window, filled
from lemfast_kernels.rows import Rows, add, each, hold, plus, put, row, take


class BatteryTerms(NamedTuple):
    costs: Two
    mismatch: Array  # of the energy equation
    holding: Array


class Terms(NamedTuple):
    """The problem's residuals and slopes at a point, its inequalities apart."""

    mismatch: Mismatch
    device_costs: Two
    batteries: BatteryTerms | None


class BatteryFactors(NamedTuple):
    elimination: storage.Elimination
    demand_by_gain: Array
    response: Vector  # see `coupling.price_response`
    recursion: recursion.Recursion


class Factors(NamedTuple):
    pivots: tree.Pivot
    mobility: Three
    batteries: BatteryFactors | None


def blank_terms(window: Window) -> Terms:
    bus, zero = jnp.zeros_like(window.load_p), filled(window, 0.0)
    batteries = zero.storage and BatteryTerms(zero.storage[:2], *zero.storage[:2])
    return Terms(Mismatch(Vector(bus, bus, bus), bus, bus, bus), zero.devices[:2], batteries)


def blank_factors(window: Window, branches: tree.Branches) -> Factors:
    one, batteries = filled(window, 1.0), None
    if window.batteries is not None:
        width, lanes = one.storage[0].shape
        unit, pairs, square = (
            one.storage[0],
            jnp.zeros((width * width, lanes)),
            jnp.zeros((lanes, width, width)),
        )
        elimination = storage.Elimination((unit,) * 3, unit, (unit,) * 3, unit)
        batteries = BatteryFactors(
            elimination, unit, Vector(*[pairs] * 3), recursion.Recursion(square, square)
        )
    return Factors(tree.blank_pivots(window.load_p, branches), one.devices, batteries)


def _add_demand(mismatch: Mismatch, bus: Array, p: Array, q: Array | None = None) -> Mismatch:
    return mismatch._replace(balance=add(mismatch.balance, bus, Vector(p, q, None)))


def bus_terms(window: Window, active: Rows, point: Point, out: Terms) -> Terms:
    """The terms of all that is connected to the buses (eq:Pbal_stage1_short, eq:Qbal_stage1_short).

    The caller adds the branches'. Here and below, `out` is only written over.
    """
    state, sites = point.state, window.model.sites

    def device(index: Array, terms: Terms) -> Terms:
        device = row(window.devices, index)
        bus = hold(device.bus)
        costs = devices.corner_costs(device, *row((state.price_p, state.price_q), bus))
        p, q, _ = devices.drawn(device, row(point.slack.devices, index))
        return terms._replace(
            mismatch=_add_demand(terms.mismatch, bus, p, q),
            device_costs=put(terms.device_costs, index, costs),
        )

    def battery(index: Array, terms: Terms) -> Terms:
        battery, bus = row(window.batteries, index), take(sites.bus, index)
        slack, value = row((point.slack.storage, point.energy_value), index)
        own = BatteryTerms(
            storage.corner_costs(battery, row(state.price_p, bus), value),
            storage.energy_mismatch(battery, slack, battery.floor + slack[3]),
            storage.holding_cost(battery, value),
        )
        mismatch = _add_demand(terms.mismatch, bus, storage.total(battery.power, slack))
        return terms._replace(mismatch=mismatch, batteries=put(terms.batteries, index, own))

    terms = out._replace(mismatch=bus_mismatch(window.model.network, state, window.load_p, window.load_q))
    terms = each(active, device, terms)
    return terms if sites is None else each(sites.batteries, battery, terms)


def factorise(
    window: Window, active: Rows, branches: tree.Branches, curvature: Matrix, give: Groups, out: Factors
) -> Factors:
    network, sites = window.model.network, window.model.sites

    def device(index: Array, carry: tuple[Matrix, Three]) -> tuple[Matrix, Three]:
        device, mobility = row(window.devices, index), devices.mobility(row(give.devices, index))
        return add(carry[0], hold(device.bus), devices.law(device, mobility)), put(carry[1], index, mobility)

    def battery(index: Array, carry: tuple[Array, tuple]) -> tuple[Array, tuple]:
        battery, shares = row(window.batteries, index), row(give.storage[:3], index)
        own = hold(storage.eliminate(battery, shares, devices.mobility(shares)))
        elastic = own.neutral_give * storage.total(battery.power, own.neutral) ** 2
        kept = put(carry[1], index, (own, storage.total(battery.power, own.by_gain)))
        return add(carry[0], take(sites.bus, index), -elastic), kept

    law, mobility = each(active, device, (tree.shunt_law(network, window.load_p), out.mobility))
    if sites is None:
        return Factors(tree.factorise(network, branches, law, curvature, out.pivots), mobility, None)

    elastic, (elimination, demand_by_gain) = each(sites.batteries, battery, (law.pp, out.batteries[:2]))
    pivots = tree.factorise(network, branches, law._replace(pp=elastic), curvature, out.pivots)
    response = coupling.price_response(network, pivots, sites, demand_by_gain, out.batteries.response)
    over_time = recursion.factorise(
        dense=hold(response.p.T).reshape(out.batteries.recursion.root.shape),
        diagonal=hold(elimination.stiffness.T),
        energy=hold(hold(1 / give.storage[3] + 1 / give.storage[4]).T),
        keep=window.batteries.keep[0],
        count=sites.batteries.count,
        out=out.batteries.recursion,
    )
    return Factors(pivots, mobility, BatteryFactors(elimination, demand_by_gain, response, over_time))


def solve(window: Window, active: Rows, factors: Factors, terms: Terms, pull: Groups, out: Point) -> Point:
    """The step of the network, the devices' shares and the batteries."""
    network = window.model.network

    def net_costs(index: Array) -> Two:
        return devices.net_costs(row(terms.device_costs, index), row(pull.devices, index))

    def offset(index: Array, sides: Mismatch) -> Mismatch:
        device = row(window.devices, index)
        p, q, _ = devices.drawn(device, devices.move(row(factors.mobility, index), net_costs(index)))
        return _add_demand(sides, hold(device.bus), p, q)

    def follow(index: Array, shares: Three) -> Three:
        device = row(window.devices, index)
        paid = devices.payment(device, *row((out.state.price_p, out.state.price_q), hold(device.bus)))
        return put(
            shares, index, devices.move(row(factors.mobility, index), hold(plus(net_costs(index), paid)))
        )

    terms = terms._replace(mismatch=each(active, offset, terms.mismatch))
    if window.batteries is None:
        steps = tree.sweep_up(network, factors.pivots, terms.mismatch)
        out = out._replace(state=tree.sweep_down(network, factors.pivots, steps))
    else:
        out = _solve_with_batteries(window, factors, terms, pull.storage, out)
    return out._replace(slack=out.slack._replace(devices=each(active, follow, out.slack.devices)))


def _solve_with_batteries(
    window: Window, factors: Factors, terms: Terms, pull: tuple[Array, ...], out: Point
) -> Point:
    """Price the step that leaves stored energy as it is, let the batteries answer, and price their answer."""
    network, sites, pivots = window.model.network, window.model.sites, factors.pivots
    eliminated, keep = factors.batteries.elimination, window.batteries.keep[0]
    mismatch = terms.batteries.mismatch

    def costs(index: Array, prices: Array | None) -> Two:
        net = devices.net_costs(row(terms.batteries.costs, index), row(pull[:3], index))
        if prices is None:
            return net
        price = row(prices, take(sites.bus, index))
        return hold(plus(net, tuple(power * price for power in row(window.batteries.power, index))))

    def value(index: Array, costs: Two, gained: Array) -> Array:
        own = row(eliminated, index)
        return own.stiffness * gained + storage.total(costs, own.by_gain)

    def offset(index: Array, sides: Mismatch) -> Mismatch:
        shares = storage.move(row(eliminated, index), costs(index, None), -row(mismatch, index))
        return _add_demand(
            sides, take(sites.bus, index), storage.total(row(window.batteries.power, index), shares)
        )

    steps = tree.sweep_up(network, pivots, each(sites.batteries, offset, terms.mismatch))
    prices = tree.ports_down(network, pivots, sites.span, steps.port).p

    def slope(index: Array, slopes: Array) -> Array:
        return put(slopes, index, value(index, costs(index, prices), -row(mismatch, index)))

    on_gain = each(sites.batteries, slope, jnp.zeros_like(mismatch))
    on_energy = hold(terms.batteries.holding - pull[3] + pull[4])
    energy = recursion.solve(factors.batteries.recursion, hold(on_gain.T), hold(on_energy.T), keep)
    energy, added = hold((energy.T, (energy - keep * jnp.pad(energy[:-1], ((1, 0), (0, 0)))).T))

    def draw(index: Array, demand: Array) -> Array:
        return add(
            demand, take(sites.bus, index), row(factors.batteries.demand_by_gain, index) * row(added, index)
        )

    demand = each(sites.batteries, draw, jnp.zeros_like(window.load_p))
    state: State = tree.sweep_down(
        network, pivots, tree.add_demand(network, pivots, sites.span, demand, steps)
    )

    def follow(index: Array, kept: tuple[Three, Array]) -> tuple[Three, Array]:
        final, gained = costs(index, state.price_p), row(added, index) - row(mismatch, index)
        return put(
            kept, index, (storage.move(row(eliminated, index), final, gained), value(index, final, gained))
        )

    shares, energy_value = each(sites.batteries, follow, (out.slack.storage[:3], out.energy_value))
    return Point(state, energy_value, out.slack._replace(storage=(*shares, energy, -energy)), out.dual)
