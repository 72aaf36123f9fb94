"""How a learner departs from its indices, in ways that cost little."""

import numpy as np

from rmab_agents.planning.planner import IndexTable
from rmab_gym.checks import Array
from rmab_gym.simulator import Observation

# Lengths of time are in rounds: the steps that it takes to contact every arm once.
# Where a contact only looks, an arm that is not yet seen gains nothing by waiting, and a good find is worth keeping.
_OPENING = {"restart": 0.5, "none": 0.0, "learned": 0.5}
# A short wait that looks hopeful would be tried again and again before any result came in. So only a wait that began
# by this long after the last update follows the hopeful indices.
_TRIAL = 1.5
# An arm is forgotten once it has waited both this long and this share of all the time so far.
_FORGOTTEN = {"restart": (8, 1 / 2), "none": (16, 1 / 2), "learned": (10, 1 / 6)}
# A contact may show its worth only in a run. This is the chance that a run with a forgotten arm goes on.
_PERSISTENCE = 0.75
# In a random start, the logarithms of the arms' chances of contact are spread evenly over this range. Some
# arms then wait very long, and long gaps are the only sign of what waiting would bring.
_UNEVEN = 4.0


def uneven_luck(fixed_luck: Array, rng: np.random.Generator) -> Array:
    """Indices for one step of a random start, from a number in [0, 1) that each arm keeps."""
    return rng.gumbel(size=len(fixed_luck)) + _UNEVEN * fixed_luck


class Explorer:
    """Habits for arms that are seen only on contact. A `strength` of 0 turns them off.

    Where a contact has an effect, it opens as round robin does. It goes back to an arm that has been forgotten, so
    that none is written off for good. `experience` is the number of steps spent with these arms, in all the
    copies of a vector env.

    Attributes:
        in_a_run: `[arms]`, whether each is to be contacted again at once, even out of the rota's turn.
        left_alone: `[arms]`, the steps since each was reached. Unlike its age, this goes on from episode to episode.
        hopeful: where arms restart, indices that favour the waits seldom tried.
        keeps_rota: `[]`, whether to go on as round robin, since the plan has no clear lead over it.
    """

    def __init__(self, n_arms: int, budget: int, strength: float, contact: str) -> None:
        self._round, self._budget, self.strength, self._contact = n_arms / budget, budget, strength, contact
        self.in_a_run = np.zeros(n_arms, bool)
        self.left_alone = np.zeros(n_arms, np.int64)
        self.hopeful: IndexTable | None = None
        self.keeps_rota = np.zeros((), bool)

    def note(self, after: Observation, experience: int, rng: np.random.Generator) -> None:
        """Count the step, and begin, go on with or end the runs of contacts. One that fails ends its run."""
        is_reached, waited = after["age"] == 0, np.maximum(after["gap"], self.left_alone)
        self.left_alone[:] = np.where(is_reached, 0, self.left_alone + 1)
        if not self.strength or self._contact != "learned":
            self.in_a_run[:] = False
            return
        may_go_on = is_reached & (self.in_a_run | (waited > self._patience(experience - 1)))
        self.in_a_run[:] = may_go_on & (rng.random(len(may_go_on)) < _PERSISTENCE)

    def follow_up(self, is_found_full: Array) -> None:
        """Go straight back to the restart arms that gave their best, since they may have been full for long.

        Where most contacts find that, it marks no arm out.
        """
        if self.strength and 2 * np.count_nonzero(is_found_full) <= self._budget:
            self.in_a_run |= is_found_full

    def adjusted(self, indices: Array, age: Array, period: int, experience: int, since_update: int) -> Array:
        if not self.strength:
            return indices
        if self.keeps_rota or experience < _OPENING[self._contact] * self._round:
            return np.where(self.in_a_run, np.inf, age)
        if self.hopeful is not None:
            indices = np.where(since_update - age < _TRIAL * self._round, self.hopeful.look_up(0, age), indices)
        is_due = self.in_a_run.copy()
        # One forgotten arm in a step, in turns, so that an arm that cannot be reached does not take them all.
        turn = np.arange(len(age)) % np.ceil(self._round) == period % np.ceil(self._round)
        # An agent that only predicts is not told of contacts, but the ages show the recent ones.
        was_just_reached = age < min(age.max(), self._patience(0))
        waited = np.where(was_just_reached, age, np.maximum(age, self.left_alone))
        overdue = waited * turn * (waited > self._patience(experience))
        is_due[overdue.argmax()] |= overdue.any()
        return np.where(is_due, np.inf, indices)

    def _patience(self, experience: int) -> float:
        rounds, share = _FORGOTTEN[self._contact]
        return max(rounds * self._round, share * experience) / self.strength
