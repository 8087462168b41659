"""A primal-dual interior-point method, with Mehrotra's corrector, on the watched part of a window.

ℓ is tied to the flow, so the method solves the AC problem itself. Where every cone's multiplier comes out
non-negative, its answer is also the global optimum of the paper's relaxation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lemfast_kernels import barrier, certificate, limits, system, tree
from lemfast_kernels.certificate import Conditions
from lemfast_kernels.network import Matrix, Mismatch, State, current_curvature
from lemfast_kernels.problem import Groups, Point, Residuals, Watch, Window, across_plan, blank_point, filled
from lemfast_kernels.rows import add, each, hold, loop, plus, put, row, take

# A binding limit keeps this much give. Stiffer, it would drown the losses' curvature in round-off. Residuals
# are exact, so the answer does not depend on it.
LEAST_GIVE = 1e-8


class Workspace(NamedTuple):
    """Arrays that every iteration writes over. Carrying them saves clearing the rows that are not in use."""

    conditions: Conditions
    factors: system.Factors
    give: Groups
    pull: Groups
    step: Point


class Run(NamedTuple):
    point: Point
    work: Workspace
    residuals: Residuals
    iterations: Array  # (lane,)


def blank_run(window: Window) -> Run:
    conditions, point, lanes = certificate.blank_conditions(window), blank_point(window), 0 * window.price
    factors = system.blank_factors(window, tree.Branches(None))
    work = Workspace(conditions, factors, filled(window, 1.0), filled(window, 0.0), point)
    return Run(point, work, Residuals(lanes, lanes, lanes), lanes.astype(jnp.int32))


def _stiffness(give: tuple[Array, Array], K) -> Array:
    return hold(1 / (give[0] + give[1] + K[0]))


def _curvature(window: Window, watch: Watch, point: Point, work: Workspace, K) -> Matrix:
    """Each branch's Hessian. Negative prices make it concave; that part is left out, to keep steps downhill."""
    model, conditions = window.model, work.conditions

    def limit(index: Array, curvature: Matrix) -> Matrix:
        limit = take(model.limits, index)
        dual = row(point.dual.limits[0], index) * window.live
        own = limits.power_curvature(limit, *row((model.network.line, conditions.slope), limit.bus), dual)
        held = Matrix.outer(
            row(conditions.readings.slope, index), _stiffness(row(work.give.limits, index), K)
        )
        return add(curvature, limit.bus, plus(own, held))

    losses = current_curvature(conditions.slope, point.state.v, jnp.maximum(conditions.current_price, 0.0))
    return each(watch.limits, limit, losses)


def _direction(
    window: Window, watch: Watch, point: Point, work: Workspace, factors: system.Factors, K
) -> Point:
    """The step of everything but the inequalities' duals, for the pulls in `work`."""
    buses, terms, readings = window.model.limits.bus, work.conditions.terms, work.conditions.readings

    def dual_step(index: Array, moved: Array | float) -> Array:
        give, pull, excess = row((work.give.limits, work.pull.limits, readings.excess), index)
        return hold(_stiffness(give, K) * (give[0] * pull[0] - give[1] * pull[1] + excess + moved))

    def push(index: Array, sides: Mismatch) -> Mismatch:
        force = row(readings.slope, index).times(dual_step(index, 0.0))
        return certificate.add_force(sides, take(buses, index), force)

    terms = terms._replace(mismatch=each(watch.limits, push, terms.mismatch))
    step = system.solve(window, watch.devices, factors, terms, work.pull, work.step)

    def follow(index: Array, slacks: tuple[Array, Array]) -> tuple[Array, Array]:
        change = dual_step(index, row(readings.slope, index).dot(row(step.state.flow, take(buses, index))))
        give, pull, dual = row((work.give.limits, work.pull.limits, point.dual.limits), index)
        return put(
            slacks, index, (give[0] * (pull[0] - dual[0] - change), give[1] * (pull[1] - dual[1] + change))
        )

    return step._replace(slack=step.slack._replace(limits=each(watch.limits, follow, step.slack.limits)))


