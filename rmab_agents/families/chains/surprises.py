"""Whether the rows that came after a fit have outgrown it, and what a plan can do about that without fitting again."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rmab_agents.families.chains.fitted import FittedChains
from rmab_agents.families.features import feature_table
from rmab_agents.inference.filter.posterior import Posterior
from rmab_agents.inference.fit.random_effects import choose_random_effects
from rmab_agents.inference.model.population import Population
from rmab_agents.notes import Note, warning
from rmab_gym.checks import Array

# A change must be this many standard errors, since many periods are tried as its start; and this many standard
# deviations of one sighting, since in a long log even a slight one is clear.
_CLEAR, _SLIGHT = 4.5, 0.1
_MOST_STARTS, _MOST_SIGHTINGS, _N_SEARCHES = 200, 30_000, 2
# An interval says little once an arm's weight rests on fewer particles than this.
_LEAST_PARTICLES = 3


class _Change(NamedTuple):
    evidence: float  # the squared standard errors, less an allowance for the groups and states that were tried
    start: int
    has_risen: bool
    example: int  # an arm of the group


def caught_up(family: FittedChains, notes: list[Note]) -> Population:
    """Return the prior, with its random effects chosen again if the sightings since the fit show a shared change."""
    if family.is_summarised and len(family.gaps):
        notes += _overtaxed_arms(family)
    can_follow = family.pooling == "partial" and family.prior.hazard > 0
    if (change := _shared_change(family)) is not None:
        notes.append(change.adding(follows=can_follow, lags=not can_follow))
    if change is None or not can_follow:
        return family.prior
    sample = replace(family.posterior, sightings=family.posterior.sightings.thinned(_MOST_SIGHTINGS))
    for _ in range(_N_SEARCHES):
        effects = choose_random_effects(sample, each_arm=True, restarts=family.contact == "restart")
        sample = replace(sample, population=replace(sample.population, random_effects=effects))
    return sample.population


def _shared_change(family: FittedChains) -> Note | None:
    """Look for a change in all the arms, or failing that, in those that share a label."""
    posterior, fitted_to = family.posterior, family.fitted_to
    if not (posterior.sightings.period > fitted_to).any():
        return None
    errors = _Errors(posterior, fitted_to)
    change, name, label = errors.clearest(np.zeros(family.n_arms, np.int64), n_groupings=1), "", ""
    if change.evidence < _CLEAR**2 and (names := list(family.encoding.labels)):
        by_name = zip(names, posterior.features.labels.T, strict=True)
        change, name = max((errors.clearest(labels, len(names)), name) for name, labels in by_name)
        value = feature_table(family.log, family.encoding)[name].iloc[change.example]
        label = repr(value) if isinstance(value, str) else f"{value:g}"
    if change.evidence < _CLEAR**2:
        return None
    direction = "higher" if change.has_risen else "lower"
    since = family.clock.label(change.start)
    return warning("states_have_shifted", since=since, direction=direction, feature=name, label=label)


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
        """Find the clearest change in any group of arms that `labels` number from 0, one of `n_groupings` tried."""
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


def _overtaxed_arms(family: FittedChains) -> list[Note]:
    """Arms with particles of their own have too few to take in many more sightings."""
    n_particles = 1 / np.square(family.posterior.track.beliefs.weights).sum(axis=1)
    names = [arm for arm, is_short in zip(family.arms, n_particles < _LEAST_PARTICLES, strict=True) if is_short]
    return [warning("arms_overtaxed", n=len(names), arms=names)] if names else []
