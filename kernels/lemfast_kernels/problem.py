"""A window of the optimal power flow, and the records in which the solvers hold their answer to it.

With batteries the lanes are the steps of one plan (the paper's Stage 1). Without, they are independent
steps (Stage 2). The objective, eq:lem_obj_stage1_short, is `price` on the grid's flow plus the devices' costs.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lemfast_kernels.devices import Devices
from lemfast_kernels.limits import Limits
from lemfast_kernels.network import Network, State
from lemfast_kernels.rows import Rows
from lemfast_kernels.storage import Batteries, Sites


class Status(IntEnum):
    SOLVED = 0
    OUT_OF_ITERATIONS = 1
    BROKE_DOWN = 2  # the arithmetic gave a NaN
    INFEASIBLE = 3
    NOT_REACHED = 4  # an earlier window failed


class Groups(NamedTuple):
    """Something for each group of inequalities. Without batteries, `storage` is None."""

    devices: Any  # three to a row: the shares
    limits: Any  # two: the room left, and the amount by which the limit is broken
    storage: Any  # five: see `storage`


class Model(NamedTuple):
    """What stays the same from one window to the next."""

    network: Network
    limits: Limits
    sites: Sites | None
    weight: Groups  # each row's size; complementarity is measured against it, so that small rows count too
    limit_count: Array
    device_count: Array
    active_count: Array  # the devices after these are seldom used, and wait until they pay


class Window(NamedTuple):
    model: Model
    price: Array  # (lane,)
    live: Array  # (lane,): 1 within the horizon, 0 for padding
    load_p: Array  # (bus, lane)
    load_q: Array
    devices: Devices
    batteries: Batteries | None


class Point(NamedTuple):
    """Primal and dual unknowns, or a step in them."""

    state: State
    energy_value: Array | None  # dual of eq:soc_stage1_short
    slack: Groups
    dual: Groups


class Watch(NamedTuple):
    """The devices and limits that the solver works on. All others are checked afterwards."""

    devices: Rows
    limits: Rows
    has_device: Array
    has_limit: Array

    def rows(self, model: Model) -> Groups:
        return Groups(self.devices, self.limits, model.sites and model.sites.batteries)


class Residuals(NamedTuple):
    """Per lane, in the solver's units."""

    primal: Array
    dual: Array  # relative to the lane's largest price
    gap: Array  # the largest complementarity product, likewise


def filled(window: Window, value: float) -> Groups:
    """An array for every inequality."""

    def group(weight: Array | None, width: int) -> tuple[Array, ...] | None:
        return None if weight is None else (jnp.full((len(weight), len(window.price)), value),) * width

    return Groups(*map(group, window.model.weight, (3, 2, 5)))


def blank_point(window: Window) -> Point:
    """Zero everywhere, but that every device rests at its origin."""
    zero, slack = jnp.zeros_like(window.load_p), filled(window, 0.0)
    energy_value = window.batteries and jnp.zeros_like(window.batteries.floor)
    resting = slack._replace(devices=(slack.devices[0] + 1, *slack.devices[1:]))
    return Point(State(*[zero] * 6), energy_value, resting, slack)


def first_watch(model: Model) -> Watch:
    devices, limits = (jnp.arange(len(weight) + 1, dtype=jnp.int32) for weight in model.weight[:2])
    active = model.active_count
    return Watch(Rows(devices, active), Rows(limits, jnp.int32(0)), devices[:-1] < active, limits[:-1] < 0)


def across_plan(window: Window, reduce: Any, values: Any) -> Any:
    """Reduce over the lanes if they are one problem. Independent lanes keep their own values."""
    if window.batteries is None:
        return values
    return jax.tree.map(lambda value: jnp.broadcast_to(reduce(value), value.shape), values)