def _iterate(window: Window, watch: Watch, run: Run, gap: Array, moving: Array, careful: Array, K) -> Run:
    """One step of the lanes that are `moving`. `gap` is the sum of the weighted products."""
    point, work, weight = run.point, run.work, window.model.weight
    rows = watch.rows(window.model)
    pairs = sum(
        own.count * len(slack) for own, slack in zip(rows, point.slack, strict=True) if own is not None
    )
    branches, curvature = tree.Branches(work.conditions.slope), _curvature(window, watch, point, work, K)
    factors = system.factorise(window, watch.devices, branches, curvature, work.give, work.factors)
    gap = across_plan(window, jnp.mean, gap)
    mean = gap / jnp.maximum(pairs, 1)

    def stage(_: Array, carry: tuple[Groups, Point, Array, Array, Array, Array]) -> tuple:
        """The predictor aims at zero, and how far it gets sets the corrector's aim."""
        pull, step, centre, bend, _, _ = carry
        pull = barrier.aim(rows, weight, point, step, centre, bend, pull)
        step = _direction(window, watch, point, work._replace(pull=pull, step=step), factors, K)
        step, reach = barrier.complete(rows, weight, point, pull, step)
        primal, dual = across_plan(window, jnp.max, reach[:2])
        by_primal, by_dual, by_both = across_plan(window, jnp.mean, reach[2:])
        primal, dual = (
            jnp.where(K[1] > 0, jnp.maximum(primal, dual), primal),
            jnp.where(K[1] > 0, jnp.maximum(primal, dual), dual),
        )
        a, b = 1 / jnp.maximum(primal, 1.0), 1 / jnp.maximum(dual, 1.0)
        left = jnp.clip(
            (gap + a * by_primal + b * by_dual + a * b * by_both) / jnp.maximum(gap, 1e-300), 0, 1
        )
        centre = jnp.maximum(jnp.maximum(left ** K[2], jnp.where(careful, 0.2, 0.0)) * mean, K[3])
        return pull, step, centre, jnp.where(careful, a * b, (a * b) ** K[4]), primal, dual

    zero = jnp.zeros_like(gap)
    pull, step, _, _, primal, dual = loop(2, stage, (work.pull, work.step, zero, zero, zero, zero))

    # A step may also take at most half of any squared voltage.
    sag = hold(-2 * step.state.v / point.state.v)
    sag = each(window.model.network.buses, lambda bus, worst: jnp.maximum(worst, row(sag, bus)), zero)
    sag = across_plan(window, jnp.max, sag)

    def length(r):
        share = jnp.where(careful, 0.9, jnp.maximum(K[5], 1 - K[6] * jnp.sqrt(mean)))
        return jnp.where(moving, share / jnp.maximum(jnp.maximum(r, sag), share), 0.0)

    primal, dual = hold((length(primal), length(dual)))
    state = State(*map(barrier.moved, point.state, (primal,) * 3 + (dual,) * 3, step.state))
    value = jax.tree.map(
        lambda old, change: barrier.moved(old, dual, change), point.energy_value, step.energy_value
    )
    point = barrier.advance(rows, weight, point, step, primal, dual)._replace(state=state, energy_value=value)
    factors = factors._replace(pivots=factors.pivots._replace(branch=tree.Branches(None)))
    if DEBUG:
        jax.debug.print(
            "mu {:.1e} res {:.1e} {:.1e} {:.1e} step {:.3f} {:.3f} rows {} {}",
            mean.max(),
            run.residuals[0].max(),
            run.residuals[1].max(),
            run.residuals[2].max(),
            primal.min(),
            dual.min(),
            watch.devices.count,
            watch.limits.count,
        )
    return Run(
        point, work._replace(factors=factors, pull=pull, step=step), run.residuals, run.iterations + moving
    )


DEBUG = False


def converge(window: Window, watch: Watch, run: Run, careful: Array, budget: Array, K) -> Run:
    """Iterate until each lane is certified, has broken down or has used `budget` more iterations."""
    rows, last = watch.rows(window.model), run.iterations + budget

    def turn(carry: tuple[Run, Array]) -> tuple[Run, Array]:
        run = carry[0]
        conditions = certificate.evaluate(window, watch, run.point, run.work.conditions)
        give, gap, worst = barrier.weigh(rows, window.model.weight, run.point, run.work.give)
        residuals = certificate.residuals(window, watch, run.point, conditions, (gap, worst))
        error = certificate.error(window, residuals)
        moving = (error > 1) & (error < jnp.inf) & (run.iterations < last)
        run = run._replace(work=run.work._replace(conditions=conditions, give=give), residuals=residuals)
        # A loop of no or one turn, since a conditional would copy the workspace.
        run = loop(moving.any(), lambda _, run: _iterate(window, watch, run, gap, moving, careful, K), run)
        return run, moving.any()

    return lax.while_loop(lambda carry: carry[1], turn, (run, jnp.array(True)))[0]
