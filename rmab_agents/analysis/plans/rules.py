"""From one period's indices to each team's contacts, under the longest wait and the fair shares."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rmab_agents.agents.core.selection import choose_in
from rmab_agents.analysis.plans.workdays import Workdays
from rmab_agents.notes import Note, warning
from rmab_gym.budget import Group
from rmab_gym.checks import Array

_GOLDEN = (np.sqrt(5) - 1) / 2


class Picks(NamedTuple):
    """One team's contacts in one period, best first."""

    team: str
    arms: Array  # positions in the caseload
    is_forced: Array  # whether an arm with a higher index was passed over for it
    n_overdue: int  # of the arms that were not picked
    but_for_fairness: Array  # the arms that would have been picked without the fair shares


@dataclass(frozen=True)
class Rota:
    """`fair` is each arm's group, numbered from 0, if the groups are to get their shares."""

    teams: list[Group]
    workdays: Workdays
    max_age: int | None = None
    fair: Array | None = None

    @property
    def budget(self) -> int:
        return sum(team.budget for team in self.teams)

    @property
    def take_the_best(self) -> bool:
        """Whether only the highest indices matter."""
        return len(self.teams) == 1 and not self.teams[0].name and self.max_age is None and self.fair is None

    def broken_promise(self) -> Note | None:
        """Say why `max_age` cannot be kept, if it cannot."""
        if self.max_age is None:
            return None
        team = max(self.teams, key=lambda team: len(team.members) / team.budget)
        n_arms, n_worked = len(team.members), self.workdays.fewest_in(self.max_age + 1)
        if n_worked * team.budget >= n_arms:
            return None
        n_needed = -(-n_arms // team.budget)
        least = next(n for n in range(n_needed, 7 * n_needed + 1) if self.workdays.fewest_in(n) >= n_needed) - 1
        n_off = self.workdays.is_worked.count(False)
        load = {"n_arms": n_arms, "team": team.name, "budget": team.budget, "n_off": n_off}
        enough = -(-n_arms // n_worked) if n_worked else None
        return warning("max_age_cannot_be_kept", max_age=self.max_age, least=least, enough=enough, **load)

    def pick(self, indices: Array, last_contact: Array, is_free: Array, period: int) -> list[Picks]:
        """The arrays are `[arms]`."""
        indices, ages = indices.astype(np.float32), np.maximum(period - last_contact - 1, 0)  # `choose`'s precision
        luck, slack, picks = np.random.default_rng(period % (1 << 32)).random(len(ages)), self._slack(ages, period), []
        turn = int(self.workdays.between(0, period % (1 << 20)))
        for place, team in enumerate(self.teams):
            arms = team.members[is_free[team.members]]
            if not (budget := min(team.budget, len(arms))):
                continue
            given = Group(team.name, arms, budget), indices, ages, luck, None if slack is None else ages + slack
            chosen = free = choose_in(*given)
            if self.fair is not None:
                chosen = choose_in(
                    *given,
                    quotas=(self.fair, _quotas(self.fair[arms], budget, turn * _GOLDEN + place / len(self.teams))),
                )
            left = np.setdiff1d(arms, chosen, assume_unique=True)
            n_overdue = 0 if slack is None else int(np.count_nonzero(slack[left] <= 0))
            best_passed_over = indices[np.setdiff1d(arms, free, assume_unique=True)].max(initial=-np.inf)
            is_forced = np.isin(chosen, free) & (indices[chosen] < best_passed_over)  # by `max_age` alone
            picks.append(Picks(team.name, chosen, is_forced, n_overdue, free))
        return picks

    def _slack(self, ages: Array, period: int) -> Array | None:
        """The working periods that each arm can still wait, or if it is late, minus the periods that it is late by."""
        if self.max_age is None:
            return None
        left = self.max_age - ages
        return np.where(left < 0, left, self.workdays.between(period, period + left))


def _quotas(group: Array, budget: int, offset: float) -> Array:
    """Each group's share of `budget`, rounded down or up.

    The shares are laid end to end, and cut at whole numbers plus `offset`. The golden ratio spreads the offsets of
    successive periods evenly, so each group is rounded up as often as it is owed, in one schedule or day by day.
    """
    ends = np.bincount(group).cumsum() * budget / len(group)
    return np.diff(np.floor(ends + offset % 1), prepend=0).astype(int)
