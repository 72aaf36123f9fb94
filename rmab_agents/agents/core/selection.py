"""From one step's indices to the arms to contact."""

import numpy as np

from rmab_gym import checks
from rmab_gym.checks import Array


def check_max_age(max_age: int | None, n_arms: int, budget: int) -> int | None:
    if max_age is None:
        return None
    least = -(-n_arms // budget) - 1
    if checks.whole_number("max_age", max_age, 0) < least:
        raise ValueError(
            f"a max_age of {max_age} cannot be kept with {n_arms} arms and a budget of {budget}; raise it to at"
            f" least {least}, or the budget to at least {-(-n_arms // (max_age + 1))}"
        )
    return int(max_age)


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
