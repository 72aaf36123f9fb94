"""The posterior of every arm: its weights over the population's particles. No Torch is needed here."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.special

from rmab_agents.inference.filter import passes
from rmab_agents.inference.model import kstep
from rmab_agents.inference.model.calendar import Calendar
from rmab_agents.inference.model.population import (
    AVERAGED,
    EACH_ARM,
    EVERYONE,
    SPACING,
    Features,
    Population,
    RandomEffect,
    knots_around,
)
from rmab_agents.inference.model.sightings import NEVER, Counts, Sightings
from rmab_gym.checks import Array

# Longer gaps are rounded to this many binary digits when weights are updated, an error of at most 3%.
_GAP_DIGITS = 5
# The sum of the random effects is kept within this many of its standard deviations, and within this shift.
_EFFECT_REACH, _MOST_EFFECT = 3.0, 6.0
# A table that must grow is made for random effects this many times as large, since a search will try those next.
_ROOM = 2.0


class Beliefs(NamedTuple):
    """All that the filter carries from earlier sightings to later ones."""

    weights: Array  # `[arms, particles]`, as of each arm's last sighting
    seen_at: Array  # `[arms]`, the period of that sighting, or `NEVER`
    random_effects: Array  # `[3, effects]`: each one's mean and variance, and the period that they are for


class Track(NamedTuple):
    """What a pass through the sightings leaves."""

    beliefs: Beliefs
    laws: Array  # `[sightings, states]`, each forecast from the periods before its own
    effect: Array  # `[sightings]`, the part of the shift that the random effects gave
    information: Array  # `[sightings]`, Fisher's about the shift


@dataclass(frozen=True, eq=False)
class Posterior:
    """A function of its fields alone, so the same sightings always give the same beliefs.

    Attributes:
        sets: `[arms]`, the population's set of particles for each arm.
        earlier: what was believed before these sightings. None is the prior.
    """

    population: Population
    features: Features
    sightings: Sightings
    sets: Array
    earlier: Beliefs | None = None

    @classmethod
    def shared(cls, population: Population, features: Features, sightings: Sightings) -> "Posterior":
        return cls(population, features, sightings, np.zeros(len(features.columns), np.int64))

    def after(self, later: Sightings) -> "Posterior":
        """With `later` sightings taken in, at a cost that does not depend on the earlier ones."""
        return replace(self, sightings=later, earlier=self.track.beliefs)

    @cached_property
    def track(self) -> Track:
        return Tracker(self, with_slopes=False).run(self.population.random_effects)

    def weights(self, period: int) -> Array:
        """`[arms, particles]` in `period`, which must not be before any sighting."""
        weights, seen_at, _ = self.track.beliefs
        waited = np.maximum(period - seen_at, seen_at != NEVER)
        renewal = self.population.priors(self.features)[:, 1]
        return renewal + (1 - self.population.hazard) ** waited[:, None] * (weights - renewal)

    def shifts(self, period: int, gap: Array | None = None) -> tuple[Array, Array]:
        """Each arm's shift if it is seen in `period` after `gap`, and the standard deviation of that shift.

        With no `gap`, the cycles are left out.
        """
        population, n_arms = self.population, len(self.sets)
        if gap is None:
            gap = np.zeros(n_arms)
            population = replace(population, calendar=replace(population.calendar, cycles_end=period - 1))
        effect, error = self._random_shifts(population.calendar, period, gap)
        return population.shifts(self.features, np.arange(n_arms), np.full(n_arms, period), gap) + effect, error

    def _random_shifts(self, calendar: Calendar, period: int, gap: Array) -> tuple[Array, Array]:
        """The mean and standard deviation of what the random effects add."""
        population = self.population
        if not (population.random_effects and self.track.beliefs.random_effects.size):
            return np.zeros(len(gap)), np.zeros(len(gap))
        effects = _as_arrays(population.random_effects, calendar, self.features, np.full(len(gap), period), gap)
        mean, variance, changed = self.track.beliefs.random_effects[:, effects.slots]
        kept = np.exp(-effects.rates * (period - changed)) * (effects.slots >= 0)
        total = (effects.values * kept * mean).sum(axis=1).clip(-effects.limit, effects.limit)
        variance = (effects.values**2 * (kept**2 * variance + (1 - kept**2) * effects.variances)).sum(axis=1)
        return total, np.sqrt(variance)

    def mean_chains(self, weights: Array, shifts: Array) -> Array:
        """`[arms, rows, states]`: the mean of the particles under `weights`, `[arms, particles]`, at `shifts`."""
        particles = self.population.particles
        if len(particles) == 1 and not shifts.any():
            return np.tensordot(weights, particles[0], 1)
        means = []
        for arms in np.array_split(np.arange(len(weights)), 1 + len(weights) * particles[0].size // (1 << 20)):
            chains = self.population.shifted(particles[self.sets[arms]], shifts[arms, None])
            means.append(np.einsum("ap,aprs->ars", weights[arms], chains))
        return np.concatenate(means)


class Tracker:
    """A posterior's table of laws, kept so that its sightings can be filtered under several sets of random effects."""

    def __init__(self, posterior: Posterior, with_slopes: bool = True) -> None:
        population, sightings = posterior.population, posterior.sightings
        self._posterior, self._with_slopes, (n_sets, *_, n_states) = posterior, with_slopes, population.particles.shape
        self._shifts = population.shifts(posterior.features, sightings.arm, sightings.period, sightings.gap)
        starts, self._keys = Counts.indexed(n_sets, rounded(sightings, posterior.sets) * [1, 1, 1, 0])
        outcomes = starts.records.repeat(n_states, axis=0)
        outcomes[:, 3] = np.arange(len(outcomes)) % n_states
        self._outcomes = Counts.of(n_sets, outcomes)
        self._starts, self._priors = np.ascontiguousarray(population.priors(posterior.features).swapaxes(0, 1))
        self._seen_at = np.full(len(posterior.sets), NEVER) if posterior.earlier is None else posterior.earlier.seen_at
        self._keep = (1 - population.hazard) ** sightings.waits(self._seen_at)
        self._tabulate(_limit(population.random_effects))

    def run(self, random_effects: tuple[RandomEffect, ...]) -> Track:
        posterior, (arm, _, gap, state, period) = self._posterior, self._posterior.sightings
        effects = _as_arrays(random_effects, posterior.population.calendar, posterior.features, period, gap)
        if effects.limit > self._margin:
            self._tabulate(min(_ROOM * effects.limit, _MOST_EFFECT))
        weights, seen_at, tracked = (np.array(part, order="C") for part in posterior.earlier or self._prior(effects))
        seen_at[arm] = period
        given = self._table, self._keys, arm, state, period, self._keep, self._position, SPACING, self._priors
        return Track(Beliefs(weights, seen_at, tracked), *passes.forward(*given, effects, weights, tracked))

    def _prior(self, effects: passes.RandomEffects) -> Beliefs:
        """A random effect was last known so long ago that it has its long-run law."""
        weights = np.broadcast_to(self._starts, (len(self._seen_at), self._starts.shape[1]))
        return Beliefs(weights, self._seen_at, np.outer([0, 0, -1e18], np.ones(effects.slots.max(initial=-1) + 1)))

    def _tabulate(self, margin: float) -> None:
        """`[keys, states, knots, particles]`: the laws at every shift that effects of up to `margin` can lead to."""
        population, shifts = self._posterior.population, self._shifts
        knots = knots_around(shifts, margin) if margin or self._with_slopes or shifts.any() else np.zeros(1)
        n_sets, n_particles, n_rows, n_states = population.particles.shape
        theta = np.moveaxis(population.particles, 1, -1)[..., None, :]
        if knots.any():
            theta = theta * np.exp(population.upward[..., None] * knots)[..., None]
            theta /= theta.sum(axis=2, keepdims=True)
        laws = kstep.laws(kstep.Tape.of(self._outcomes), theta.reshape(n_sets, n_rows, n_states, -1))
        self._table = np.ascontiguousarray(laws).reshape(-1, n_states, len(knots), n_particles)
        self._margin, self._position = margin, (shifts - knots[0]) / SPACING


