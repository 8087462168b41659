"""The network's Newton system, factorised along the feeder from its leaves to its root.

Everything beyond a bus answers a change w = (price_p, price_q, v) at that bus linearly: its demand for p and
q, and its slope in v, change by `law · w + offset`. Eliminating the bus's branch gives the same kind of law in
the parent's w, and children simply add up. A solve is one sweep up with the offsets and one down with w.

In the comments, s = (p, q), λ is the bus's pair of prices, A its law and H its branch's curvature.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lemfast_kernels.network import Line, Matrix, Mismatch, Network, State, Vector, current_price
from lemfast_kernels.rows import Rows, add, each, each_reversed, hold, plus, put, row, take

Pair = tuple[Array, Array]
Square = tuple[Array, Array, Array, Array]  # 2×2, row by row
Symmetric = tuple[Array, Array, Array]  # 2×2: first, off-diagonal, second


class Branches(NamedTuple):
    """How ℓ moves: dℓ = slope · d(p, q, v) - give · d(price of ℓ). Tied to the flow, it has no give."""

    slope: Vector
    give: Array | None = None


class Pivot(NamedTuple):
    """A branch, eliminated. For a price t on s: s = demand·t + share·offset + s_by_v·v, and
    λ = shareᵀ·t + resistance·offset + price_by_v·v."""

    demand: Symmetric
    resistance: Symmetric
    share: Square
    s_by_v: Pair
    price_by_v: Pair
    inverse: Symmetric  # of the 2×2 system that is left in (v, price_v)
    branch: Branches


def _dot(a: Pair, b: Pair) -> Array:
    return a[0] * b[0] + a[1] * b[1]


def _apply(matrix: Square | Symmetric, x: Pair) -> Pair:
    return matrix[0] * x[0] + matrix[1] * x[1], matrix[-2] * x[0] + matrix[-1] * x[1]


def _transposed(matrix: Square) -> Square:
    return matrix[0], matrix[2], matrix[1], matrix[3]


def _drop_by_s(line: Line, slope: Vector) -> Pair:
    return 2 * line.r + line.z2 * slope.p, 2 * line.x + line.z2 * slope.q


def _eliminate(line: Line, branch: Branches, a: Matrix, h: Matrix) -> tuple[Pivot, Matrix]:
    """A branch's pivot, and what it adds to its parent's law."""
    # First s and λ, through (I - A·H)⁻¹. A marginal device makes A huge and a binding limit H, so the products
    # are expanded by determinants: forming I - A·H would cancel all the digits.
    det_a, det_h = hold((a.pp * a.qq - a.pq * a.pq, h.pp * h.qq - h.pq * h.pq))
    scale = hold(1 / (1 - (a.pp * h.pp + 2 * a.pq * h.pq + a.qq * h.qq) + det_a * det_h))
    demand, resistance, share = hold((
        ((a.pp - det_a * h.qq) * scale, (a.pq + det_a * h.pq) * scale, (a.qq - det_a * h.pp) * scale),
        ((h.pp - det_h * a.qq) * scale, (h.pq + det_h * a.pq) * scale, (h.qq - det_h * a.pp) * scale),
        (
            (1 - h.qq * a.qq - h.pq * a.pq) * scale, (h.qq * a.pq + h.pq * a.pp) * scale,
            (h.pq * a.qq + h.pp * a.pq) * scale, (1 - h.pq * a.pq - h.pp * a.pp) * scale,
        ),
    ))  # fmt: skip
    a_v, h_v, slope = (a.pv, a.qv), (h.pv, h.qv), branch.slope
    drop = _drop_by_s(line, slope)
    s_by_v, price_by_v, s_by_drop, s_by_ell = hold((
        plus(_apply(demand, h_v), _apply(share, a_v)),
        plus(_apply(_transposed(share), h_v), _apply(resistance, a_v)),
        _apply(demand, drop),
        _apply(demand, (slope.p, slope.q)),
    ))  # fmt: skip

    # Then v and the voltage equation's multiplier, which meet the parent's prices through s and ℓ.
    give = 0.0 if branch.give is None else branch.give
    vv, vd, dd, ell_by_v, ell_by_drop, ell_by_ell = hold((
        a.vv + h.vv + _dot(a_v, price_by_v) + _dot(h_v, s_by_v),
        1 + line.z2 * slope.v + _dot(s_by_v, drop),
        _dot(drop, s_by_drop) - give * line.z2**2,
        _dot((slope.p, slope.q), s_by_v) + slope.v,
        _dot((slope.p, slope.q), s_by_drop) - give * line.z2,
        _dot((slope.p, slope.q), s_by_ell) - give,
    ))  # fmt: skip
    scale = hold(1 / (vv * dd - vd * vd))
    inverse, by_p, by_q = hold((
        (dd * scale, -vd * scale, vv * scale),
        (s_by_v[0] + line.r * ell_by_v, s_by_drop[0] + line.r * ell_by_drop),
        (s_by_v[1] + line.x * ell_by_v, s_by_drop[1] + line.x * ell_by_drop),
    ))  # fmt: skip
    back_p, back_q = hold((_apply(inverse, by_p), _apply(inverse, by_q)))
    r, x = line.r, line.x
    passed = Matrix(
        pp=demand[0] + 2 * r * s_by_ell[0] + r * r * ell_by_ell - _dot(by_p, back_p),
        pq=demand[1] + r * s_by_ell[1] + x * s_by_ell[0] + r * x * ell_by_ell - _dot(by_p, back_q),
        qq=demand[2] + 2 * x * s_by_ell[1] + x * x * ell_by_ell - _dot(by_q, back_q),
        pv=line.ratio * back_p[1],
        qv=line.ratio * back_q[1],
        vv=-(line.ratio**2) * inverse[2],
    )
    return Pivot(demand, resistance, share, s_by_v, price_by_v, inverse, Branches(None)), passed


def _respond(
    line: Line, pivot: Pivot, offset: Vector | None, force: Vector | None, drop: Array | None
) -> State:
    """A bus's step for the given right-hand sides. None stands for zero, and saves the arithmetic."""
    by_s = _drop_by_s(line, pivot.branch.slope)
    zero = jnp.zeros_like(by_s[0])
    s, price, t, slope_v = (zero, zero), (zero, zero), (zero, zero), zero
    if offset is not None:
        drawn = offset.p, offset.q
        s, price = hold(_apply(pivot.share, drawn)), _apply(pivot.resistance, drawn)
        slope_v = offset.v + _dot(pivot.price_by_v, drawn)
    if force is not None:
        t = force.p, force.q
        slope_v += force.v + _dot(pivot.s_by_v, t)
    moved = s if force is None else plus(s, _apply(pivot.demand, t))
    sides = hold((slope_v, _dot(by_s, moved) + (zero if drop is None else drop)))
    v, price_v = hold(tuple(-value for value in _apply(pivot.inverse, sides)))
    t = hold((t[0] + by_s[0] * price_v, t[1] + by_s[1] * price_v))
    s, price = plus(s, _apply(pivot.demand, t)), plus(price, _apply(_transposed(pivot.share), t))
    return State(
        p=s[0] + pivot.s_by_v[0] * v,
        q=s[1] + pivot.s_by_v[1] * v,
        v=v,
        price_p=price[0] + pivot.price_by_v[0] * v,
        price_q=price[1] + pivot.price_by_v[1] * v,
        price_v=price_v,
    )


