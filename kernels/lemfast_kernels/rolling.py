"""The paper's two stages: a run of rolling windows, and a block of independent steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lemfast_kernels import newton, screening, start, storage
from lemfast_kernels.devices import Devices
from lemfast_kernels.network import State
from lemfast_kernels.problem import Model, Residuals, Status, Window, across_plan, first_watch
from lemfast_kernels.rows import choose, each, hold, one_kernel, put, row
from lemfast_kernels.screening import Settings, Share, Solution
from lemfast_kernels.storage import Batteries

EXACT = 1e-6  # a cone's multiplier may be this far below zero, per unit of impedance, from round-off


class Timeline(NamedTuple):
    """Inputs with time on their last axis."""

    price: Array
    live: Array
    load_p: Array
    load_q: Array
    devices: Devices


class Fleet(NamedTuple):
    """(battery,), with energy in units of each one's usable range."""

    rating: Array
    gain: Array  # energy added by a step at full charge
    drain: Array  # and taken by one at full discharge
    energy: Array
    keep: Array
    floor: Array


class Day(NamedTuple):
    """Consecutive windows. The timeline is as long as their number plus the lanes."""

    timeline: Timeline  # with the forecast PV
    real: Devices  # with the real PV, for a window's first step (eq:hybrid_pv_input)
    fleet: Fleet
    windows: Array
    horizon: Array
    margin: Array  # (lane,): how far the energy limits move inward


class Outcome(NamedTuple):
    """Settled steps, with time on the last axis."""

    status: Array
    iterations: Array
    residuals: Residuals
    objective: Array  # of the whole plan
    inexact: Array
    broken_limit: Array  # of an infeasible problem, and how many steps ahead
    broken_ahead: Array
    state: State
    shares: tuple[Array, ...]  # of the devices
    limit_dual: Array  # zero unless the limit binds


class BatteryOutcome(NamedTuple):
    power: Array
    energy: Array  # after the step
    energy_value: Array
    rating_value: Array  # cost saved by scaling the rating up, per unit of scale


def _outcome(window: Window, solution: Solution, lanes: Callable[[Array], Array]) -> Outcome:
    (point, work, residuals, iterations), watch, status = solution
    network = window.model.network

    def cost(index: Array, total: Array) -> Array:
        price, shares = row((window.devices.cost, point.slack.devices), index)
        return total + price * (shares[1] + shares[2])

    def inexact(bus: Array, found: Array) -> Array:
        price, line = row((work.conditions.current_price, network.line), bus)
        return found | (price < -EXACT * hold(jnp.sqrt(line.z2)) - 1e-14)

    objective = each(watch.devices, cost, window.price * point.state.p[0]) * window.live
    found = each(network.buses, inexact, window.live < 0) & (window.live > 0)
    amount, limit = screening.worst_break(watch, point)
    ahead = across_plan(window, jnp.argmax, amount) if window.batteries else 0 * limit
    room, dual = lanes(point.slack.limits[0]), lanes(point.dual.limits[0])
    binds = (dual.T > room.T * window.model.weight.limits).T
    return Outcome(
        *jax.tree.map(lanes, (status, iterations, across_plan(window, jnp.max, residuals))),
        objective=lanes(across_plan(window, jnp.sum, objective)),
        inexact=lanes(across_plan(window, jnp.any, found)),
        broken_limit=lanes(limit[ahead] if window.batteries else limit),
        broken_ahead=lanes(ahead),
        state=jax.tree.map(lanes, point.state),
        shares=jax.tree.map(lanes, point.slack.devices[1:]),
        limit_dual=jnp.where(binds, dual, 0.0),
    )


def _unsolved(window: Window) -> Solution:
    status = jnp.full(window.price.shape, Status.NOT_REACHED, jnp.int32)
    return Solution(newton.blank_run(window), first_watch(window.model), status)


