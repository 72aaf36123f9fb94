"""Contacts for several periods, each of which allows for those planned before it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from rmab_agents.analysis.plans.reach import Reach
from rmab_agents.analysis.plans.rules import Rota
from rmab_agents.families.outlook import Outlook
from rmab_gym.checks import Array


class Schedule(NamedTuple):
    """A row for each contact, by id, with the arm's record; and how many arms the first period leaves overdue."""

    listed: pd.DataFrame
    n_overdue: int


def schedule(outlook: Outlook, reach: Reach, arms: pd.DataFrame, rules: Rota, periods: Array) -> Schedule:
    """Choose among the open `arms` in each period. A planned contact is taken to succeed."""
    outlook, number = outlook.copy(), arms["number"].to_numpy()
    last_contact, was_planned = arms["last_contact"].to_numpy().copy(), np.zeros(len(arms), bool)
    days, n_overdue = [], []
    for period in periods.tolist():
        outlook.period, of_usual = period, np.where(was_planned, 1, reach.of_usual(period)[number])
        is_free = (last_contact < period) | ~arms["was_reached"].to_numpy()
        indices = outlook.indices(of_usual * is_free)
        picks = rules.pick(indices, last_contact, is_free, period)
        n_overdue.append(sum(pick.n_overdue for pick in picks))
        if not picks:
            continue
        chosen = np.concatenate([pick.arms for pick in picks])
        free = np.concatenate([pick.but_for_fairness for pick in picks])
        sizes, reward = [len(pick.arms) for pick in picks], outlook.reward(number[chosen])
        days.append(
            arms.iloc[chosen].assign(
                period=period,
                team=np.repeat(np.array([pick.team for pick in picks], object), sizes),
                rank=np.concatenate([np.arange(1, size + 1) for size in sizes]),
                index=indices[chosen],
                free_index=indices[free],
                is_for_fairness=~np.isin(chosen, free),
                is_forced=np.concatenate([pick.is_forced for pick in picks]),
                expected_reward=reward.mean,
                reward_low=reward.lower,
                reward_high=reward.upper,
                of_usual=of_usual[chosen],
                chance=(reach.usual[number] * of_usual)[chosen],
                n_failed=(reach.n_failed[number] * ~was_planned)[chosen],
                wait=period - last_contact[chosen],
                was_planned=was_planned[chosen],
            )
        )
        if period < periods[-1]:
            outlook.contact(number[chosen])
        last_contact[chosen], was_planned[chosen] = period, True
    return Schedule(pd.concat(days), n_overdue[0])
