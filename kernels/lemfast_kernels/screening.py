"""Solving a window against all of its limits and devices, while working on few.

Most limits are far from binding and most load is never shed. They are left out, the answer is checked against
every one of them, and any that it breaks or would use is taken in for another solve.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lemfast_kernels import certificate, devices, limits, newton, start
from lemfast_kernels.network import current
from lemfast_kernels.problem import Point, Status, Watch, Window, across_plan
from lemfast_kernels.rows import Rows, append, each, hold, loop, put, row, take

NEAR = 0.02  # a limit with less room than this is watched, so that the next window need not be solved twice
BROKEN = 1e-7  # a limit that a solution breaks by more makes the problem infeasible
PENALTY_RISE = 1e3  # before that verdict, the price of breaking it is raised once by this much

# What is tried, in turn, when a solve fails.
WARM, COLD, CAREFUL, GIVE_UP = range(4)

Share = Callable[[Array], Array]


class Settings(NamedTuple):
    max_iterations: Array  # of each attempt
    penalty: Array  # the price of breaking a limit
    K: Array


class Solution(NamedTuple):
    run: newton.Run
    watch: Watch
    status: Array  # (lane,)


def _screen(
    window: Window, watch: Watch, point: Point, everything: Array, share: Share
) -> tuple[Watch, Array]:
    """Take in what the point nearly needs. Also returns, per lane, whether it broke or spurned any of that."""
    model, state = window.model, point.state
    ell = hold(current(state.flow)[0])

    def admit(
        index: Array, carry: tuple[Rows, Array, Array], need: Array, near: float
    ) -> tuple[Rows, Array, Array]:
        rows, has, missed = carry
        known, need = hold((row(has, index), jnp.where(window.live > 0, need, -1.0)))
        wanted = ~known & share(everything | (need > -near).any())
        return append(rows, index, wanted), put(has, index, known | wanted), missed | (~known & (need > 0))

    def limit(index: Array, carry: tuple[Rows, Array, Array]) -> tuple[Rows, Array, Array]:
        limit = take(model.limits, index)
        return admit(
            index, carry, limits.excess(limit, *row((model.network.line, state.flow, ell), limit.bus)), NEAR
        )

    def device(index: Array, carry: tuple[Rows, Array, Array]) -> tuple[Rows, Array, Array]:
        device = row(window.devices, index)
        costs = devices.corner_costs(device, *row((state.price_p, state.price_q), hold(device.bus)))
        return admit(index, carry, -jnp.minimum(*costs), 0.0)

    none = jnp.zeros(window.live.shape, bool)
    limit_rows, has_limit, missed = loop(model.limit_count, limit, (watch.limits, watch.has_limit, none))
    device_rows, has_device, missed = loop(
        model.device_count, device, (watch.devices, watch.has_device, missed)
    )
    return Watch(device_rows, limit_rows, has_device, has_limit), missed


def worst_break(watch: Watch, point: Point) -> tuple[Array, Array]:
    """Per lane, the most that a limit is broken by, and that limit."""

    def limit(index: Array, worst: tuple[Array, Array]) -> tuple[Array, Array]:
        amount = row(point.slack.limits[1], index)
        return jnp.maximum(amount, worst[0]), jnp.where(amount > worst[0], index, worst[1])

    zero = jnp.zeros_like(point.state.v[0])
    return each(watch.limits, limit, (zero, zero.astype(jnp.int32)))


def solve(
    window: Window, last: Solution, warm: Array, settings: Settings, horizon, share: Share = lambda x: x
) -> Solution:
    """Solve from `last` if `warm`, and otherwise use only its watch and its memory.

    In a batch, `share` tells whether any scenario wants a row, so that all of them loop over the same rows.
    """
    Attempt = tuple[Solution, Array, Array, Array]

    def attempt(carry: Attempt) -> Attempt:
        (run, watch, _), effort, penalty, _ = carry
        point = start.restart(window, watch, run.point, effort == WARM, penalty, horizon, settings.K)
        run = newton.converge(
            window, watch, run._replace(point=point), effort == CAREFUL, settings.max_iterations, settings.K
        )
        error = certificate.error(window, run.residuals)
        broken = across_plan(window, jnp.max, worst_break(watch, run.point)[0]) > BROKEN
        failed = ~(error <= 1).all()
        watch, missed = _screen(window, watch, run.point, failed & (effort == COLD), share)
        missed = across_plan(window, jnp.any, missed)
        status = jnp.select(
            [jnp.isinf(error), (error > 1) | missed, broken],
            [Status.BROKE_DOWN, Status.OUT_OF_ITERATIONS, Status.INFEASIBLE],
            Status.SOLVED,
        ).astype(jnp.int32)
        doubted = ~failed & ~missed.any() & broken.any() & (penalty == settings.penalty)
        # Prices that reflect a broken limit are no place to start from.
        effort = jnp.maximum(effort + failed, jnp.where(broken.any(), COLD, WARM))
        again = (failed | missed.any() | doubted) & (effort < GIVE_UP)
        return (
            Solution(run, watch, status),
            effort,
            jnp.where(doubted, PENALTY_RISE * penalty, penalty),
            again,
        )

    fresh = last._replace(run=last.run._replace(iterations=0 * last.run.iterations))
    first = fresh, jnp.where(warm, WARM, COLD), settings.penalty, jnp.array(True)
    return lax.while_loop(lambda carry: share(carry[3]), attempt, first)[0]