def _window(model: Model, day: Day, step: Array, energy: Array, direction: Array) -> Window:
    """The window that starts at `step`. A battery with a `direction` may not take the other in its first step."""
    lane, fleet = jnp.arange(len(day.margin)), day.fleet

    def ahead(series: Array) -> Array:
        return lax.dynamic_slice_in_dim(series, step, len(lane), axis=-1, allow_negative_indices=False)

    live = hold(ahead(day.timeline.live) * (lane < day.horizon))
    hybrid = [
        jnp.where(lane == 0, ahead(real), ahead(forecast)) * live
        for real, forecast in zip(day.real[2:], day.timeline.devices[2:], strict=True)
    ]
    charge, discharge = ((lane > 0) | (sign * direction[:, None] >= 0) for sign in (1, -1))
    # Past the end a battery leaves the feeder, and has room enough that its energy is worth nothing.
    inward = jnp.where(live > 0, day.margin, -1.0)
    batteries = Batteries(
        power=(fleet.rating[:, None] * live * charge, -fleet.rating[:, None] * live * discharge),
        gain=(fleet.gain[:, None] * charge, -fleet.drain[:, None] * discharge),
        floor=fleet.floor[:, None] + inward,
        ceiling=fleet.floor[:, None] + 1 - inward,
        initial=energy,
        keep=fleet.keep,
    )
    price, load_p, load_q = (
        ahead(series) for series in (day.timeline.price, day.timeline.load_p, day.timeline.load_q)
    )
    return Window(
        model, *hold((price, live, load_p * live, load_q * live, Devices(*day.real[:2], *hybrid), batteries))
    )


def _settle_batteries(window: Window, fleet: Fleet, solution: Solution) -> tuple[BatteryOutcome, Array]:
    """The batteries' first step (eq:implemented_bs_stage1_short), and which of them burn energy in it."""
    point, weight = solution.run.point, window.model.weight.storage
    shares, duals, value = jax.tree.map(
        lambda values: values[:, 0], (point.slack.storage[:3], point.dual.storage[:3], point.energy_value)
    )
    up, down = (gain[:, 0] != 0 for gain in window.batteries.gain)
    net = up * shares[1] - down * shares[2]
    energy = fleet.keep * window.batteries.initial + jnp.where(net > 0, fleet.gain, fleet.drain) * net
    both = up & down & (shares[1] * weight > duals[1]) & (shares[2] * weight > duals[2])
    outcome = BatteryOutcome(
        fleet.rating * net, jnp.clip(energy, fleet.floor, fleet.floor + 1), value, duals[0]
    )
    return outcome, both & (fleet.drain > fleet.gain)


def roll(
    model: Model, day: Day, settings: Settings, share: Share = lambda x: x
) -> tuple[Outcome, BatteryOutcome]:
    """Stage 1: plan each window from the last one's answer, and settle its first step. Stops at a failure."""
    steps = len(day.timeline.price) - len(day.margin)
    free = jnp.zeros_like(day.fleet.energy)

    class Rolling(NamedTuple):
        step: Array
        energy: Array
        direction: Array
        solution: Solution
        outcomes: Any

    def settle(window: Window, solution: Solution) -> tuple[tuple[Outcome, BatteryOutcome], Array]:
        batteries, burning = _settle_batteries(window, day.fleet, solution)
        return (_outcome(window, solution, lambda values: values[..., 0]), batteries), burning

    def turn(now: Rolling) -> Rolling:
        window, repeat = _window(model, day, now.step, now.energy, now.direction), now.direction.any()
        run, watch, _ = now.solution
        run = run._replace(point=start.shift(window, watch, run.point, day.horizon * ~repeat, settings.K))
        solution = screening.solve(
            window, now.solution._replace(run=run), repeat | (now.step > 0), settings, day.horizon, share
        )
        (outcome, batteries), burning = settle(window, solution)
        solved = outcome.status == Status.SOLVED
        # No settled step both charges and discharges: fix each such battery's direction, and solve again.
        direction = jnp.where(burning, jnp.where(batteries.power > 0, 1.0, -1.0), now.direction)
        following = jnp.where(solved, now.step + 1, day.windows), batteries.energy, free
        carried = choose(solved & burning.any(), (now.step, now.energy, direction), following)
        return Rolling(*carried, solution, put(now.outcomes, now.step, (outcome, batteries)))

    window = _window(model, day, jnp.int32(0), day.fleet.energy, free)
    blank = jax.tree.map(
        lambda one: jnp.broadcast_to(one, (steps, *one.shape)), settle(window, _unsolved(window))[0]
    )
    first = Rolling(jnp.int32(0), day.fleet.energy, free, _unsolved(window), blank)
    last = lax.while_loop(lambda now: now.step < day.windows, turn, first)
    return jax.tree.map(lambda values: values.T, last.outcomes)


def realise(model: Model, timeline: Timeline, settings: Settings, share: Share = lambda x: x) -> Outcome:
    """Stage 2: operate the feeder in each lane, with the batteries' power as part of the load."""
    window = Window(model, *timeline, None)
    solution = screening.solve(window, _unsolved(window), jnp.array(False), settings, 0, share)
    return _outcome(window, solution, lambda values: values)
