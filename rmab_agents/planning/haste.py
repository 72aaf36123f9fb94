"""Indices that lean towards the reward at hand, for restart arms whose gain from waiting is in doubt."""

import numpy as np

from rmab_gym.checks import Array

# The shares of the way from the Whittle index to the myopic one, and the share of the reward that one may cost.
_LEANINGS, _MOST_COST = (0.5, 0.25), 0.06


def hastened(indices: Array, gains: Array, ages: Array, budget: float) -> Array:
    """`indices` moved towards `gains`, both `[arms, ages]`, as far as the gains say that it costs little."""
    best = threshold_reward(indices, gains, ages, budget)
    blends = ((1 - share) * indices + share * gains for share in _LEANINGS)
    cheap = (one for one in blends if threshold_reward(one, gains, ages, budget) >= best - _MOST_COST * abs(best))
    return next(cheap, indices)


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
