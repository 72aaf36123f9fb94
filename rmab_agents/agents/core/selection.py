"""From one step's indices to the arms to contact."""

import heapq

import numpy as np

from rmab_agents.jit import compiled
from rmab_gym import checks
from rmab_gym.budget import SLACK, Budget, Group
from rmab_gym.checks import Array


def check_max_age(max_age: int | None, allowance: Budget) -> int | None:
    if max_age is None:
        return None
    checks.whole_number("max_age", max_age, 0)
    if allowance.costs is not None:
        raise ValueError("max_age cannot be kept where contacts have costs; leave it out")
    for name, members, budget in allowance.groups:
        if budget * (max_age + 1) < (n_arms := len(members)):
            longer = f"it to at least {-(-n_arms // budget) - 1}, or " if budget else ""
            raise ValueError(
                f"a max_age of {max_age} cannot be kept with {n_arms} arms{f' in {name!r}' * (name != '')} and a budget"
                f" of {budget}; raise {longer}the budget to at least {-(-n_arms // (max_age + 1))}"
            )
    return int(max_age)


def choose_in(
    group: Group,
    indices: Array,
    ages: Array,
    luck: Array,
    max_age: int | Array | None = None,
    may_idle: bool = False,
    quotas: tuple[Array, Array] | None = None,
) -> Array:
    """`choose` among one group, within its budget. The arrays are of all the arms, and so is the result."""
    _, arms, budget = group
    if len(arms) == len(indices) and budget:
        return choose(indices, ages, luck, budget, max_age, may_idle, quotas)
    if not budget:
        return arms[:0]
    max_age = max_age[arms] if isinstance(max_age, np.ndarray) else max_age
    quotas = None if quotas is None else (quotas[0][arms], quotas[1])
    return arms[choose(indices[arms], ages[arms], luck[arms], budget, max_age, may_idle, quotas)]


def knapsack(gains: Array, luck: Array, allowance: Budget) -> Array:
    """An action for each arm, from their `gains`, `[arms, actions]`. Ties go by `luck`."""
    assert allowance.costs is not None
    order, actions = np.argsort(-luck), np.empty(len(luck), np.int64)
    actions[order] = _upgrade(
        gains[order].astype(float), allowance.costs[order], allowance.group[order], allowance.limits * SLACK
    )
    return actions


def guarded_knapsack(gains: Array, luck: Array, allowance: Budget) -> Array:
    """`knapsack`, but a group whose best single action gains more than all of that starts from it instead.

    So a group gains at least half of the most that it could.
    """
    assert allowance.costs is not None
    actions, arms, group = knapsack(gains, luck, allowance), np.arange(len(gains)), allowance.group
    alone = np.where(allowance.costs <= allowance.limits[group, None] * SLACK, gains, 0)
    beats = alone.max(axis=1) > np.bincount(group, gains[arms, actions])[group] * SLACK
    if not beats.any():
        return actions
    ranked = np.flatnonzero(beats)[np.argsort(-alone.max(axis=1)[beats])]
    best, first = ranked[np.unique(group[ranked], return_index=True)[1]], gains.astype(float)
    first[best, alone[best].argmax(axis=1)] = np.finfo(float).max ** 0.5
    return knapsack(first, luck, allowance)


@compiled
def _upgrade(gains: Array, costs: Array, group: Array, left: Array) -> Array:
    """Greedily make the change of action that gains most for what it adds to the cost, of those that still fit."""
    actions = np.zeros(len(gains), np.int64)
    waiting = [(-np.inf, first, np.int64(0)) for first in range(len(gains))]
    while len(waiting):
        change = heapq.heappop(waiting)
        arm, own = change[1], costs[change[1]]
        if own[change[2]] - own[actions[arm]] <= left[group[arm]]:
            left[group[arm]] -= own[change[2]] - own[actions[arm]]
            actions[arm] = change[2]
        extra = own - own[actions[arm]]
        ratios = (gains[arm] - gains[arm, actions[arm]]) / np.maximum(extra, 1e-12) * (extra <= left[group[arm]])
        if ratios.max() > 0:
            heapq.heappush(waiting, (-ratios.max(), arm, ratios.argmax()))
    return actions


def choose(
    indices: Array,
    ages: Array,
    luck: Array,
    budget: int,
    max_age: int | Array | None = None,
    may_idle: bool = False,
    quotas: tuple[Array, Array] | None = None,
) -> Array:
    """The arms to contact, best first: by index, then by age, then by `luck`. The arrays are `[arms]`.

    Under `max_age`, arms go ahead of their turn just as far as the deadlines to come require. If `may_idle`,
    an arm with a negative index is contacted only for a deadline. `quotas` are each arm's group and each
    group's places, which it gets as far as the deadlines allow.
    """
    indices = indices.astype(np.float32)  # so that rounding error in equal indices does not settle a tie
    arms = np.arange(len(indices))
    if max_age is None and quotas is None:
        arms = np.flatnonzero(indices >= np.partition(indices, -budget)[-budget])
    ranking = arms[np.lexsort((luck[arms], ages[arms], indices[arms]))[::-1]]
    taken = np.zeros(len(ranking), bool) if max_age is None else _due((max_age - ages)[ranking], budget)
    wanted = ~taken & (indices[ranking] >= 0) if may_idle else ~taken
    if quotas is not None:
        group, places = quotas[0][ranking], quotas[1]
        wanted &= _turns(group, wanted) < (places - np.bincount(group[taken], minlength=len(places)))[group]
    taken[np.flatnonzero(wanted)[: budget - np.count_nonzero(taken)]] = True
    return ranking[taken]


def _turns(group: Array, counts: Array) -> Array:
    """For each arm, how many of those before it in its group `counts` marks."""
    order, turns = np.argsort(group, kind="stable"), np.empty(len(group), int)
    before = np.cumsum(counts[order]) - counts[order]
    turns[order] = before - before[np.searchsorted(group[order], group[order])]
    return turns


def _due(slack: Array, budget: int) -> Array:
    """Which of the ranked arms must go now, if each can wait `slack` more steps.

    Of the arms with slack at most h, the next h steps can take `budget · h`. The rest must go now, and the
    best ranked of them do. Arms that are already late go first, the latest foremost.
    """
    taken = np.zeros(len(slack), bool)
    taken[np.argsort(slack, kind="stable")[: min(budget, np.count_nonzero(slack < 0))]] = True
    waiting = np.cumsum(np.bincount(slack.clip(0, len(slack)).astype(int)))
    needed = np.maximum.accumulate((waiting - budget * np.arange(len(waiting))).clip(0, budget))
    for horizon in np.flatnonzero(np.diff(needed, prepend=0)):
        short = max(0, needed[horizon] - np.count_nonzero(taken))
        taken[np.flatnonzero(~taken & (slack <= horizon))[:short]] = True
    return taken
