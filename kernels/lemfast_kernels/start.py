"""Starting points: the last window's answer moved on a step, or nothing, put back inside the inequalities."""

import jax
import jax.numpy as jnp
from jax import Array

from lemfast_kernels import devices, limits, storage
from lemfast_kernels.network import current, flat_start
from lemfast_kernels.problem import Point, Watch, Window
from lemfast_kernels.rows import choose, each, hold, put, row, take

Row = tuple[Array, ...]


def shift(window: Window, watch: Watch, point: Point, horizon: Array, K) -> Point:
    """Move a plan on by one step. The new last step starts as a copy of the one before."""
    inside = jnp.arange(len(window.price)) < horizon - 1

    def moved(values: Array) -> Array:
        return jnp.where(inside, jnp.roll(values, -1, axis=-1), values)

    def move_rows(index: Array, arrays: Row) -> Row:
        return put(arrays, index, jax.tree.map(moved, take(arrays, index)))

    slack = point.slack._replace(
        devices=each(watch.devices, move_rows, point.slack.devices),
        storage=jax.tree.map(moved, point.slack.storage),
    )
    dual = point.dual._replace(
        limits=(*each(watch.limits, move_rows, point.dual.limits[:1]), point.dual.limits[1])
    )
    return Point(jax.tree.map(moved, point.state), moved(point.energy_value), slack, dual)


def _centre(slack: Array, dual: Array, product: Array, exchange: Array) -> Array:
    """The slack of the pair that has this product and the same `slack - dual / exchange`."""
    lead = slack - dual / exchange
    larger = hold((jnp.abs(lead) + jnp.sqrt(lead * lead + 4 * product / exchange)) / 2)
    return jnp.where(lead > 0, larger, product / exchange / larger)


def _centre_split(
    slack: Row, cost: Row, total: Array | float, product: Array, exchange: Array
) -> tuple[Row, Row]:
    """The same for slacks that share out `total`, whose duals follow from their costs."""
    least = hold(-jax.tree.reduce(jnp.maximum, [-value for value in cost]))
    parts = hold([_centre(s, c - least, product, exchange) for s, c in zip(slack, cost, strict=True)])
    scale = hold(total / sum(parts))
    return tuple(part * scale for part in parts), tuple(product / (part * scale) for part in parts)


def restart(window: Window, watch: Watch, point: Point, warm: Array, penalty: Array, horizon, K) -> Point:
    """A point strictly inside the watched inequalities, near `point` if `warm`."""
    model, network = window.model, window.model.network
    lane = jnp.arange(len(window.price))
    product = hold(jnp.where(warm, K[7] * (1 + K[12] * K[13] ** jnp.abs(horizon - 1 - lane)), K[8]))
    flat = flat_start(
        network._replace(buses=network.buses._replace(count=network.buses.count * ~warm)),
        window.load_p,
        window.load_q,
        window.price,
    )
    repriced = point.state._replace(
        price_p=point.state.price_p + hold(window.price - point.state.price_p[-1])
    )
    state = hold(choose(warm, repriced, flat))

    def device(index: Array, pairs: tuple[Row, Row]) -> tuple[Row, Row]:
        device, weight = row(window.devices, index), take(model.weight.devices, index)
        costs = devices.corner_costs(device, *row((state.price_p, state.price_q), hold(device.bus)))
        shares = choose(warm, take(pairs[0], index), (1 / 3,) * 3)
        return put(
            pairs,
            index,
            _centre_split(
                shares, (0.0, *costs), 1.0, product * weight, jnp.where(warm, K[9], K[14]) * weight
            ),
        )

    def limit(index: Array, pairs: tuple[Row, Row]) -> tuple[Row, Row]:
        limit, weight = take((model.limits, model.weight.limits), index)
        flow = row(state.flow, limit.bus)
        excess = limits.excess(limit, row(network.line, limit.bus), flow, current(flow)[0])
        dual = jnp.where(warm, take(pairs[1][0], index), 0.0)
        room = hold(
            _centre(
                jnp.where(window.live > 0, jnp.where(K[15] > 0, jnp.abs(excess), -excess), 1.0),
                dual,
                product * weight,
                jnp.where(warm, K[10], K[14]) * weight,
            )
        )
        dual = jnp.minimum(product * weight / room, penalty / 2)
        return put(pairs, index, ((room, product * weight / (penalty - dual)), (dual, penalty - dual)))

    def battery(index: Array, kept: tuple[Row, Row, Array]) -> tuple[Row, Row, Array]:
        battery, weight = row(window.batteries, index), take(model.weight.storage, index)
        slack, value = take((kept[0], kept[2]), index)
        price = row(state.price_p, take(model.sites.bus, index))
        slack = choose(warm, slack, (1 / 3,) * 3 + (1 / 2,) * 2)
        value = hold(jnp.where(warm, value, price * battery.power[0] / battery.gain[0]))
        holding, costs = hold(
            (storage.holding_cost(battery, value), storage.corner_costs(battery, price, value))
        )
        shares = _centre_split(
            slack[:3], (0.0, *costs), 1.0, product * weight, jnp.where(warm, K[11], K[14]) * weight
        )
        room = battery.ceiling - battery.floor
        energy = _centre_split(
            slack[3:], (holding, 0.0), room, product * weight, jnp.where(warm, K[16], K[14]) * weight
        )
        return put(kept, index, (shares[0] + energy[0], shares[1] + energy[1], value))

    slack, dual, value = point.slack, point.dual, point.energy_value
    shares = each(watch.devices, device, (slack.devices, dual.devices))
    rooms = each(watch.limits, limit, (slack.limits, dual.limits))
    stored = (None, None)
    if model.sites is not None:
        *stored, value = each(model.sites.batteries, battery, (slack.storage, dual.storage, value))
    return Point(state, value, *(type(slack)(*group) for group in zip(shares, rooms, stored, strict=True)))
