"""Compiled walks along the powers of P0, with a lane for each arm."""

import numba
import numpy as np

from rmab_agents.jit import compiled
from rmab_agents.lanes import LANES, aligned, fill, load, store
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


def mixed_powers(passive: Array, chances: Array) -> Array:
    """Σ_k chances[arm, k] · P0^k, for `passive` `[arms, particles, states, states]`."""
    passive, total = np.require(passive, np.float64, ["C", "W"]), np.empty(passive.shape)
    chances = np.require(chances[:, None, None], np.float64, ["C", "W"])
    n_states = passive.shape[-1]
    _horner(passive, chances, aligned((3, n_states, n_states, LANES)), aligned((1, chances.shape[-1], LANES)), total)
    return total


@compiled
def _horner(passive: Array, chances: Array, room: Array, weights: Array, total: Array) -> None:
    n_arms, n_particles, n_states, _ = passive.shape
    step, partial, product = room[0], room[1], room[2]
    for first in range(0, n_arms, LANES):
        _gather(chances, first, 0, weights)
        for particle in range(n_particles):
            _gather(passive, first, particle, step)
            partial[:] = 0
            for power in range(chances.shape[-1] - 1, -1, -1):
                _multiply(partial, step, n_states, n_states, n_states, product)
                for i in range(n_states):
                    store(product, (i, i, 0), load(product, (i, i, 0)) + load(weights, (0, power, 0)))
                partial, product = product, partial
            for lane in range(min(LANES, n_arms - first)):
                for i in range(n_states):
                    for j in range(n_states):
                        total[first + lane, particle, i, j] = partial[i, j, lane]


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
