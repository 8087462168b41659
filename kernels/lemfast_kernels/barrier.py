"""What an interior-point method does alike for every inequality, given its slack and its dual."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from lemfast_kernels.problem import Groups, Point
from lemfast_kernels.rows import each, hold, largest, put, row, take

T = TypeVar("T")
Row = tuple[Array, ...]


class Reach(NamedTuple):
    """Per lane: what a step does to the slacks, the duals and the weighted sum of their products."""

    primal: Array  # the greatest share of a slack that the whole step takes away
    dual: Array
    by_primal: Array
    by_dual: Array
    by_both: Array


def _over_rows(
    rows: Groups,
    weight: Groups,
    body: Callable[..., tuple[Any, T]],
    inputs: list[Groups],
    out: list[Groups],
    total: T,
) -> tuple[list[Groups], T]:
    """Call `body(total, weight, old values of out, *inputs)` on every row; it returns new values and total."""
    results = []
    for group, (own_rows, own_weight) in enumerate(zip(rows, weight, strict=True)):
        written = [arrays[group] for arrays in out]
        read = (own_weight, [arrays[group] for arrays in inputs])

        def visit(index: Array, carry: tuple[list, T], read: tuple = read) -> tuple[list, T]:
            weight, values = row(read, index)
            new, total = body(carry[1], weight, lambda: take(carry[0], index), *values)
            return put(carry[0], index, new), total

        if own_rows is not None:
            written, total = each(own_rows, visit, (written, total))
        results.append(written)
    return [Groups(*arrays) for arrays in zip(*results, strict=True)], total


def weigh(rows: Groups, weight: Groups, point: Point, give: Groups) -> tuple[Groups, Array, Array]:
    """Each inequality's give, and the sum and the largest of the weighted products."""

    def body(
        total: tuple[Array, Array], weight: Array, _: Any, slack: Row, dual: Row
    ) -> tuple[list[Row], Any]:
        products = [s * z for s, z in zip(slack, dual, strict=True)]
        scale = hold(1 / weight)
        total = total[0] + sum(products) * scale, largest(total[1], largest(*products) * scale)
        return [tuple(s / z for s, z in zip(slack, dual, strict=True))], total

    zero = jnp.zeros_like(point.state.v[0])
    (give,), (total, worst) = _over_rows(rows, weight, body, [point.slack, point.dual], [give], (zero, zero))
    return give, total, worst


def aim(
    rows: Groups, weight: Groups, point: Point, last: Point, centre: Array, bend: Array, pull: Groups
) -> Groups:
    """The pulls towards products of `centre`, less `bend` times the last step's second-order term."""

    def body(total: None, weight: Array, _: Any, slack: Row, *step: Row) -> tuple[list[Row], None]:
        second = (jnp.where(bend > 0, bend * ds * dz, 0.0) for ds, dz in zip(*step, strict=True))
        return [tuple((centre * weight - term) / s for term, s in zip(second, slack, strict=True))], total

    return _over_rows(rows, weight, body, [point.slack, last.slack, last.dual], [pull], None)[0][0]


def complete(rows: Groups, weight: Groups, point: Point, pull: Groups, step: Point) -> tuple[Point, Reach]:
    """The duals' step that goes with the slacks'."""

    def body(
        total: Reach, weight: Array, _: Any, s: Row, z: Row, pull: Row, ds: Row
    ) -> tuple[list[Row], Reach]:
        each_pair = range(len(s))
        growth, scale = hold(([ds[k] / s[k] for k in each_pair], 1 / weight))
        dz = hold(tuple(pull[k] - z[k] * (1 + growth[k]) for k in each_pair))
        return [dz], Reach(
            primal=largest(total.primal, *(-value for value in growth)),
            dual=largest(total.dual, *(-dz[k] / z[k] for k in each_pair)),
            by_primal=total.by_primal + scale * sum(ds[k] * z[k] for k in each_pair),
            by_dual=total.by_dual + scale * sum(s[k] * dz[k] for k in each_pair),
            by_both=total.by_both + scale * sum(ds[k] * dz[k] for k in each_pair),
        )

    start = Reach(*[jnp.zeros_like(point.state.v[0])] * 5)
    (dual,), reach = _over_rows(
        rows, weight, body, [point.slack, point.dual, pull, step.slack], [step.dual], start
    )
    return step._replace(dual=dual), reach


def moved(value: Array, length: Array, change: Array) -> Array:
    # A lane that stands still must not pick up a NaN from its step.
    return value + jnp.where(length == 0, 0.0, length * change)


def advance(rows: Groups, weight: Groups, point: Point, step: Point, primal: Array, dual: Array) -> Point:
    def body(total: None, _: Array, old: Callable[[], list[Row]], *changes: Row) -> tuple[list[Row], None]:
        new = [
            tuple(moved(value, length, change) for value, change in zip(values, own, strict=True))
            for values, own, length in zip(old(), changes, (primal, dual), strict=True)
        ]
        return new, total

    (slack, duals), _ = _over_rows(
        rows, weight, body, [step.slack, step.dual], [point.slack, point.dual], None
    )
    return point._replace(slack=slack, dual=duals)
