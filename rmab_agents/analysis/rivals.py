"""Simple forecasts of a log's transitions, each from earlier periods, and the losses that a backtest compares."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from rmab_agents.analysis.chains import FittedChains, sightings_of
from rmab_agents.analysis.fitted import Fitted
from rmab_agents.analysis.stocks import FittedStocks
from rmab_agents.inference.filter.posterior import Posterior
from rmab_agents.inference.filter.scoring import log_chances
from rmab_agents.inference.fit.estimator import Estimator
from rmab_agents.inference.fit.scope import Scope
from rmab_agents.inference.model.population import Features
from rmab_agents.inference.model.sightings import Layout
from rmab_agents.inference.samplers.particles import one_thread
from rmab_agents.inference.stocks.law import deviance
from rmab_agents.reading.contact_log import ContactLog
from rmab_gym.checks import Array

_PRIOR_WEIGHTS = np.geomspace(0.25, 1024, 13)


class Contest(NamedTuple):
    """Each array is for the transitions from the split on."""

    losses: dict[str, Array]
    forecast: Array  # the model's expected worth
    history: Array  # the arm's own mean
    own_yield: Array  # the arm's own worth per period waited, times its wait


def contest(model: Fitted, later: Fitted, log: ContactLog, start: int) -> Contest:
    """`model` was fitted before `start`, and `later` is it with the rest of `log`."""
    moves, seen = log.transitions(), log.seen
    is_held_out, is_early = moves.period >= start, seen.period < start
    forecast = later.forecasts[later.log.transitions().period >= start]
    own_yield = _own_yield(moves.arm, model.worth(moves), moves.gap + 1, ~is_held_out)
    if isinstance(later, FittedChains):
        counts = np.bincount(seen.state[is_early], minlength=len(log.states)) + 0.5
        found, common, worth = np.eye(len(counts))[seen.state], counts / counts.sum(), later.rewards
        pooled, ours = _pooled_laws(log, later.layout, start), later.posterior.track.laws

        def loss(laws: Array, which: Array) -> Array:
            return -log_chances(laws, moves.state[which])
    else:
        assert isinstance(later, FittedStocks)
        found, common, worth = seen.amount[:, None], seen.amount[is_early].mean(keepdims=True), np.ones(1)
        rate, dispersion = (
            moves.amount[~is_held_out].sum() / (moves.gap[~is_held_out] + 1).sum(),
            later.stocks.dispersion,
        )
        pooled, ours = rate * (moves.gap[:, None] + 1), later.forecasts[:, None]

        def loss(laws: Array, which: Array) -> Array:
            return deviance(moves.amount[which], laws[:, 0]) / (2 * dispersion)

    history = _own_means(seen.arm, found, common, lambda means: loss(means[~is_held_out], ~is_held_out).sum())
    laws = {
        "model": ours[later.log.transitions().period >= start],
        "pooled": pooled[is_held_out],
        "history": history[is_held_out],
        "frequency": np.tile(common, (len(forecast), 1)),
    }
    losses = {name: loss(law, is_held_out) for name, law in laws.items()}
    return Contest(losses, forecast, laws["history"] @ worth, own_yield[is_held_out])


def _pooled_laws(log: ContactLog, layout: Layout, start: int) -> Array:
    """`[transitions, states]` under the one chain that best fits all the arms before `start`."""
    sightings, features = sightings_of(log, layout), Features.none(len(log.arms))
    estimator = Estimator(layout, features, Scope(identical=True, changes=False))
    with one_thread():
        estimator.fit(sightings.take(sightings.period < start))
    return Posterior.shared(estimator.population(), features, sightings).track.laws


def _own_means(arm: Array, found: Array, common: Array, loss: Callable[[Array], float]) -> Array:
    """For each sighting but an arm's first, the mean of what it had `found`, drawn to `common` as `loss` prefers."""
    sums = _so_far(arm, np.column_stack([np.ones(len(arm)), found]))
    count, totals = np.split(sums[sums[:, 0] > 0], [1], axis=1)
    return min(((totals + weight * common) / (count + weight) for weight in _PRIOR_WEIGHTS), key=loss)


def _own_yield(arm: Array, worth: Array, wait: Array, is_fitted: Array) -> Array:
    """Each arm starts with one usual visit."""
    paid, waited = _so_far(arm, np.column_stack([worth, wait])).T
    return wait * (paid + worth[is_fitted].mean()) / (waited + wait[is_fitted].mean())


def _so_far(arm: Array, values: Array) -> Array:
    """The sums of each arm's earlier rows."""
    return (pd.DataFrame(values).groupby(arm).cumsum().to_numpy() - values).round(9)
