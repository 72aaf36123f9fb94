"""A few equally weighted particles that stand for an arm's whole posterior."""

import numpy as np

from rmab_agents.inference.model.population import Population
from rmab_agents.inference.model.sightings import Layout
from rmab_agents.planning.beliefs import advance
from rmab_gym.checks import Array


def by_worth(population: Population, layout: Layout, gap: int, rewards: Array) -> Array:
    """`[1, particles]`: their order by what a contact in state 0 leads to after `gap`. `rewards` is `[2, states]`.

    That is what the next contact would be paid, less what the arm would have paid then if it had been left alone.
    """
    passive, active = layout.matrices(population.particles[:1])
    starts = np.concatenate([passive[:, :, 0], active[:, :, 0]])
    alone, contacted = advance(starts, passive, np.zeros(2, int), np.full(2, gap))
    return (contacted @ rewards[1] - alone @ rewards[0]).argsort()[None]


def quantile_picks(weights: Array, order: Array, n_picks: int) -> Array:
    """`[arms, picks]`: the particles at even steps of each arm's cumulative weight, taken in `order`.

    `weights` is `[arms, particles]`, and `order` the same or `[1, particles]`.
    """
    totals = np.take_along_axis(weights, order, axis=1).cumsum(axis=1)
    times_picked = np.diff((totals / totals[:, -1:] * n_picks + 0.5).astype(int), axis=1, prepend=0)
    return np.broadcast_to(order, weights.shape).ravel().repeat(times_picked.ravel()).reshape(-1, n_picks)
