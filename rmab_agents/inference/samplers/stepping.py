"""A compiled step of mirrored SVGD, for the default kernel and whole lanes of particles.

It does the sums of `kernels.mirrored_direction` and of RMSprop. Done in Torch they are dozens of small operations,
between which threads would queue for the interpreter. Arrays are `[batch, rows, states, n]`.
"""

import numpy as np
import torch
from torch import Tensor

from rmab_agents.inference.samplers.kernels import LEAST_BANDWIDTH
from rmab_agents.jit import compiled
from rmab_agents.lanes import LANES, fill, load, root, store
from rmab_gym.checks import Array

#: RMSprop's share of the old mean square, and what keeps it from dividing by 0.
DECAY, GUARD = 0.9, 1e-16


def applies_to(theta: Tensor, kernel: str) -> bool:
    return kernel == "imq" and theta.is_cpu and theta.dtype == torch.float64 and theta.shape[-1] % LANES == 0


def step(theta: Tensor, score: Tensor, logits: Tensor, mean_square: Tensor, rate: float) -> None:
    """Move `logits` and update `mean_square`, in place. `score` is the log-density's gradient in `theta`."""
    points = theta.numpy()
    distances, pairs = _distances(points)
    pairs.sort(axis=1)
    _move(points, score.contiguous().numpy(), distances, pairs, logits.numpy(), mean_square.numpy(), rate)


@compiled
def _distances(theta: Array) -> tuple[Array, Array]:
    """Squared distances `[batch, n, n]`, and those of the distinct pairs."""
    n_problems, n_rows, n_states, n = theta.shape
    distances, pairs = np.empty((n_problems, n, n)), np.empty((n_problems, n * (n - 1) // 2))
    for problem in range(n_problems):
        for i in range(n):
            for j in range(0, n, LANES):
                total = fill(0.0)
                for row in range(n_rows):
                    for state in range(n_states):
                        apart = load(theta, (problem, row, state, j)) - fill(theta[problem, row, state, i])
                        total = total + apart * apart
                store(distances, (problem, i, j), total)
        for i in range(n):
            for j in range(i):
                pairs[problem, i * (i - 1) // 2 + j] = distances[problem, i, j]
    return distances, pairs


@compiled
def _move(
    theta: Array, score: Array, distances: Array, pairs: Array, logits: Array, mean_square: Array, rate: float
) -> None:
    n_problems, n_rows, n_states, n = theta.shape
    pulls = np.empty((n_rows, n_states, n))  # the gradient in the logits, with the Jacobian's term
    values, slopes, overlaps = np.empty((n, LANES)), np.empty((n, LANES)), np.empty((n, LANES))
    zero, one = fill(0.0), fill(1.0)
    for problem in range(n_problems):
        for row in range(n_rows):
            for j in range(0, n, LANES):
                total = zero
                for state in range(n_states):
                    pull = one + load(theta, (problem, row, state, j)) * load(score, (problem, row, state, j))
                    store(pulls, (row, state, j), pull)
                    total = total + pull
                for state in range(n_states):
                    along = load(theta, (problem, row, state, j)) * total
                    store(pulls, (row, state, j), load(pulls, (row, state, j)) - along)

        precision = fill(1 / max(pairs[problem, (pairs.shape[1] - 1) // 2], LEAST_BANDWIDTH))
        for j in range(0, n, LANES):
            for i in range(n):
                value = one / root(one + load(distances, (problem, i, j)) * precision)
                store(values, (i, 0), value)
                store(slopes, (i, 0), value * value * value * precision)
            for row in range(n_rows):
                for i in range(n):
                    overlap = zero  # θ_i · (θ_j − θ_i)
                    for state in range(n_states):
                        own = fill(theta[problem, row, state, i])
                        overlap = overlap + own * (load(theta, (problem, row, state, j)) - own)
                    store(overlaps, (i, 0), overlap)
                for state in range(n_states):
                    at = problem, row, state, j
                    mine, pull, push = load(theta, at), zero, zero
                    for i in range(n):
                        own = fill(theta[problem, row, state, i])
                        push = push + load(slopes, (i, 0)) * own * (mine - own - load(overlaps, (i, 0)))
                        pull = pull + load(values, (i, 0)) * fill(pulls[row, state, i])
                    direction = pull + push
                    square = fill(DECAY) * load(mean_square, at) + fill(1 - DECAY) * direction * direction
                    store(mean_square, at, square)
                    store(logits, at, load(logits, at) + fill(rate) * direction / root(square + fill(GUARD)))