def lift(
    line: Line, pivot: Pivot, offset: Vector, force: Vector | None = None, drop: Array | None = None
) -> tuple[State, Vector]:
    """A bus's step while its parent stands still, and what that adds to the parent's offset."""
    step = _respond(line, pivot, offset, force, drop)
    step = step._replace(**dict(zip("pq", hold((step.p, step.q)), strict=True)))
    ell = pivot.branch.slope.dot(step.flow)
    if pivot.branch.give is not None:
        ell -= pivot.branch.give * line.z2 * step.price_v
    return step, Vector(step.p + line.r * ell, step.q + line.x * ell, -line.ratio * step.price_v)


def lower(line: Line, pivot: Pivot, upstream: Vector) -> State:
    """What a step of the parent's (price_p, price_q, v) adds to a bus's step."""
    slope, give = pivot.branch
    price = current_price(line, upstream, jnp.zeros(()))
    force = Vector(upstream.p + slope.p * price, upstream.q + slope.q * price, slope.v * price)
    drop = -line.ratio * upstream.v
    if give is not None:
        drop -= give * line.z2 * price
    return _respond(line, pivot, None, force, drop)


def shunt_law(network: Network, like: Array) -> Matrix:
    zero = jnp.zeros_like(like)
    return Matrix(zero, zero, zero, zero + network.shunt_p[:, None], zero + network.shunt_q[:, None], zero)


