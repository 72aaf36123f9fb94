"""The arms that may be listed, and the teams that they belong to."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from rmab_agents.analysis.fitted import Fitted
from rmab_agents.reading.states import UNLABELED
from rmab_agents.reading.table import WARNING, as_list, some, tidy
from rmab_gym import checks
from rmab_gym.budget import Group
from rmab_gym.checks import Array

Budget = int | str | Mapping[Any, int]


def records(model: Fitted) -> pd.DataFrame:
    """By id. The last contact is the last that reached the arm, or if none did, its first row."""
    log, (last_state, last_seen) = model.log, model.log.last_sightings()
    reached = log.entries.last(log.contacted & (log.state != UNLABELED))
    last_contact, was_reached = np.full(model.n_arms, model.last_period), np.zeros(model.n_arms, bool)
    np.minimum.at(last_contact, log.arm, log.period)
    last_contact[reached.arm], was_reached[reached.arm] = reached.period, True
    last_amount = np.bincount(reached.arm, reached.amount, model.n_arms)
    columns = {
        "last_state": last_state,
        "last_amount": last_amount,
        "last_seen": last_seen,
        "last_contact": last_contact,
    }
    return pd.DataFrame({"number": np.arange(model.n_arms), "was_reached": was_reached} | columns, index=model.arms)


def without(arms: pd.DataFrame, reasons: Mapping[str, Array], notes: list[str]) -> pd.DataFrame:
    """Less those that any of `reasons` marks."""
    left_out = [f"{np.count_nonzero(which)} arm(s) {reason}" for reason, which in reasons.items() if which.any()]
    arms = arms[~np.any(list(reasons.values()), axis=0)]
    if arms.empty:
        raise ValueError(f"no arm is left to contact: {'; '.join(left_out)}")
    notes += [f"Left out: {text}." for text in left_out]
    return arms


def as_budgets(budget: Budget, by: str | None) -> int | dict[str, int]:
    """One for every team, or one for each by name."""
    if isinstance(budget, str):
        pairs = [part.rpartition("=") for part in as_list(budget)]
        if not all(count.strip().isdecimal() and (name or len(pairs) == 1) for name, _, count in pairs) or not pairs:
            raise ValueError(
                f"--budget must be a whole number, or one for each team, as in north=8,south=6; got {budget!r}"
            )
        named = [(name, int(count)) for name, _, count in pairs]
        return _by_name(named, by) if named[0][0] else checks.whole_number("--budget", named[0][1], 1)
    if isinstance(budget, Mapping | pd.Series):
        return _by_name(list(budget.items()), by)
    return checks.whole_number("--budget", budget, 1)


def _by_name(pairs: list[tuple[Any, int]], by: str | None) -> dict[str, int]:
    if by is None:
        raise ValueError("--budget names teams, so give --by the column that holds them")
    budgets = {tidy(name): checks.whole_number(f"the --budget of {tidy(name)!r}", count, 0) for name, count in pairs}
    if len({name.casefold() for name in budgets}) < len(pairs):
        raise ValueError("--budget names a team twice; give each one number")
    return budgets


def teams_of(arms: pd.DataFrame, team: pd.Series | None, budget: int | dict[str, int], notes: list[str]) -> list[Group]:
    """`team` is named for its column, and has the team of every arm that has one, open or not."""
    if team is None:
        teams = [Group("", np.arange(len(arms)), budget if isinstance(budget, int) else 0)]
    else:
        names = sorted(team.dropna().unique())
        budgets = dict.fromkeys(names, budget) if isinstance(budget, int) else _matched(budget, names, team, arms)
        members = arms.groupby(team.reindex(arms.index).to_numpy(object)).indices
        teams = [Group(name, members.get(name, np.zeros(0, int)), count) for name, count in budgets.items()]
        if idle := [one.name for one in teams if one.budget and not len(one.members)]:
            notes.append(f"{WARNING}these have no open arm, so their budget is not used: {team.name} {some(idle)}.")
        teams = [one for one in teams if one.budget and len(one.members)]
        if not teams:
            raise ValueError(f"no {team.name} has both a budget and an open arm; check --budget")
    for one in teams:
        if one.budget > len(one.members):
            whose = f" of {one.name!r}" * bool(one.name)
            notes.append(f"The budget{whose} is {one.budget}, but only {len(one.members)} arms are open.")
    return [one._replace(budget=min(one.budget, len(one.members))) for one in teams]


def _matched(budgets: dict[str, int], names: list[str], team: pd.Series, arms: pd.DataFrame) -> dict[str, int]:
    spelling = {name.casefold(): name for name in names}
    if unknown := [name for name in budgets if name.casefold() not in spelling]:
        raise ValueError(f"--budget names {some(unknown)}, which is no arm's {team.name}; there are {some(names, 30)}")
    matched = {spelling[name.casefold()]: count for name, count in budgets.items()}
    if forgotten := sorted(set(team.reindex(arms.index).dropna()) - matched.keys()):
        raise ValueError(
            f"--budget gives nothing to {team.name} {some(forgotten)}; give each a number, or 0 to leave it out"
        )
    return dict(sorted(matched.items()))
