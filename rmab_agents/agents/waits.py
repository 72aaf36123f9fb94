"""The benefit of the doubt for waits that restart arms have seldom been given.

A steady rhythm shows one point of an arm's curve. The model fills in the rest, and if it is wrong there, the plan
never goes to look. Hope is added to the curve, so the indices try just those waits that would cost little.
"""

import numpy as np

from rmab_agents.inference.counts import Counts, Layout
from rmab_agents.planning.beliefs import Dynamics
from rmab_agents.planning.thresholds import Leads
from rmab_gym.checks import Array

# The hope for a wait that an arm has never had, in standard deviations of one contact's gain; and the power of the
# tries by which it falls. A square root would go on shifting waits that are well known.
_HOPE, _WANING = 1.2, 0.8
# The further hope for a wait that no arm has had, since the model can be wrong there for all; and the tries that
# halve it.
_SHARED_HOPE, _SHARED_TRIES = 1.0, 30
# Two waits are alike by a Gaussian in their logarithms, with these standard deviations.
_LIKENESS, _SHARED_LIKENESS = 0.4, 0.25
# Hope's share of its full size, by the rounds so far. The first plans vary their waits without it. A short run could
# not earn back a thorough trial, and a long one needs it only once.
_ROUNDS, _SIZES = (5, 20, 55, 75, 90, 110), (0, 0.2, 0.2, 1, 1, 0.2)
# The lead over round robin that luck alone can promise, in standard deviations of one contact's gain. It is at most the
# first, and falls as the second over the root of the rounds.
_MOST_LUCK, _LUCK = 0.02, 0.06
# Sightings are tallied at no more ages than this. A user's policy may ask for many thousands.
_MOST_NODES = 1024


def hope(dynamics: Dynamics, counts: Counts, layout: Layout, ages: Array, rounds: float) -> Array:
    """`[arms, ages]`, in standard deviations of a contact's gain, once the budget has gone round `rounds` times."""
    nodes = np.log1p(ages[np.unique(np.geomspace(1, len(ages), _MOST_NODES).astype(int)) - 1])
    tries, distances = _tries(counts, layout, nodes), nodes[:, None] - np.log1p(ages)
    own = _HOPE / (1 + tries @ _likeness(distances / _LIKENESS)) ** _WANING
    shared = _SHARED_HOPE / (1 + tries.sum(axis=0) @ _likeness(distances / _SHARED_LIKENESS) / _SHARED_TRIES)
    # Failed contacts and unlabeled transitions break the rhythm anyway, though only towards longer waits.
    steadiness = np.sqrt(dynamics.contact_prob * dynamics.unlabeled[:, 0])[:, None]
    return np.interp(rounds, _ROUNDS, _SIZES) * steadiness * (own + shared)


def prefers_rota(leads: Leads | None, rounds: float) -> bool:
    """Whether the plan's lead is too small to leave round robin for, until hope has its full size.

    A plan takes each arm's luck for a difference between arms, so it promises a small lead even where there is none.
    And where the myopic policy would lose, the lead rests on timing the waits, which a young model may get wrong.
    """
    if leads is None or rounds >= _ROUNDS[np.argmax(_SIZES)]:
        return False
    doubt = 1 / np.sqrt(max(rounds, 1))
    by_luck, at_stake = min(_MOST_LUCK, _LUCK * doubt), -leads.myopic * doubt
    return bool(leads.planned < max(by_luck, at_stake))


def _tries(counts: Counts, layout: Layout, nodes: Array) -> Array:
    """`[arms, nodes]`: the sightings after a contact, each at the node that is nearest to log(1 + wait)."""
    arm, row, gap, _ = counts.records.T
    weights = counts.weights * (row == (0 if layout.restarts_to_zero else layout.n_states))
    nearest = np.searchsorted((nodes[1:] + nodes[:-1]) / 2, np.log1p(gap + layout.restarts_to_zero))
    return np.bincount(arm * len(nodes) + nearest, weights, counts.n_arms * len(nodes)).reshape(-1, len(nodes))


def _likeness(distances: Array) -> Array:
    likeness = np.exp(-(distances**2) / 2)
    likeness[0, 1:] = likeness[1:, 0] = 0  # no other wait shows the restart alone
    return likeness
