"""What a table of indices would earn, for restart arms that are paid on contact. Tables are `[arms, ages]`."""

import numpy as np

from rmab_gym.checks import Array


def threshold_reward(indices: Array, gains: Array, ages: Array, budget: float) -> float:
    """The reward per step if each arm is contacted when its index passes a threshold that uses up the budget."""
    oldest_first = np.maximum.accumulate(indices, axis=1)[:, ::-1]
    # As the threshold falls past each of these, one arm's wait shortens by one place on the grid.
    order = np.argsort(-oldest_first, axis=None, kind="stable")
    work, reward = (
        np.diff((each / (ages + 1))[:, ::-1], prepend=0).ravel()[order].cumsum()
        for each in (np.ones_like(gains), gains)
    )
    return float(np.interp(budget, work, reward))


def lead_over_rota(indices: Array, gains: Array, scatter: Array, ages: Array, budget: int) -> float:
    """What a contact gains by `indices` above round robin, in standard deviations of its reward.

    `scatter` has those deviations. So the lead is the same in any unit of reward, and from any zero.
    """
    by_age = np.broadcast_to(ages, indices.shape)
    planned, rota = (threshold_reward(one, gains, ages, budget) for one in (indices, by_age))
    variance = np.interp(len(indices) / budget - 1, ages, np.square(scatter).mean(axis=0))
    return float((planned - rota) / budget / np.sqrt(variance)) if variance else np.inf
