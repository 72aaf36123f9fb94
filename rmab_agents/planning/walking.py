"""Beliefs carried along a grid of ages in one compiled pass, with a lane for each arm."""

import numba
import numpy as np

from rmab_agents.lanes import LANES, aligned, compiled, fill, load, store
from rmab_gym.checks import Array


def read_along(starts: Array, passive: Array, columns: Array, ages: Array, with_spread: bool) -> Array:
    """The belief at each of `ages`, times `columns`. The first column is averaged from that age until the next.

    The matrices are `[arms, particles, ...]`, and the grid starts at 0 with a stride that only ever doubles.

    Returns:
        `[1 + with_spread, ages, origins, columns, arms]`: means over the particles, then variances.
    """
    n_arms, _, n_origins, n_states = starts.shape
    shape = 1 + with_spread, len(ages), n_origins, columns.shape[-1]
    moments = aligned((*shape, n_arms + -n_arms % LANES))
    starts, passive, columns = (np.require(matrix, np.float64, ["C", "W"]) for matrix in (starts, passive, columns))
    room, own = aligned((4, max(n_origins, n_states), max(n_states, shape[-1]), LANES)), aligned((*shape, LANES))
    _follow(starts, passive, columns, np.diff(ages, append=ages[-1]), room, own, moments)
    return moments[..., :n_arms]


@compiled
def _follow(
    starts: Array, passive: Array, columns: Array, waits: Array, room: Array, own: Array, moments: Array
) -> None:
    """Fill `moments`, by way of `own` for one set of lanes. No index is checked."""
    n_arms, n_particles, n_origins, n_states = starts.shape
    n_columns = columns.shape[-1]
    belief, step, readout, product = room[0], room[1], room[2], room[3]
    for first in range(0, n_arms, LANES):
        own[:] = 0
        for particle in range(n_particles):
            for matrices, into in ((starts, belief), (passive, step), (columns, readout)):
                _gather(matrices, first, particle, into)
            stride = 1
            for node in range(len(waits)):
                if waits[node] > stride:
                    _multiply(step, readout, n_states, n_states, 1, product)
                    for i in range(n_states):
                        store(readout, (i, 0, 0), fill(0.5) * (load(readout, (i, 0, 0)) + load(product, (i, 0, 0))))
                    _multiply(step, step, n_states, n_states, n_states, product)
                    step, product, stride = product, step, 2 * stride
                _multiply(belief, readout, n_origins, n_states, n_columns, product)
                _tally(product, particle, node, own)
                _multiply(belief, step, n_origins, n_states, n_states, product)
                belief, product = product, belief
        for index in np.ndindex(own.shape[:-1]):
            store(moments, (*index, first), load(own, (*index, 0)))


@numba.njit(inline="always")
def _gather(matrices: Array, first: int, particle: int, into: Array) -> None:
    """The last arm fills any lanes that are left over."""
    for lane in range(LANES):
        arm = min(first + lane, len(matrices) - 1)
        for i in range(matrices.shape[2]):
            for j in range(matrices.shape[3]):
                into[i, j, lane] = matrices[arm, particle, i, j]


@numba.njit(inline="always")
def _multiply(left: Array, right: Array, n_rows: int, n_inner: int, n_columns: int, into: Array) -> None:
    for i in range(n_rows):
        for k in range(n_columns):
            total = fill(0.0)
            for j in range(n_inner):
                total = load(left, (i, j, 0)) * load(right, (j, k, 0)) + total
            store(into, (i, k, 0), total)


@numba.njit(inline="always")
def _tally(values: Array, particle: int, node: int, moments: Array) -> None:
    """Take in one more particle, by Welford's method."""
    share, rest = fill(1 / (particle + 1)), fill(particle / (particle + 1))
    for i in range(moments.shape[2]):
        for j in range(moments.shape[3]):
            value, mean = load(values, (i, j, 0)), load(moments, (0, node, i, j, 0))
            store(moments, (0, node, i, j, 0), mean + share * (value - mean))
            if len(moments) > 1:
                variance = load(moments, (1, node, i, j, 0)) + share * (value - mean) * (value - mean)
                store(moments, (1, node, i, j, 0), rest * variance)