def rounded(sightings: Sightings, sets: Array) -> Array:
    """The sightings' records, with each arm's set in its place and long gaps rounded, to keep tables small."""
    stride = 1 << np.maximum(np.frexp(sightings.gap)[1].astype(np.int64) - _GAP_DIGITS, 0)
    gap = (sightings.gap + stride // 2) // stride * stride
    return np.stack([sets[sightings.arm], sightings.row, gap, sightings.state], axis=1)


def _limit(effects: tuple[RandomEffect, ...]) -> float:
    return min(_MOST_EFFECT, _EFFECT_REACH * float(np.linalg.norm([effect.spread for effect in effects])))


def _as_arrays(
    effects: tuple[RandomEffect, ...], calendar: Calendar, features: Features, period: Array, gap: Array
) -> passes.RandomEffects:
    n_arms = len(features.columns)
    slots, values, n_slots = np.empty((n_arms, len(effects)), np.int64), np.empty((len(period), len(effects))), 0
    for kind, effect in enumerate(effects):
        everyone = {EVERYONE: np.zeros(n_arms, np.int64), EACH_ARM: np.arange(n_arms)}
        group = everyone[effect.sharers] if effect.sharers < 0 else features.labels[:, effect.sharers]
        slots[:, kind], n_slots = np.where(group < 0, -1, n_slots + group), n_slots + max(0, group.max()) + 1
        if effect.column == AVERAGED:
            values[:, kind] = scipy.special.exprel(-gap / effect.memory)
        else:
            values[:, kind] = calendar.column(effect.column, period, gap)
    variances = np.array([effect.spread**2 for effect in effects])
    rates = np.array([1 / effect.memory for effect in effects])
    return passes.RandomEffects(slots, values, variances, rates, _limit(effects))
