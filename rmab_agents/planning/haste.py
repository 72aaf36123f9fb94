"""Indices that lean towards the reward at hand, for restart arms whose gain from waiting is in doubt."""

from rmab_agents.planning.thresholds import threshold_reward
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