def blank_pivots(like: Array, branches: Branches) -> Pivot:
    z = jnp.zeros_like(like)
    return Pivot((z, z, z), (z, z, z), (z, z, z, z), (z, z), (z, z), (z, z, z), branches)


def factorise(network: Network, branches: Branches, law: Matrix, curvature: Matrix, pivots: Pivot) -> Pivot:
    """Eliminate every branch. `law` holds each bus's own devices; `pivots` is only written over."""

    def eliminate(bus: Array, carry: tuple[Matrix, Pivot]) -> tuple[Matrix, Pivot]:
        law, pivots = carry
        pivot, passed = _eliminate(
            take(network.line, bus), row(branches, bus), take(law, bus), row(curvature, bus)
        )
        return add(law, take(network.parent, bus), passed), put(pivots, bus, pivot)

    _, pivots = each_reversed(network.buses, eliminate, (law, pivots._replace(branch=Branches(None))))
    return pivots._replace(branch=branches)


def sweep_up(network: Network, pivots: Pivot, sides: Mismatch) -> State:
    """Every bus's step while its parent stands still."""

    def rise(bus: Array, carry: tuple[Vector, State]) -> tuple[Vector, State]:
        offsets, steps = carry
        force_p, force_q, drop = row(sides[1:], bus)
        force = Vector(force_p, force_q, jnp.zeros_like(drop))
        step, passed = lift(take(network.line, bus), row(pivots, bus), take(offsets, bus), force, drop)
        return add(offsets, take(network.parent, bus), passed), put(steps, bus, step)

    blank = State(*[jnp.zeros_like(sides.drop)] * 6)
    return each_reversed(network.buses, rise, (sides.balance, blank))[1]


def add_demand(network: Network, pivots: Pivot, buses: Rows, demand: Array, steps: State) -> State:
    """Amend the result of `sweep_up` for more active demand. `buses` covers every path from it to the root."""

    def rise(bus: Array, carry: tuple[Vector, State]) -> tuple[Vector, State]:
        offsets, steps = carry
        step, passed = lift(take(network.line, bus), row(pivots, bus), take(offsets, bus))
        return add(offsets, take(network.parent, bus), passed), add(steps, bus, step)

    zero = jnp.zeros_like(demand)
    return each_reversed(buses, rise, (Vector(demand, zero, zero), steps))[1]


def sweep_down(network: Network, pivots: Pivot, steps: State) -> State:
    """Complete the result of `sweep_up`."""

    def fall(bus: Array, steps: State) -> State:
        upstream = take(steps.port, take(network.parent, bus))
        return add(steps, bus, lower(take(network.line, bus), row(pivots, bus), upstream))

    return each(network.buses, fall, steps)


def ports_down(network: Network, pivots: Pivot, buses: Rows, ports: Vector) -> Vector:
    """`sweep_down` for prices and voltage alone, at buses whose parents are all among them."""

    def fall(bus: Array, ports: Vector) -> Vector:
        upstream = take(ports, take(network.parent, bus))
        return add(ports, bus, lower(take(network.line, bus), row(pivots, bus), upstream).port)

    return each(buses, fall, ports)
