"""How the price at each battery answers demand at every other: all that the batteries see of the network."""

import jax.numpy as jnp
from jax import Array, lax

from lemfast_kernels.network import Network, Vector
from lemfast_kernels.rows import Rows, append, each_reversed, hold, loop, plus, put, row, take
from lemfast_kernels.storage import Sites
from lemfast_kernels.tree import Pivot, lift, lower


def _probe(
    network: Network, pivots: Pivot, bus: Array, carried: Vector, felt: Vector
) -> tuple[Vector, Vector]:
    """Put a unit of demand at `bus`. On its path to the root, write the offset that it becomes, and the step
    of prices and voltage that it causes."""
    grid = network.parent.shape[0] - 1
    zero = jnp.zeros_like(carried.p[0])
    Climb = tuple[Array, Vector, Rows, Vector, Vector]

    def rise(carry: Climb) -> Climb:
        bus, offset, path, carried, felt = carry
        step, passed = lift(take(network.line, bus), row(pivots, bus), offset)
        carried, felt = put(carried, bus, offset), put(felt, bus, step.port)
        return take(network.parent, bus), passed, append(path, bus, jnp.array(True)), carried, felt

    def fall(bus: Array, carry: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        upstream, felt = carry
        port = hold(plus(row(felt, bus), lower(take(network.line, bus), row(pivots, bus), upstream).port))
        return port, put(felt, bus, port)

    start = bus, Vector(zero + 1, zero, zero), Rows(network.parent, jnp.int32(0)), carried, felt
    _, _, path, carried, felt = lax.while_loop(lambda carry: carry[0] != grid, rise, start)
    return carried, each_reversed(path, fall, (Vector(zero, zero, zero), felt))[1]


def price_response(network: Network, pivots: Pivot, sites: Sites, scale: Array, out: Vector) -> Vector:
    """Write `scale[a] · scale[b] · d price[a] / d demand[b]` to `out.p[a · batteries + b]`.

    By symmetry that is the step that one battery causes where their paths meet, times the offset that the
    other's demand has become there. Until then `out` keeps that offset, above its diagonal.
    """
    width, count = sites.bus.shape[0], sites.batteries.count

    def battery(a: Array, carry: tuple[Vector, Vector, Vector]) -> tuple[Vector, Vector, Vector]:
        out, carried, felt = carry
        carried, felt = _probe(network, pivots, take(sites.bus, a), carried, felt)
        meet = row(sites.meet, a)

        def remember(turn: Array, out: Vector) -> Vector:
            return put(out, a * width + a + turn, row(carried, take(meet, a + turn)))

        def pair(b: Array, response: Array) -> Array:
            offset = row(out._replace(p=response), b * width + a)
            value = hold(offset.dot(row(felt, take(meet, b))) * row(scale, a) * row(scale, b))
            return put(put(response, a * width + b, value), b * width + a, value)

        out = loop(count - a, remember, out)
        return out._replace(p=loop(a + 1, pair, out.p)), carried, felt

    blank = Vector(*[jnp.zeros_like(pivots.inverse[0])] * 3)
    return loop(count, battery, (out, blank, blank))[0]
