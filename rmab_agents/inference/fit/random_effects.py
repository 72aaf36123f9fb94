"""Which random effects are worth tracking, and how large and lasting each is, judged by their forecasts."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from rmab_agents.inference.filter.posterior import Posterior, Tracker
from rmab_agents.inference.filter.scoring import less_group_means, log_chances
from rmab_agents.inference.model.calendar import CONSTANT
from rmab_agents.inference.model.population import AVERAGED, EACH_ARM, EVERYONE, RandomEffect
from rmab_gym.checks import Array

# The log-likelihood that a random effect must win to be tracked at all.
_WORTH = 3.0
_MOST_LABELS, _LEAST_AGREEMENT, _N_STRETCHES = 3, 3.0, 8
# An epidemic takes all arms from next to no cases to many, and needs a spread near 2.
_FIRST_SPREAD, _MOST_SPREAD = 0.15, 2.3
_MOST_MOVES, _LEAST_GAIN = 6, 0.3

_Shape = tuple[float, float]  # a spread and a memory
_Candidate = tuple[int, tuple[int, ...], list[float]]


def choose_random_effects(posterior: Posterior, each_arm: bool, restarts: bool) -> tuple[RandomEffect, ...]:
    """One round of a pattern search, from the posterior's own random effects.

    Arms that a contact `restarts` fill all through a gap, so they are offered an effect that is averaged over it too.
    """
    sightings, tracker = posterior.sightings, Tracker(posterior)
    span = float(np.ptp(sightings.period)) + 1

    @cache
    def fit_of(effects: tuple[RandomEffect, ...]) -> float:
        return float(log_chances(tracker.run(effects).laws, sightings.state).sum())

    def gain(others: tuple[RandomEffect, ...], sharers: int, columns: tuple[int, ...], shape: _Shape) -> float:
        return fit_of((*others, *(RandomEffect(sharers, column, *shape) for column in columns))) - fit_of(others)

    candidates = _candidates(posterior, [*_telling_labels(posterior, tracker), *[EACH_ARM] * each_arm], span, restarts)
    offered = {(sharers, column) for sharers, columns, _ in candidates for column in columns}
    chosen = tuple(effect for effect in posterior.population.random_effects if effect[:2] in offered)
    for sharers, columns, memories in candidates:
        mine = [effect for effect in chosen if effect.sharers == sharers and effect.column in columns]
        chosen = tuple(effect for effect in chosen if effect not in mine)
        gain_of = partial(gain, chosen, sharers, columns)
        starts = [(mine[0].spread, mine[0].memory)] if mine else [(_FIRST_SPREAD, memory) for memory in memories]
        best = _improved(max(starts, key=gain_of), gain_of, span)
        if gain_of(best) > _WORTH:
            chosen += tuple(RandomEffect(sharers, column, *best) for column in columns)
    return chosen


def _improved(best: _Shape, gain_of: Callable[[_Shape], float], span: float) -> _Shape:
    for _ in range(_MOST_MOVES):
        spread, memory = best
        near = [(spread / 1.5, memory)]
        if gain_of(best) > 0:
            near = [(min(1.5 * spread, _MOST_SPREAD), memory), *near]
            near += [(spread, min(3 * memory, 10 * span)), (spread, max(memory / 3, 0.5))]
        elif spread < _FIRST_SPREAD / 2:
            break
        better = next((shape for shape in near if gain_of(shape) > gain_of(best) + _LEAST_GAIN), None)
        if better is None:
            break
        best = better
    return best


def _telling_labels(posterior: Posterior, tracker: Tracker) -> list[int]:
    """The few features whose labels best mark out arms that surprise alike: in a period, a stretch or over all."""
    (arm, _, _, state, period), labels = posterior.sightings, posterior.features.labels
    if not labels.size:
        return []
    laws, when = tracker.run(()).laws, np.unique(period, return_inverse=True)[1]
    surprise = less_group_means(state - laws @ np.arange(laws.shape[1], dtype=float), when)

    def agreement(group: Array, values: Array) -> float:
        """The sum of the products of pairs in one group, in standard deviations of what chance would give."""
        group = np.unique(group, return_inverse=True)[1]
        total, squares, fourths = (np.bincount(group, values**power) for power in (1, 2, 4))
        return float((total**2 - squares).sum() / np.sqrt(2 * max((squares**2 - fourths).sum(), 1e-9)))

    scores = np.full(labels.shape[1], -np.inf)
    for stretch in (when, when * _N_STRETCHES // (when.max() + 1), 0 * when):
        cells, cell = np.unique(stretch * len(labels) + arm, return_inverse=True)
        (during, whose), totals = np.divmod(cells, len(labels)), np.bincount(cell, surprise)
        scores = np.maximum(scores, [agreement(own[whose] * len(when) + during, totals) for own in labels.T])
    return [label for label in np.argsort(-scores)[:_MOST_LABELS].tolist() if scores[label] > _LEAST_AGREEMENT]


def _candidates(posterior: Posterior, groups: list[int], span: float, restarts: bool) -> list[_Candidate]:
    """Who may share a random effect, on which of the calendar's columns, and the memories to try first."""
    population, calendar = posterior.population, posterior.population.calendar
    short, long = 3 * (float(np.median(posterior.sightings.gap)) + 1), 3 * span

    def size(columns: tuple[int, ...]) -> float:
        return float(np.square(population.coefficients[:, columns]).sum())

    plain = (CONSTANT,)
    found: list[_Candidate] = [(EVERYONE, plain, [short])]
    found += [(EVERYONE, (AVERAGED,), [short])] * restarts
    for sharers in groups:
        for cycle in calendar.cycles:
            over_gap = size(calendar.pair(cycle, 1, True)) > size(calendar.pair(cycle, 1, False))
            pairs = [calendar.pair(cycle, harmonic, over_gap) for harmonic in ((1,) if sharers == EACH_ARM else (1, 2))]
            found += [(sharers, pair, [long]) for pair in pairs if pair]
        found.append((sharers, plain, [short, 10 * short]))
    return found
