"""Simple forecasts of a log's transitions, each from earlier periods, and the losses that a backtest compares."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from rmab_agents.families.base import Family
from rmab_agents.reading.contact_log import ContactLog
from rmab_gym.checks import Array

_PRIOR_WEIGHTS = np.geomspace(0.25, 1024, 13)


class Contest(NamedTuple):
    """Each array is for the transitions from the split on."""

    losses: dict[str, Array]
    forecast: Array  # the model's expected worth
    history: Array  # the arm's own mean
    own_yield: Array  # the arm's own worth per period waited, times its wait


def contest(later: Family, log: ContactLog, start: int) -> Contest:
    """Score the forecasts of `log` from `start` on. `later` was fitted before then, and holds the other rows too."""
    moves, seen = log.transitions(), log.seen
    is_held_out = moves.period >= start
    forecast = later.forecasts[later.log.transitions().period >= start]
    own_yield = _own_yield(moves.arm, later.worth(moves), moves.gap + 1, ~is_held_out)
    found, common, worth, pooled, ours, loss = later.scoring(log, start)
    history = _own_means(seen.arm, found, common, lambda means: loss(means[~is_held_out], ~is_held_out).sum())
    laws = {
        "model": ours[later.log.transitions().period >= start],
        "pooled": pooled[is_held_out],
        "history": history[is_held_out],
        "frequency": np.tile(common, (len(forecast), 1)),
    }
    losses = {name: loss(law, is_held_out) for name, law in laws.items()}
    return Contest(losses, forecast, laws["history"] @ worth, own_yield[is_held_out])


def _own_means(arm: Array, found: Array, common: Array, loss: Callable[[Array], float]) -> Array:
    """Average what an arm had `found` before each sighting but its first, drawn to `common` as `loss` prefers."""
    sums = _so_far(arm, np.column_stack([np.ones(len(arm)), found]))
    count, totals = np.split(sums[sums[:, 0] > 0], [1], axis=1)
    return min(((totals + weight * common) / (count + weight) for weight in _PRIOR_WEIGHTS), key=loss)


def _own_yield(arm: Array, worth: Array, wait: Array, is_fitted: Array) -> Array:
    """Each arm starts with one usual visit."""
    paid, waited = _so_far(arm, np.column_stack([worth, wait])).T
    return wait * (paid + worth[is_fitted].mean()) / (waited + wait[is_fitted].mean())


def _so_far(arm: Array, values: Array) -> Array:
    """Add up each arm's earlier rows."""
    return (pd.DataFrame(values).groupby(arm).cumsum().to_numpy() - values).round(9)
