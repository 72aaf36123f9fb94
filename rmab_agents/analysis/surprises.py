"""Whether the rows that came after a fit have outgrown it, and what a plan can do about that without fitting again."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rmab_agents.analysis.chains import FittedChains
from rmab_agents.analysis.fitted import Fitted, feature_table
from rmab_agents.analysis.stocks import FittedStocks
from rmab_agents.inference.filter.posterior import Posterior
from rmab_agents.inference.fit.random_effects import choose_random_effects
from rmab_agents.reading.table import WARNING, some
from rmab_gym.checks import Array

# A change must be this many standard errors, since many periods are tried as its start; and this many standard
# deviations of one sighting, since in a long log even a slight one is clear.
_CLEAR, _SLIGHT = 4.5, 0.1
# A total is missed by this many standard errors, and by this share.
_FAR, _MISSED = 3.0, 0.2
_MOST_STARTS, _MOST_SIGHTINGS, _N_SEARCHES = 200, 30_000, 2
# An interval says little once an arm's weight rests on fewer particles than this.
_LEAST_PARTICLES = 3


class _Change(NamedTuple):
    evidence: float  # the squared standard errors, less an allowance for the groups and states that were tried
    start: int
    has_risen: bool
    example: int  # an arm of the group


def caught_up(model: Fitted, notes: list[str]) -> Fitted:
    """`model`, with its random effects chosen again if the sightings after the fit show a shared change."""
    if isinstance(model, FittedStocks):
        notes += _missed_totals(model)
    if not isinstance(model, FittedChains):
        return model
    fitted_to = model.fitted_to
    if model.is_summarised and len(model.gaps):
        notes += _overtaxed_arms(model)
    change = _change_in_words(model, fitted_to)
    if change is None:
        return model
    can_follow = model.pooling == "partial" and model.prior.hazard > 0
    outcome = "allows for it only roughly" if can_follow else "may be far off"
    notes.append(
        f"{WARNING}{change} than the model expected, so things have changed or the fit saw too little."
        f" This plan {outcome}; fit again on the whole log."
    )
    if not can_follow:
        return model
    sample = replace(model.posterior, sightings=model.posterior.sightings.thinned(_MOST_SIGHTINGS))
    for _ in range(_N_SEARCHES):
        effects = choose_random_effects(sample, each_arm=True, restarts=model.contact == "restart")
        sample = replace(sample, population=replace(sample.population, random_effects=effects))
    return replace(model, prior=sample.population)


def _change_in_words(model: FittedChains, fitted_to: int) -> str | None:
    """Of all the arms, or failing that, of those that share a label."""
    posterior = model.posterior
    if not (posterior.sightings.period > fitted_to).any():
        return None
    errors = _Errors(posterior, fitted_to)
    change, whom = errors.clearest(np.zeros(model.n_arms, np.int64), n_groupings=1), ""
    if change.evidence < _CLEAR**2 and (names := list(model.encoding.labels)):
        by_name = zip(names, posterior.features.labels.T, strict=True)
        change, name = max((errors.clearest(labels, len(names)), name) for name, labels in by_name)
        label = feature_table(model.log, model.encoding)[name].iloc[change.example]
        whom = (
            f" to arms whose {name} is {label!r}" if isinstance(label, str) else f" to arms whose {name} is {label:g}"
        )
    if change.evidence < _CLEAR**2:
        return None
    direction = "higher" if change.has_risen else "lower"
    return f"since about {model.clock.label(change.start)}, visits{whom} have found {direction} states"


class _Errors:
    """The errors in the forecasts of finding each state or a higher one, on both sides of a fit's end."""

    def __init__(self, posterior: Posterior, fitted_to: int) -> None:
        arm, _, _, state, period = posterior.sightings
        order = np.argsort(period, kind="stable")
        earlier, later = (
            order[side][-_MOST_SIGHTINGS:] for side in (period[order] <= fitted_to, period[order] > fitted_to)
        )
        rows, self._is_later = np.concatenate([earlier, later]), np.repeat([False, True], [len(earlier), len(later)])
        chances = 1 - posterior.track.laws[rows].cumsum(axis=1)[:, :-1].T
        self._errors = (state[rows] > np.arange(len(chances))[:, None]) - chances
        self._variances, self._arm, self._period = chances * (1 - chances), arm[rows], period[rows]
        periods = np.unique(period[later])
        self._starts = periods[:: 1 + len(periods) // _MOST_STARTS]

    def clearest(self, labels: Array, n_groupings: int) -> _Change:
        """Among the groups that `labels`, `[arms]`, number from 0. It is one of `n_groupings` that are tried."""
        group = labels[self._arm]
        earlier, later = (group >= 0) & ~self._is_later, (group >= 0) & self._is_later
        if not later.any():
            return _Change(0.0, 0, False, 0)
        groups, member = np.unique(group[later], return_inverse=True)
        cell = member * len(self._starts) + np.searchsorted(self._starts, self._period[later], side="right") - 1
        occasion = np.unique(self._period[earlier] * len(labels) + group[earlier], return_inverse=True)[1]

        def from_each_start(values: Array) -> Array:
            sums = np.bincount(cell, values, len(groups) * len(self._starts)).reshape(len(groups), -1)
            return sums[:, ::-1].cumsum(axis=1)[:, ::-1]

        count, found = from_each_start(np.ones(len(cell))), []
        allowance = 2 * np.log(n_groupings * len(groups) * len(self._errors))
        for errors, variances in zip(self._errors, self._variances, strict=True):
            # A group may have good and bad periods, which makes each period's sightings count for fewer.
            inflation = np.square(np.bincount(occasion, errors[earlier])).sum() / (variances[earlier].sum() + 1)
            total = from_each_start(errors[later])
            scatter = np.maximum(from_each_start(errors[later] ** 2), from_each_start(variances[later])) + 1e-9
            evidence = total**2 / scatter / max(1, inflation) * (total**2 > _SLIGHT**2 * scatter * count)
            best = np.unravel_index(evidence.argmax(), evidence.shape)
            start, example = int(self._starts[best[1]]), int(np.argmax(labels == groups[best[0]]))
            found.append(_Change(evidence[best] - allowance, start, bool(total[best] > 0), example))
        return max(found)


def _missed_totals(model: FittedStocks) -> list[str]:
    """A warning, if the collections since the fit are far from their forecasts in all."""
    moves = model.log.transitions()
    is_later = moves.period > model.fitted_to
    found, expected = moves.amount[is_later], model.forecasts[is_later]
    by_period = np.bincount(moves.period[is_later] - model.fitted_to, found - expected)
    error = np.sqrt(max(by_period @ by_period, model.stocks.dispersion * (expected**1.5).sum()))
    if abs(by_period.sum()) <= max(_FAR * error, _MISSED * expected.sum()):
        return []
    return [
        f"{WARNING}since the fit, contacts collected {model.words.amount(found.sum())} where the model expected"
        f" {model.words.amount(expected.sum())}, so things have changed. Fit again on the whole log."
    ]


def _overtaxed_arms(model: FittedChains) -> list[str]:
    """Arms with particles of their own have too few to take in many more sightings."""
    n_particles = 1 / np.square(model.posterior.track.beliefs.weights).sum(axis=1)
    names = [arm for arm, is_short in zip(model.arms, n_particles < _LEAST_PARTICLES, strict=True) if is_short]
    if not names:
        return []
    return [
        f"{WARNING}{len(names):,} arm(s) have more new visits than this model can take in, so their ranges are too"
        f" narrow: {some(names)}. Fit again on the whole log."
    ]
