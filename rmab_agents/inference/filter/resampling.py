"""A few equally weighted particles that stand for an arm's whole posterior."""

import numpy as np

from rmab_agents.inference.model.population import Population
from rmab_agents.inference.model.sightings import Layout
from rmab_agents.jit import compiled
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


@compiled
def resample(weights: Array, order: Array, n_picks: int) -> Array:
    """`[arms, picks]`: the particles at even steps of each arm's cumulative weight, taken in `order`.

    `weights` is `[arms, particles]`, and `order` the same or `[1, particles]`.
    """
    picks = np.empty((len(weights), n_picks), np.int64)
    for arm in range(len(weights)):
        own, step = order[arm % len(order)], weights[arm].sum() / n_picks
        place, total = 0, weights[arm, own[0]]
        for pick in range(n_picks):
            while total < (pick + 0.5) * step and place < len(own) - 1:
                place += 1
                total += weights[arm, own[place]]
            picks[arm, pick] = own[place]
    return picks
