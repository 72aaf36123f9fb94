"""What RB-Stein does beside following its optimistic indices: a longest wait, and no free contact wasted."""

import numpy as np

from rmab_agents.agents.rb_stein.evidence import Evidence
from rmab_gym.checks import Array

# In rounds. A round is the steps that it takes to contact every arm once.
_LONGEST_WAIT = 8
# In a random start, the logarithms of the arms' chances of contact are spread evenly over this range. Some
# arms then wait very long, and long gaps are the only sign of what waiting would bring.
_UNEVEN = 4.0


def with_overdue_first(
    indices: Array, age: Array, evidence: Evidence, strength: float, rng: np.random.Generator
) -> Array:
    """`indices`, with at most one overdue arm put first, so that none is written off for good.

    An arm is overdue once it has waited `_LONGEST_WAIT` rounds and half of all the time so far, both over `strength`.
    It is then tried about once a round, so that one that cannot be reached does not take a contact in every step.
    """
    one_round, n_steps = len(age) / evidence.budget, evidence.steps[0]
    # An agent that only predicts is not told of contacts, but the ages show the recent ones.
    was_just_reached = age < min(age.max(), _LONGEST_WAIT * one_round)
    waited = np.where(was_just_reached, age, np.maximum(age, evidence.left_alone))
    overdue = np.flatnonzero(strength * waited > max(_LONGEST_WAIT * one_round, n_steps / 2))
    if len(overdue) and rng.random() < len(overdue) / one_round:
        return np.where(np.arange(len(age)) == rng.choice(overdue), np.inf, indices)
    return indices


def is_free(contact: str, rewards: Array) -> bool:
    """Whether a contact costs nothing and takes nothing away, so that one left unmade is only a sighting lost."""
    return contact == "learned" and np.array_equal(rewards[:, 0], rewards[:, 1])


def uneven_luck(fixed_luck: Array, rng: np.random.Generator) -> Array:
    """Indices for one step of a random start, from a number in [0, 1) that each arm keeps."""
    return rng.gumbel(size=len(fixed_luck)) + _UNEVEN * fixed_luck
