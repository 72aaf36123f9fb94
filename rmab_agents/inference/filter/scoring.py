"""Small sums by which forecasts and their errors are judged."""

import numpy as np

from rmab_gym.checks import Array

#: The standard errors on each side of a 90% interval.
NINETY = 1.645


def log_chances(laws: Array, state: Array) -> Array:
    """The log-probability that each of `laws`, `[sightings, states]`, gave the state that was found."""
    return np.log(laws[np.arange(len(state)), state])


def less_group_means(values: Array, group: Array) -> Array:
    """`group` numbers the groups from 0, with none left out."""
    return values - (np.bincount(group, values) / np.bincount(group))[group]


def error_of_sum(parts: Array, arm: Array) -> float:
    """The standard error of the sum of centred `parts`, allowing for repeated sightings of an arm."""
    return float(np.sqrt(max(np.square(np.bincount(arm, parts)).sum(), parts @ parts)))
