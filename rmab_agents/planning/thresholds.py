"""What a table of indices would earn, for restart arms that are paid on contact. Tables are `[arms, ages]`."""

from typing import NamedTuple

import numpy as np

from rmab_gym.checks import Array


class Leads(NamedTuple):
    """What a contact gains above round robin, in standard deviations of its reward, and so alike in any unit."""

    planned: float
    myopic: float


def threshold_reward(indices: Array, gains: Array, ages: Array, budget: float, reach: Array | float = 1.0) -> float:
    """The reward per step if each arm is contacted when its index passes a threshold that uses up the budget.

    With `reach`, `[arms, 1]`, the chance that a contact succeeds, an arm is taken to be reached at one age, on the
    mean number of tries.
    """
    tries = np.broadcast_to(1 / np.maximum(reach * (ages + 1), 1), gains.shape)
    oldest_first = np.maximum.accumulate(indices, axis=1)[:, ::-1]
    # As the threshold falls past each of these, one arm's wait shortens by one place on the grid.
    order = np.argsort(-oldest_first, axis=None, kind="stable")
    work, reward = (np.diff(each[:, ::-1], prepend=0).ravel()[order].cumsum() for each in (tries, tries * gains))
    return float(np.interp(budget, work, reward))


def leads_over_rota(
    indices: Array, gains: Array, scatter: Array, ages: Array, budget: int, reach: Array | float = 1.0
) -> Leads:
    """The leads of `indices` and of the myopic policy. `scatter` has the standard deviations of a contact's gain."""
    by_age = np.broadcast_to(ages, indices.shape)
    planned, myopic, rota = (threshold_reward(one, gains, ages, budget, reach) for one in (indices, gains, by_age))
    variance = np.interp(len(indices) / budget - 1, ages, np.square(scatter).mean(axis=0))
    if not variance:
        return Leads(np.inf, np.inf)
    return Leads(*(float((reward - rota) / budget / np.sqrt(variance)) for reward in (planned, myopic)))
