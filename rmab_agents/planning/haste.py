"""Indices that lean towards the reward at hand, for restart arms whose gain from waiting is in doubt."""

import numpy as np

from rmab_gym.checks import Array

# The shares of the way from the Whittle index to the myopic one.
_LEANINGS = (1.0, 0.75, 0.5, 0.25)
# The share of the reward that a leaning may seem to cost: the first, or the second over the rounds so far if more.
_LASTING_COST, _FIRST_COST = 0.06, 2.0


def affordable_haste(rounds: float) -> float:
    """The `most_cost` for a learner that has had `rounds` times the steps that it takes to contact every arm.

    A young model is a poor judge of the cost. If it has no arm that can fill in a step or two, it makes every arm wait,
    and never learns better. Haste sends it back early to the fullest.
    """
    return max(_LASTING_COST, _FIRST_COST / max(rounds, _FIRST_COST))


def hastened(indices: Array, gains: Array, ages: Array, budget: float, most_cost: float) -> Array:
    """`indices` moved towards `gains`, both `[arms, ages]`, as far as costs at most that share of the reward."""
    best = threshold_reward(indices, gains, ages, budget)
    blends = ((1 - share) * indices + share * gains for share in _LEANINGS)
    cheap = (one for one in blends if threshold_reward(one, gains, ages, budget) >= best - most_cost * abs(best))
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
