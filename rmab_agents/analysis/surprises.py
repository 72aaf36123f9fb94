"""Whether the rows that came after a fit have outgrown it, and what a plan can do about that without fitting again."""

from dataclasses import replace

import numpy as np

from rmab_agents.analysis.fitted import FittedArms
from rmab_agents.inference.levels import choose_levels
from rmab_agents.inference.posterior import Posterior
from rmab_agents.reading.table import WARNING, some

# A change must be this many standard errors, since every period is tried as its start; and this many standard
# deviations of one sighting, since in a long log even a slight one is clear.
_CLEAR, _SLIGHT = 4.5, 0.1
_MOST_SIGHTINGS, _N_SEARCHES = 30_000, 2
# An interval says little once an arm's weight rests on fewer draws than this.
_LEAST_DRAWS = 3


def caught_up(model: FittedArms, fitted_to: int, notes: list[str]) -> FittedArms:
    """`model`, with its levels chosen again if the sightings after the period `fitted_to` show a shared change."""
    if model.is_summarised:
        notes += _overtaxed_arms(model)
    change = _shared_change(model.posterior, fitted_to) if model.last_period > fitted_to else None
    if change is None:
        return model
    start, has_risen = change
    can_follow = model.pooling == "partial" and model.prior.hazard > 0
    outcome = "allows for that roughly" if can_follow else "may be far off"
    notes.append(
        f"{WARNING}since about {model.clock.label(start)}, visits have found {'higher' if has_risen else 'lower'}"
        f" states than the model expected. This plan {outcome}; fit again on the whole log."
    )
    if not can_follow:
        return model
    sample = replace(model.posterior, sightings=model.posterior.sightings.thinned(_MOST_SIGHTINGS))
    for _ in range(_N_SEARCHES):
        sample = replace(sample, population=replace(sample.population, levels=choose_levels(sample, each_arm=True)))
    return replace(model, prior=sample.population)


def _shared_change(posterior: Posterior, fitted_to: int) -> tuple[int, bool] | None:
    """The period after `fitted_to` from which the forecasts are most clearly off, and whether they were too low."""
    laws, (*_, state, period) = posterior.track.laws, posterior.sightings
    states = np.arange(laws.shape[1])
    errors, variances = state - laws @ states, laws @ states**2 - (laws @ states) ** 2
    periods, when = np.unique(period, return_inverse=True)
    by_period = np.stack([np.bincount(when, part) for part in (errors, errors**2, variances, np.ones(len(when)))])
    earlier, later = by_period[:, periods <= fitted_to], by_period[:, periods > fitted_to]
    if not later.size:
        return None
    # Arms may have good and bad periods together, which makes each period's sightings count for fewer.
    inflation = max(1, np.square(earlier[0]).sum() / (earlier[2].sum() + 1e-9))
    total, squares, variance, count = later[:, ::-1].cumsum(axis=1)[:, ::-1]
    scatter = np.sqrt(np.maximum(squares, variance) + 1e-9)
    clarity = abs(total) / scatter / np.sqrt(inflation) * (abs(total) > _SLIGHT * scatter * np.sqrt(count))
    start = clarity.argmax()
    return (int(periods[periods > fitted_to][start]), bool(total[start] > 0)) if clarity[start] > _CLEAR else None


def _overtaxed_arms(model: FittedArms) -> list[str]:
    """Arms with particles of their own have too few to take in many more sightings."""
    n_draws = 1 / np.square(model.posterior.track.weights).sum(axis=1)
    names = [arm for arm, is_short in zip(model.arms, n_draws < _LEAST_DRAWS, strict=True) if is_short]
    if not names:
        return []
    return [
        f"{WARNING}{len(names):,} arm(s) have more new visits than this model can take in, so their ranges are too"
        f" narrow: {some(names)}. Fit again on the whole log."
    ]
