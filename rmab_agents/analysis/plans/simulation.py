"""Following the lists inside the fitted model, with its seasons, its failures and the days that are worked."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from rmab_agents.analysis.plans.reach import Reach
from rmab_agents.analysis.plans.rules import Rota
from rmab_agents.families.base import Family
from rmab_gym.checks import Array


class Rollout(NamedTuple):
    """The reward is what was collected, or under "maintain" the worth of all the arms in every period."""

    reward: float  # its mean, given the arms that were drawn and the contacts that were made
    variance: float
    n_reached: Array  # `[arms]`


class Simulation:
    """Of the open `arms` in the working `periods`. The lists see each result, and learn nothing of an arm's law."""

    def __init__(self, family: Family, arms: pd.DataFrame, periods: Array, usual_budget: int) -> None:
        self._arms, self._number, self._periods = arms, arms["number"].to_numpy(), periods
        self._collects, self._reach = family.objective == "collect", Reach(family)
        self.outlook = family.outlook(int(periods[0]))
        self.outlook.rank(self._number, usual_budget, len(arms), int(np.ptp(periods)) + 1)

    def run(self, rules: Rota, rng: np.random.Generator, at_random: bool = False) -> Rollout:
        outlook, number, reach = self.outlook.drawn(rng), self._number, self._reach
        last_contact, n_reached = self._arms["last_contact"].to_numpy().copy(), np.zeros(len(number))
        totals = np.zeros(2)
        lasts = np.diff(self._periods, append=self._periods[-1] + 1)
        for period, n_periods in zip(self._periods.tolist(), lasts, strict=True):
            outlook.period, of_usual = period, np.where(n_reached, 1, reach.of_usual(period)[number])
            luck, lots = rng.random((2, len(number)))
            indices = lots if at_random else outlook.indices(of_usual)
            picks = rules.pick(indices, last_contact, np.ones(len(number), bool), period)
            chosen = np.concatenate([pick.arms for pick in picks])
            reached = chosen[luck[chosen] < (reach.usual[number] * of_usual)[chosen]]
            if self._collects:
                totals += np.sum(outlook.moments(number[reached]), axis=1)
            else:  # the spread of such totals is that between runs, whose sightings differ
                totals[0] += n_periods * outlook.moments(number)[0].sum()
            outlook.visit(number[reached], rng)
            last_contact[reached] = period
            n_reached[reached] += 1
        return Rollout(float(totals[0]), float(totals[1]), n_reached)
