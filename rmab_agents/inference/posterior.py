"""What is believed of every arm, given the population and the sightings. No Torch is needed here."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.special

from rmab_agents.inference import filtering, fused
from rmab_agents.inference.calendar import Calendar
from rmab_agents.inference.counts import Counts, Sightings
from rmab_agents.inference.population import (
    AVERAGED,
    EACH_ARM,
    EVERYONE,
    SPACING,
    Features,
    Level,
    Population,
    knots_around,
)
from rmab_gym.checks import Array

# Longer gaps are rounded to this many binary digits when weights are updated, an error of at most 3%.
_GAP_DIGITS = 5
# The sum of the levels is kept within this many of its standard deviations, and within this shift.
_LEVEL_REACH, _MOST_LEVEL = 3.0, 6.0
# A table that must grow is made for levels this many times as large, since a search will try those next.
_ROOM = 2.0
# For `lasting_shifts`: the ends of the waits to average, in gaps from now; and the periods that a level must last.
_WAITS_END, _LASTING = np.linspace(-0.5, 1.5, 7), 50
# A sampler works out every particle at every knot, so it gets few.
_MOST_SAMPLER_KNOTS = 5


class Track(NamedTuple):
    """What a pass through the sightings leaves."""

    weights: Array  # `[arms, draws]`, as of each arm's last sighting
    laws: Array  # `[sightings, states]`, each forecast from the periods before its own
    level: Array  # `[sightings]`, the part of the shift that the levels gave
    revised: Array  # `[sightings]`, the same once the sighting's own period has been seen
    information: Array  # `[sightings]`, Fisher's about the shift
    levels: Array  # `[3, levels]`: each one's mean and variance, and the period that they are for


@dataclass(frozen=True, eq=False)
class Posterior:
    """A function of its fields alone, so the same sightings always give the same beliefs.

    Attributes:
        sets: `[arms]`, the population's set of draws for each arm.
    """

    population: Population
    features: Features
    sightings: Sightings
    sets: Array

    @classmethod
    def shared(cls, population: Population, features: Features, sightings: Sightings) -> "Posterior":
        return cls(population, features, sightings, np.zeros(len(features.columns), np.int64))

    @cached_property
    def track(self) -> Track:
        return Tracker(self, with_slopes=False).run(self.population.levels)

    def weights(self, period: int) -> Array:
        """`[arms, draws]` in `period`, which must not be before any sighting."""
        waited = np.zeros(len(self.sets))
        waited[self.sightings.arm] = np.maximum(period - self.sightings.period, 1)
        keep = (1 - self.population.hazard) ** waited[:, None]
        return keep * self.track.weights + (1 - keep) * self.population.priors(self.features)[:, 1]

    def shifts(self, period: int, gap: Array | None = None) -> tuple[Array, Array]:
        """Each arm's shift if it is seen in `period` after `gap`, and the standard deviation of that shift.

        With no `gap`, the cycles are left out.
        """
        population, n_arms = self.population, len(self.sets)
        if gap is None:
            gap = np.zeros(n_arms)
            population = replace(population, calendar=replace(population.calendar, cycles_end=period - 1))
        level, doubt = self._level_shifts(population.calendar, period, gap, ahead=0)
        return population.shifts(self.features, np.arange(n_arms), np.full(n_arms, period), gap) + level, doubt

    def lasting_shifts(self, period: int, gap: Array) -> Array:
        """The part of each arm's shift that will hold both through its present wait, of `gap`, and through the next.

        A plan weighs the two against each other, so a cycle or a level that passes in that time would only mislead it.
        """
        population, arms = self.population, np.arange(len(self.sets))
        around = [population.shifts(self.features, arms, np.round(period + end * gap), gap) for end in _WAITS_END]
        return np.mean(around, axis=0) + self._level_shifts(population.calendar, period, gap, _LASTING)[0]

    def _level_shifts(self, calendar: Calendar, period: int, gap: Array, ahead: int) -> tuple[Array, Array]:
        """The mean and standard deviation of what the levels add, as they are expected to be `ahead` periods later."""
        if not (self.population.levels and self.track.levels.size):
            return np.zeros(len(gap)), np.zeros(len(gap))
        levels = _levels(self.population.levels, calendar, self.features, np.full(len(gap), period), gap)
        mean, variance, changed = self.track.levels[:, levels.slots]
        kept = np.exp(-levels.rates * (period + ahead - changed)) * (levels.slots >= 0)
        total = (levels.values * kept * mean).sum(axis=1).clip(-levels.limit, levels.limit)
        doubt = (levels.values**2 * (kept**2 * variance + (1 - kept**2) * levels.variances)).sum(axis=1)
        return total, np.sqrt(doubt)

    def mean_chains(self, weights: Array, shifts: Array) -> Array:
        """`[arms, rows, states]`: the mean of each arm's draws under `weights`, `[arms, draws]`, at its shift."""
        draws = self.population.draws
        if len(draws) == 1 and not shifts.any():
            return np.tensordot(weights, draws[0], 1)
        return np.concatenate(
            [
                np.einsum(
                    "ad,adrs->ars", weights[arms], self.population.shifted(draws[self.sets[arms]], shifts[arms, None])
                )
                for arms in np.array_split(np.arange(len(weights)), 1 + len(weights) * draws[0].size // (1 << 20))
            ]
        )

    def counts(self, faded: bool = True) -> Counts:
        """The sightings as counts, for a sampler that moves particles of the unshifted chain.

        Each is shared between the knots around its shift. That has the revised levels, since their forecast lags, and
        would credit an arm with a rise that all the others showed too. If `faded`, a sighting counts by the chance
        that its arm has not been drawn anew since.
        """
        population, sightings = self.population, self.sightings
        shifts = population.shifts(self.features, sightings.arm, sightings.period, sightings.gap)
        shifts = shifts + self.track.revised if population.levels else shifts
        knots = knots_around(shifts) if shifts.any() else np.zeros(1)
        position, weights = (shifts - knots[0]) / SPACING, np.ones(len(shifts))
        if faded and 0 < population.hazard < 1 and len(shifts):
            distinct, keys = Counts.indexed(len(population.draws), rounded(sightings, self.sets))
            firsts = np.searchsorted(sightings.arm, np.arange(len(self.sets) + 1))
            keep, priors = (1 - population.hazard) ** waits(sightings), population.priors(self.features)
            table = _table(population, distinct, knots)
            weights = filtering.relevance(table, keys, firsts, keep, position, priors).round(12)
        if not shifts.any():
            return Counts.of(len(self.sets), sightings.records, weights)
        knots = np.linspace(shifts.min(), shifts.max() + 1e-9, min(_MOST_SAMPLER_KNOTS, 2 + int(np.ptp(shifts))))
        below, share = np.divmod(np.interp(shifts, knots, np.arange(len(knots))), 1)
        both = np.concatenate([below, below + 1]).astype(int).clip(0, len(knots) - 1)
        weights = np.concatenate([weights * (1 - share), weights * share])
        return Counts.of(len(self.sets), np.tile(sightings.records, (2, 1)), weights, both, population.tilts(knots))


class Tracker:
    """A posterior's table of laws, kept so that its sightings can be run through under several sets of levels."""

    def __init__(self, posterior: Posterior, with_slopes: bool = True) -> None:
        population, sightings = posterior.population, posterior.sightings
        self._posterior, self._with_slopes, n_states = posterior, with_slopes, population.draws.shape[-1]
        self._shifts = population.shifts(posterior.features, sightings.arm, sightings.period, sightings.gap)
        starts, self._keys = Counts.indexed(len(population.draws), rounded(sightings, posterior.sets) * [1, 1, 1, 0])
        outcomes = starts.records.repeat(n_states, axis=0)
        outcomes[:, 3] = np.arange(len(outcomes)) % n_states
        self._outcomes = Counts.of(starts.n_arms, outcomes)
        self._starts, self._priors = np.ascontiguousarray(population.priors(posterior.features).swapaxes(0, 1))
        self._keep = (1 - population.hazard) ** waits(sightings)
        self._tabulate(_limit(population.levels))

    def run(self, levels: tuple[Level, ...]) -> Track:
        arm, _, gap, state, period = self._posterior.sightings
        tracked = _levels(levels, self._posterior.population.calendar, self._posterior.features, period, gap)
        if tracked.limit > self._margin:
            self._tabulate(min(_ROOM * tracked.limit, _MOST_LEVEL))
        weights = np.array(np.broadcast_to(self._starts, (len(self._posterior.sets), self._priors.shape[1])), order="C")
        given = self._table, self._keys, arm, state, period, self._keep, self._position, SPACING, self._priors
        return Track(weights, *filtering.forward(*given, weights, tracked))

    def _tabulate(self, margin: float) -> None:
        """Work out the laws at every shift that levels of up to `margin` can lead to."""
        population, shifts = self._posterior.population, self._shifts
        knots = knots_around(shifts, margin) if margin or self._with_slopes or shifts.any() else np.zeros(1)
        table = _table(population, self._outcomes, knots)
        self._table = table.reshape(-1, population.draws.shape[-1], *table.shape[1:])
        self._margin, self._position = margin, (shifts - knots[0]) / SPACING


def rounded(sightings: Sightings, sets: Array) -> Array:
    """The sightings' records, with each arm's set in its place and long gaps rounded, to keep tables small."""
    stride = 1 << np.maximum(np.frexp(sightings.gap)[1].astype(np.int64) - _GAP_DIGITS, 0)
    gap = (sightings.gap + stride // 2) // stride * stride
    return np.stack([sets[sightings.arm], sightings.row, gap, sightings.state], axis=1)


def waits(sightings: Sightings) -> Array:
    """The periods since the arm's sighting before, in which it may have changed."""
    return np.diff(sightings.period, prepend=0) * (np.diff(sightings.arm, prepend=-1) == 0)


def _table(population: Population, distinct: Counts, knots: Array) -> Array:
    """`[records, knots, draws]`: the law of each of `distinct`, whose arms are the population's sets."""
    chains = population.shifted(population.draws[:, None], knots[None, :, None])
    theta = chains.transpose(0, 3, 4, 1, 2).reshape(len(chains), *chains.shape[3:], -1)
    return np.ascontiguousarray(fused.laws(fused.Tape.of(distinct), theta)).reshape(-1, *chains.shape[1:3])


def _limit(levels: tuple[Level, ...]) -> float:
    return min(_MOST_LEVEL, _LEVEL_REACH * float(np.linalg.norm([level.spread for level in levels])))


def _levels(
    levels: tuple[Level, ...], calendar: Calendar, features: Features, period: Array, gap: Array
) -> filtering.Levels:
    n_arms = len(features.columns)
    slots, values, n_slots = np.empty((n_arms, len(levels)), np.int64), np.empty((len(period), len(levels))), 0
    for kind, level in enumerate(levels):
        everyone = {EVERYONE: np.zeros(n_arms, np.int64), EACH_ARM: np.arange(n_arms)}
        group = everyone[level.sharers] if level.sharers < 0 else features.labels[:, level.sharers]
        slots[:, kind], n_slots = np.where(group < 0, -1, n_slots + group), n_slots + max(0, group.max()) + 1
        if level.column == AVERAGED:
            values[:, kind] = scipy.special.exprel(-gap / level.memory)
        else:
            values[:, kind] = calendar.column(level.column, period, gap)
    variances, rates = (
        np.array([level.spread**2 for level in levels]),
        np.array([1 / level.memory for level in levels]),
    )
    return filtering.Levels(slots, values, variances, rates, _limit(levels))
