"""Whether it pays to go straight back to a restart arm that was found full.

Real arms can differ a hundredfold in pace, so a full one may fill again in a step. A fit to a few rounds seldom
believes that, and an agent that obeyed it would not find out.
"""

from enum import Enum, auto

import numpy as np

from rmab_agents.inference.counts import Sightings
from rmab_agents.inference.posterior import waits
from rmab_gym.checks import Array

# Second looks are given up once this many have been made, if they paid no better than other contacts.
_FAIR_TRIAL = 3


class SecondLooks(Enum):
    ON_TRIAL, PAY, RULED_OUT = auto(), auto(), auto()


def is_full(paid: Array, arm: Array, state: Array) -> Array:
    """Whether each `state` is the one in which a contact with its `arm` pays most. `paid` is `[arms, states]`."""
    return paid[arm, state] == paid.max(axis=1)[arm]


def judge(sightings: Sightings, paid: Array) -> SecondLooks:
    """Compare what the second looks so far have paid with the mean of all contacts."""
    arm, state = sightings.arm, sightings.state
    is_second_look = np.roll(is_full(paid, arm, state), 1) & (waits(sightings) == 1)
    rewards = paid[arm, state]
    if is_second_look.any() and rewards[is_second_look].mean() > rewards.mean():
        return SecondLooks.PAY
    return SecondLooks.ON_TRIAL if np.count_nonzero(is_second_look) < _FAIR_TRIAL else SecondLooks.RULED_OUT
