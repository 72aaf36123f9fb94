"""Whether another kind of contact than the one that was fitted would forecast the sightings clearly better."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rmab_agents.inference.filter.scoring import error_of_sum, log_chances
from rmab_agents.inference.fit.estimator import Estimator
from rmab_agents.inference.model.sightings import Layout, Sightings
from rmab_gym.checks import Array
from rmab_gym.problem import CONTACTS

_LEAST_COMPARED, _MOST_COMPARED = 30, 8000  # sightings
_CLEAR = 3.0  # standard errors
# Another kind of contact is named if it wins this much log-likelihood for each sighting.
_WORTH_SWITCHING = 0.005


class BetterContact(NamedTuple):
    """A kind of contact, and how far its log loss is below that of the kind that was fitted."""

    contact: str
    gain: float


def is_worth_comparing(laws: Array, last_state: Array, gap: Array, state: Array) -> bool:
    """Say whether the errors of the forecasts `laws` depend on the last state and the gap enough to try other fits.

    Another kind of contact could use only those two. This is a score test, so it needs no fit. Its few cells catch
    only a part of what a fit would win, so the bar is low.
    """
    band = np.searchsorted(np.unique(np.quantile(gap, [0.1, 0.3, 0.6])), gap)
    cell = np.unique(last_state * 4 + band, return_inverse=True)[1]
    gain = 0.0
    for level in range(1, laws.shape[1]):
        chance = laws[:, level:].sum(axis=1)
        errors, variances = np.bincount(cell, (state >= level) - chance), np.bincount(cell, chance * (1 - chance))
        gain += (errors**2 / (variances + 1) - 1).sum() / 2
    return bool(gain / len(state) > _WORTH_SWITCHING / 5)


def better_contact(sightings_under: Callable[[Layout], Sightings], fitted: Estimator) -> BetterContact | None:
    """Fit each kind of contact in the same quick way, and return one that forecasts clearly better, if any does."""
    layouts, chosen = {contact: Layout(fitted.layout.n_states, contact) for contact in CONTACTS}, fitted.layout.contact
    seen = {contact: sightings_under(layout).thinned(_MOST_COMPARED) for contact, layout in layouts.items()}
    if len(arm := seen[chosen].arm) < _LEAST_COMPARED:
        return None
    fits = {contact: _quick_scores(seen[contact], layout, fitted) for contact, layout in layouts.items()}

    # Of two that do about as well, the simpler is named.
    best = max(fits, key=lambda contact: fits[contact].mean() - _WORTH_SWITCHING / 2 * (contact == "learned"))
    gain = _clear_gain(fits[best] - fits[chosen], arm)
    if gain and chosen == "restart":
        # The others read each arm's first sighting. In a short log of unlike arms, they would win by that alone.
        whole = seen[chosen].plus(*_first_sightings(seen["none"], layouts[chosen]))
        scores = _quick_scores(whole, layouts[chosen], fitted)[whole.ranks()[0] > 0]
        gain = min(gain, _clear_gain(fits[best] - scores, arm, n_errors=1.0))
    return BetterContact(best, gain) if gain else None


def _quick_scores(sightings: Sightings, layout: Layout, fitted: Estimator) -> Array:
    """The log-probability of each sighting given the earlier ones, less Akaike's allowance for fitting."""
    n_sightings, cycles = len(sightings.arm), fitted.calendar.cycles
    scope = replace(fitted.scope, n_particles=32, most_sightings=n_sightings, cycles=cycles, searches=False)
    estimator = Estimator(layout, fitted.features, scope)
    sample = estimator.sample(sightings)
    estimator.fit_sample(sample, iterations=20, quick=True)
    logs = log_chances(estimator.posterior(sample).track.laws, sightings.state)
    return logs - layout.n_rows * (layout.n_states - 1) / n_sightings


def _clear_gain(gains: Array, arm: Array, n_errors: float = _CLEAR) -> float:
    """The mean of `gains`, or 0 if it is small or could be chance."""
    error = error_of_sum(gains - gains.mean(), arm) / len(gains)
    return float(gains.mean()) if gains.mean() > max(_WORTH_SWITCHING, n_errors * error) else 0.0


def _first_sightings(looks: Sightings, restart: Layout) -> tuple[Array, Array]:
    """The records and periods of the sightings from which each arm's `looks` begin, as if after the usual wait."""
    arm, state, gap, _, period = looks.take(looks.ranks()[0] == 0)
    usual_gap = np.full(len(arm), int(np.median(looks.gap)))
    return restart.records(arm, state, usual_gap, state), period - gap - 1
