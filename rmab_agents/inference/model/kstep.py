"""The k-step law and its gradient in one compiled pass.

An arm's records are sorted by row and gap, so one vector can walk through them: it starts as a row of θ and
is advanced from each gap to the next by powers P0^(2^level). The list of those moves is the tape.
"""

from typing import NamedTuple

import numpy as np

from rmab_agents.inference.model.sightings import Counts
from rmab_agents.jit import compiled
from rmab_agents.lanes import LANES, aligned, fill, load, padded, store
from rmab_gym.checks import Array

#: Added to every probability, so that an impossible sighting costs much rather than infinitely much.
FLOOR = 1e-100


class Tape(NamedTuple):
    moves: Array  # a level to advance by, or −1 − row to start afresh
    first_move: Array  # `[arms + 1]`
    slots: Array  # for each record, the move of its arm after which it is read
    states: Array
    first_record: Array  # `[arms + 1]`

    @classmethod
    def of(cls, counts: Counts) -> "Tape":
        arm, row, gap, state = counts.records.T
        fresh = (np.diff(arm, prepend=-1) != 0) | (np.diff(row, prepend=-1) != 0)
        ahead = np.where(fresh, gap, np.diff(gap, prepend=0))
        levels = range(int(ahead.max(initial=0)).bit_length())
        record, column = np.column_stack([fresh, *((ahead >> level) & 1 == 1 for level in levels)]).nonzero()
        arms = np.arange(counts.n_arms + 1)
        first_move = np.searchsorted(arm[record], arms)
        slots = np.searchsorted(record, np.arange(len(arm)), side="right") - 1 - first_move[arm]
        moves = np.where(column == 0, -1 - row[record], column - 1)
        return cls(moves, first_move, slots, state.copy(), np.searchsorted(arm, arms))


def laws(tape: Tape, theta: Array) -> Array:
    """`[records, particles]`: each record's probability under `theta`, `[arms, rows, states, particles]`."""
    wide = padded(theta)
    result = aligned((len(tape.slots), wide.shape[-1]))
    _walk(wide, *tape, *_scratch(tape, theta), np.empty((0, 1)), result, np.empty((0, 0, 0, 0)))
    return result[:, : theta.shape[-1]]


def gradient(tape: Tape, theta: Array, weights: Array) -> Array:
    """The gradient in `theta` of Σ weights · log law. `weights` is `[records, particles or 1]`."""
    wide = padded(theta)
    weights = np.ascontiguousarray(weights) if weights.shape[1] == 1 else padded(weights)
    result = np.zeros_like(wide)
    _walk(wide, *tape, *_scratch(tape, theta), weights, np.empty((0, 0)), result)
    return result[..., : theta.shape[-1]]


def _scratch(tape: Tape, theta: Array) -> tuple[Array, Array]:
    """Room for the vectors and the powers, each beside its adjoint."""
    n_states, n_moves = theta.shape[2], int(np.diff(tape.first_move).max(initial=0))
    n_levels = int(tape.moves.max(initial=0)) + 1
    shapes = (2, n_moves, n_states, LANES), (2, n_levels, n_states, n_states, LANES)
    return aligned(shapes[0]), aligned(shapes[1])


@compiled
def _walk(
    theta: Array,
    moves: Array,
    first_move: Array,
    slots: Array,
    states: Array,
    first_record: Array,
    vectors: Array,
    powers: Array,
    weights: Array,
    laws: Array,
    grad: Array,
) -> None:
    """Add to `grad`, or if that is empty fill `laws`. No index is checked: `KStepLikelihood` does that."""
    n_arms, _, n_states, n_particles = theta.shape
    zero = fill(0.0)
    for arm in range(n_arms):
        start, n_moves = first_move[arm], first_move[arm + 1] - first_move[arm]
        top = 0
        for move in range(n_moves):
            top = max(top, moves[start + move])
        for lane in range(0, n_particles, LANES):
            for level in range(top + 1):
                for i in range(n_states):
                    for j in range(n_states):
                        total = load(theta, (arm, i, j, lane)) if level == 0 else zero
                        for k in range(n_states if level else 0):
                            left, right = (load(powers, (0, level - 1, i, k, 0)), load(powers, (0, level - 1, k, j, 0)))
                            total = left * right + total
                        store(powers, (0, level, i, j, 0), total)
                        store(powers, (1, level, i, j, 0), zero)

            for move in range(n_moves):
                level = moves[start + move]
                for j in range(n_states):
                    total = load(theta, (arm, -1 - level, j, lane)) if level < 0 else zero
                    for i in range(n_states if level >= 0 else 0):
                        total = load(vectors, (0, move - 1, i, 0)) * load(powers, (0, level, i, j, 0)) + total
                    store(vectors, (0, move, j, 0), total)
                    store(vectors, (1, move, j, 0), zero)

            for record in range(first_record[arm], first_record[arm + 1]):
                law = load(vectors, (0, slots[record], states[record], 0)) + fill(FLOOR)
                if not grad.size:
                    store(laws, (record, lane), law)
                else:
                    weight = fill(weights[record, 0]) if weights.shape[1] == 1 else load(weights, (record, lane))
                    store(vectors, (1, slots[record], states[record], 0), weight / law)
            if not grad.size:
                continue

            for move in range(n_moves - 1, -1, -1):
                level = moves[start + move]
                for i in range(n_states):
                    if level < 0:
                        at = (arm, -1 - level, i, lane)
                        store(grad, at, load(vectors, (1, move, i, 0)) + load(grad, at))
                        continue
                    before, total = load(vectors, (0, move - 1, i, 0)), load(vectors, (1, move - 1, i, 0))
                    for j in range(n_states):
                        pull = load(vectors, (1, move, j, 0))
                        total = load(powers, (0, level, i, j, 0)) * pull + total
                        store(powers, (1, level, i, j, 0), before * pull + load(powers, (1, level, i, j, 0)))
                    store(vectors, (1, move - 1, i, 0), total)

            for level in range(top, -1, -1):
                for i in range(n_states):
                    for j in range(n_states):
                        total = load(powers, (1, level, i, j, 0))
                        for k in range(n_states if level < top else 0):
                            total = load(powers, (1, level + 1, i, k, 0)) * load(powers, (0, level, j, k, 0)) + total
                            total = load(powers, (0, level, k, i, 0)) * load(powers, (1, level + 1, k, j, 0)) + total
                        store(powers, (1, level, i, j, 0), total)
                        if level == 0:
                            store(grad, (arm, i, j, lane), total + load(grad, (arm, i, j, lane)))
