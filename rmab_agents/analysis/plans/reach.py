"""The chance that an attempt reaches an arm, given the attempts that failed since it was last reached.

An arm is either about, when it is reached at its own rate, or away, when it never is. It is away for a share s of the
time, in spells that last about m periods. The posterior of s and m is worked out on a grid, so a failure counts for
as much as failures in this log have foretold others.
"""

import numpy as np
import scipy.special

from rmab_agents.families.base import Family
from rmab_agents.jit import compiled
from rmab_agents.reading.states import UNLABELED
from rmab_gym.checks import Array

_SHARES_AWAY = (0.003, 0.01, 0.03, 0.1, 0.3)
_SPELLS = (0.25, 1, 3, 8)  # in usual waits
_SUREST = 0.995


class Reach:
    """`usual`, `n_failed` and the results are `[arms]`."""

    def __init__(self, family: Family) -> None:
        self.usual = family.contact_prob
        tries = family.log.entries.take(family.log.contacted)
        is_reached = tries.state != UNLABELED
        share, spell = (grid.ravel() for grid in np.meshgrid(_SHARES_AWAY, np.multiply(_SPELLS, family.usual_gap + 1)))
        self._share, self._spell = share, spell
        log_likelihoods, self._away, self.n_failed = _filter(
            tries.arm, tries.period, is_reached, self.usual, share, spell
        )
        # A summarised log has lost the successes that ended earlier runs of failures.
        self._weights = scipy.special.softmax(log_likelihoods * (not family.is_summarised))
        self._tried = np.zeros(family.n_arms, np.int64)
        self._tried[tries.arm] = tries.period

    def of_usual(self, period: int) -> Array:
        """The chance in `period`, as a share of the usual one."""
        failing, shares = np.flatnonzero(self.n_failed), np.ones(len(self.usual))
        kept = np.exp(-np.maximum(period - self._tried[failing, None], 1) / self._spell)
        away = self._share + (self._away[failing] - self._share) * kept
        shares[failing] = np.minimum((1 - away) / (1 - self._share) @ self._weights, 1)
        return shares


@compiled
def _filter(
    arm: Array, period: Array, is_reached: Array, usual: Array, share: Array, spell: Array
) -> tuple[Array, Array, Array]:
    """For each point of the grid, the log-likelihood, and each arm's chance of being away at its last attempt.

    Then each arm's count of failures since it was last reached.
    """
    totals, n_failed = np.zeros(len(share)), np.zeros(len(usual), np.int64)
    away = np.outer(np.ones(len(usual)), share)
    for row, one in enumerate(arm):
        waited = period[row] - period[row - 1] if row and arm[row - 1] == one else 0
        n_failed[one] = 0 if is_reached[row] else n_failed[one] + 1
        for point in range(len(share)):
            prior = share[point] + (away[one, point] - share[point]) * np.exp(-waited / spell[point])
            chance = (1 - prior) * min(usual[one] / (1 - share[point]), _SUREST)
            totals[point] += np.log(chance if is_reached[row] else 1 - chance)
            away[one, point] = 0.0 if is_reached[row] else prior / (1 - chance)
    return totals, away, n_failed
