"""The batteries' Newton system: a Riccati recursion over the window.

It minimises Σ ½·mᵀ·H·m + g·m + ½·eᵀ·W·e + w·e, where e[t] = keep · e[t-1] + m[t] is the step in stored
energy. H is dense, as the network ties the batteries together, and W is diagonal. Arrays are (step, battery).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lemfast_kernels.rows import hold, loop, put, row, take


class Recursion(NamedTuple):
    """With V the curvature of all later cost in e[t], and H + V = L·Lᵀ."""

    root: Array  # L⁻¹
    whitened: Array  # L⁻¹·H


def _inverse_root(matrix: Array, count: Array) -> Array:
    """The inverse Cholesky factor of the leading `count` rows; the rest of `matrix` is diagonal.

    Gaussian elimination in place: below the pivots, each cleared column takes the inverse's column.
    """
    index = jnp.arange(len(matrix), dtype=jnp.int32)

    def clear(k: Array, matrix: Array) -> Array:
        pivots = take(matrix, k)
        # By symmetry the pivot's row also holds its column. A pivot lost to round-off fails the solve.
        factors = hold(jnp.where(index > k, pivots / row(pivots, k), 0.0))
        keeps, pivots = hold((jnp.where(index == k, 0.0, 1.0), jnp.where(index == k, 1.0, pivots)))
        return jnp.where((index > k)[:, None], matrix * keeps, matrix) - factors[:, None] * pivots

    matrix = loop(count - 1, clear, matrix)
    scale = hold(1 / jnp.sqrt(jnp.diagonal(matrix)))
    return jnp.where(index[:, None] > index, matrix, index[:, None] == index) * scale[:, None]


def factorise(
    dense: Array, diagonal: Array, energy: Array, keep: Array, count: Array, out: Recursion
) -> Recursion:
    """H is `dense` plus `diagonal`, and W is `energy`."""
    steps, width = diagonal.shape
    eye = jnp.eye(width)

    def back(turn: Array, carry: tuple[Array, Recursion]) -> tuple[Array, Recursion]:
        later, out = carry
        step = steps - 1 - turn
        h, v = hold((row(dense, step) + eye * row(diagonal, step), keep**2 * later + eye * row(energy, step)))
        root = hold(_inverse_root(h + v, count))
        whitened = root @ h
        # V·(H + V)⁻¹·H as a product: H - H·(H + V)⁻¹·H would cancel where a battery is at its rating.
        later = hold(hold((root @ v).T) @ whitened)
        return (later + hold(later.T)) / 2, put(out, step, Recursion(root, whitened))

    return loop(steps, back, (jnp.zeros_like(eye), out))[1]


def solve(recursion: Recursion, on_gain: Array, on_energy: Array, keep: Array) -> Array:
    """The steps e, for the slopes g and w."""
    steps, zero = len(on_gain), jnp.zeros_like(on_gain[0])

    def back(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        later, slopes = carry
        step = steps - 1 - turn
        root, whitened = take(recursion, step)
        slope = root @ hold(row(on_gain, step) + row(on_energy, step) + keep * later)
        return slope @ whitened - row(on_gain, step), put(slopes, step, slope)

    slopes = loop(steps, back, (zero, jnp.zeros_like(on_gain)))[1]

    def forward(step: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        before, energies = carry
        root, whitened = take(recursion, step)
        energy = hold(keep * (whitened @ before) - row(slopes, step)) @ root
        return energy, put(energies, step, energy)

    return loop(steps, forward, (zero, jnp.zeros_like(on_gain)))[1]
