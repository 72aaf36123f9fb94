"""Particles for every arm, moved by SVGD towards the posterior as sightings come in."""

import copy
from collections.abc import Iterator
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from rmab_agents import storage
from rmab_agents.inference.counts import Counts, Layout, Sightings
from rmab_agents.inference.estimation import Estimator
from rmab_agents.inference.intervals import metropolis
from rmab_agents.inference.particles import ParticleSettings, batches, move, one_thread, resample
from rmab_agents.inference.population import Features
from rmab_agents.inference.posterior import Posterior
from rmab_agents.inference.priors import ArmPriors, Dirichlet, LogitNormal, Prior, contrasts
from rmab_agents.inference.scope import Scope
from rmab_agents.inference.svgd import LogDensity
from rmab_gym import checks
from rmab_gym.checks import Array

# A fit of the population is due when the sightings have grown by this factor, or by the number that a fit uses.
_GROWTH, _MOST_FITTED = 1.2, 20_000
# Each fit goes on from the last, so a few quasi-Newton iterations keep it up to date. For restart arms they rise, over
# this range of sightings, since the evidence can then bend the population's form, which is slow work.
_ITERATIONS, _BENDING_ITERATIONS, _BENDING_SIGHTINGS = 14, 40, (1000, 2500)
# They end once five in a row have won less log-likelihood than this, which is far within the estimate's own error.
_LEAST_GAIN = 0.3
# An arm's older sightings add time, and change what is believed of it very little.
_MOST_KEPT = 1000
# Restart arms are seen at few waits each, so the fit underrates how far one can differ from the rest. Their particles'
# prior has this many times the fitted noise.
_WIDENING = 1.6


class Learner:
    """`particles`, `[arms, particles, rows, states]`, of arms that never change, under a prior that is given."""

    def __init__(
        self,
        layout: Layout,
        n_arms: int,
        prior: ArrayLike | LogDensity | ArmPriors[Prior] | None,
        settings: ParticleSettings,
        rng: np.random.Generator,
        device: str = "cpu",
    ) -> None:
        self.layout, self._settings, self._rng, self._device = layout, settings, rng, device
        self._own_density = prior if callable(prior) else None
        if not isinstance(prior, ArmPriors):  # a user's log-density starts from flat particles
            prior = ArmPriors(Dirichlet(_concentrations(1.0 if prior is None or callable(prior) else prior, layout)))
        self._priors = prior
        self.restart(n_arms)

    def restart(self, n_arms: int) -> None:
        """Begin with new arms."""
        self.counts = Counts.of(n_arms)
        self.particles = self.priors().of(slice(None)).draw((n_arms, self._settings.n_particles), self._rng)
        #: The arms whose particles have not yet been moved on their present counts.
        self.stale = np.ones(n_arms, bool)

    @property
    def has_levels(self) -> bool:
        """Whether the arms move together, markedly, from one period to another."""
        return False

    def priors(self) -> ArmPriors[Prior]:
        return self._priors

    def update(self, records: Array, period: Array, n_resamplings: int = 1) -> None:
        """Take in sightings, as `Layout.records` gives them, and move the particles."""
        self.stale[records[records[:, 2] >= 0, 0]] = True
        with one_thread():
            self._take_in(records, period)
            priors = self.priors()
            for _ in range(n_resamplings if self._settings.n_particles > 1 and self._own_density is None else 0):
                resample(self.particles, self.counts, priors, self._rng, self._device)
            stale = np.flatnonzero(self.stale)
            move(
                self.particles,
                self.counts,
                lambda arms: self._density(priors, arms),
                self._settings,
                stale,
                self._device,
                threads=self._own_density is None,  # a user's function may not be safe in threads
            )
        self.stale[:] = False

    def shifted(self, particles: Array, period: int, gap: Array, arms: Array | slice) -> Array:
        """The particles of `arms`, as the chains to plan on for sightings in `period` after `gap`."""
        return particles

    def updated(self, records: Array, period: Array) -> Self:
        """As an update would leave it. This one, and its random stream, stay as they are."""
        if not len(records):
            return self
        twin = copy.deepcopy(self, {id(self._own_density): self._own_density})
        twin.update(records, period)
        return twin

    def draws(self, rng: np.random.Generator) -> Iterator[tuple[Array, Array]]:
        """Batches of arms with their draws for intervals. The particles stay as they are."""
        counts, priors = self._for_intervals()
        size = self.particles[0, 0].size
        logits = np.log(priors.common.draw((4 * size + 500,), rng)).reshape(-1, size)
        covariance = np.atleast_2d(np.cov(contrasts(self.layout.n_rows, self.layout.n_states) @ logits.T))
        covariance = covariance if priors.own is None else priors.own.covariance
        for arms in batches(np.arange(counts.n_arms), max(1, 4096 // size)):
            starts = self.particles[arms][:, np.arange(16) % self._settings.n_particles]
            with one_thread():
                draws = metropolis(starts, counts.select(arms), self._density(priors, arms), covariance, rng)
            yield arms, draws

    def state(self) -> dict[str, Array]:
        state = {"particles": self.particles, "stale": self.stale}
        if isinstance(common := self._priors.common, LogitNormal):
            own = self._priors.own or common
            state["prior_means"] = np.concatenate(
                [[common.mean], np.broadcast_to(own.mean, self.particles[:, 0].shape)]
            )
            state["prior_covariances"] = np.stack([common.covariance, own.covariance])
        return state | self._evidence()

    def restore(self, arrays: dict[str, Array]) -> None:
        for name in ("particles", "stale"):
            getattr(self, name)[...] = storage.entry(arrays, name, getattr(self, name).shape)
        n_arms, _, n_rows, n_states = self.particles.shape
        if "prior_means" in arrays:
            means = storage.entry(arrays, "prior_means", (1 + n_arms, n_rows, n_states))
            common, own = storage.entry(arrays, "prior_covariances", (2, *[n_rows * (n_states - 1)] * 2))
            self._priors = ArmPriors(LogitNormal(means[0], common), LogitNormal(means[1:], own))
        with one_thread():
            self._restore_evidence(self.checked(storage.entry(arrays, "records", (None, 4))), arrays)

    def checked(self, records: Array) -> Array:
        """Saved `records`, which the compiled passes would read out of bounds if they were damaged."""
        limits = [len(self.particles), self.layout.n_rows, np.inf, self.layout.n_states]
        if records.dtype.kind != "i" or ((records < 0) | (records >= limits)).any():
            raise storage.DamagedArray("a sighting is out of range")
        return records

    def _take_in(self, records: Array, period: Array) -> None:
        self.counts = self.counts.plus(records)

    def _for_intervals(self) -> tuple[Counts, ArmPriors[Prior]]:
        return self.counts, self._priors

    def _density(self, priors: ArmPriors[Prior], arms: Array) -> LogDensity:
        return self._own_density or priors.of(arms).log_density

    def _evidence(self) -> dict[str, Array]:
        return {"records": self.counts.records, "weights": self.counts.weights}

    def _restore_evidence(self, records: Array, arrays: dict[str, Array]) -> None:
        self.counts = Counts.of(len(self.particles), records, storage.entry(arrays, "weights", (len(records),)))


class PooledLearner(Learner):
    """A learner whose prior is the population, fitted as it goes, and whose arms may change.

    The particles are of each arm's unshifted chain as it is now: the `posterior` says what shift each sighting
    saw, and how far it still counts.
    """

    def __init__(
        self,
        layout: Layout,
        features: Features,
        scope: Scope,
        settings: ParticleSettings,
        rng: np.random.Generator,
        device: str = "cpu",
    ) -> None:
        self.estimator = Estimator(layout, features, scope)
        super().__init__(layout, len(features.columns), None, settings, rng, device)

    def restart(self, n_arms: int) -> None:
        """Begin with new arms. What was learned of the population stays as the starting point."""
        if n_arms != len((features := self.estimator.features).columns):
            blanks = np.zeros((n_arms, len(features.terms))), np.full((n_arms, features.labels.shape[1]), -1)
            self.estimator.features = Features(blanks[0], features.terms, blanks[1])
        super().restart(n_arms)
        self._tallies = np.zeros(2, np.int64)  # the sightings so far, and those at the last fit
        self._believe(Sightings.none())

    def start_from(self, sightings: Sightings) -> None:
        """Fit the population to a whole log at once, and bring the particles to it."""
        with one_thread():
            self.estimator.fit(sightings)
        self.restart(len(self.particles))
        self._tallies[:] = len(sightings.arm)
        self._believe(sightings)
        self.update(sightings.records[:0], sightings.period[:0], n_resamplings=4)

    @property
    def has_levels(self) -> bool:
        return self.estimator.moves_together

    def priors(self) -> ArmPriors[LogitNormal]:
        return self.estimator.priors(_WIDENING if self.estimator.scope.piles_up else 1.0)

    def shifted(self, particles: Array, period: int, gap: Array, arms: Array | slice) -> Array:
        posterior, restarts = self.posterior, self.layout.contact == "restart"
        shifts = posterior.lasting_shifts(period, gap) if restarts else posterior.shifts(period, gap)[0]
        return posterior.population.shifted(particles, shifts[arms, None])

    def _take_in(self, records: Array, period: Array) -> None:
        sightings = self.posterior.sightings.plus(records, period)
        self._tallies[0] += len(sightings.arm) - len(self.posterior.sightings.arm)
        rank, size = sightings.ranks()
        sightings = sightings.take(size - rank <= _MOST_KEPT)
        now, fitted = self._tallies
        if now > min(_GROWTH * fitted, fitted + _MOST_FITTED):
            sample = self.estimator.sample(sightings, _MOST_FITTED)
            # A long fit to a part of the sightings would forget what only the others showed.
            may_bend = self.estimator.scope.piles_up and len(sample.sightings.arm) == now
            most = _BENDING_ITERATIONS if may_bend else _ITERATIONS
            iterations = round(np.interp(now, _BENDING_SIGHTINGS, (_ITERATIONS, most)))
            self.estimator.refit(sample, iterations, least_gain=_LEAST_GAIN)
            self._tallies[1] = now
        self._believe(sightings)

    def _believe(self, sightings: Sightings) -> None:
        self.posterior = Posterior.shared(self.estimator.population(), self.estimator.features, sightings)
        self.counts = self.posterior.counts()

    def _for_intervals(self) -> tuple[Counts, ArmPriors[Prior]]:
        """A planner does best on the fitted population as it stands, but an interval must allow for doubt about it."""
        # A quick arm and one that a contact does not empty look alike, so the fit is least sure how far they differ.
        priors = self.priors() if self.layout.learns_restart else self.estimator.priors()
        n_informed = max(1, len(np.unique(self.posterior.sightings.arm)))
        doubt = self.estimator.wary_doubt(self.posterior.counts(faded=False)) + priors.common.covariance / n_informed
        own = priors.own and LogitNormal(priors.own.mean, priors.own.covariance + doubt)
        return self.counts, ArmPriors(LogitNormal(priors.common.mean, priors.common.covariance + doubt), own)

    def _evidence(self) -> dict[str, Array]:
        sightings = self.posterior.sightings
        return {
            "records": sightings.records,
            "periods": sightings.period,
            "tallies": self._tallies,
        } | self.estimator.state()

    def _restore_evidence(self, records: Array, arrays: dict[str, Array]) -> None:
        if "periods" in arrays:
            self.estimator.restore(arrays)
            self._tallies = storage.entry(arrays, "tallies", (2,))
            self._believe(Sightings.of(records, storage.entry(arrays, "periods", (len(records),))))
            return
        # Format 1 kept counts with no dates. They are taken as seen at the start.
        records = records.repeat(storage.entry(arrays, "weights", (len(records),)).astype(int), axis=0)
        self.estimator.parameters = self.estimator.hyperprior.from_format_1(
            storage.entry(arrays, "population", (None,))
        )
        self._tallies[:] = len(records)
        self._believe(Sightings.of(records, np.zeros(len(records), np.int64)))


def _concentrations(values: ArrayLike, layout: Layout) -> Array:
    array, shape = checks.finite_array("prior", values), (layout.n_rows, layout.n_states)
    if array.shape not in ((), shape[1:], shape) or array.min() <= 0:
        raise ValueError(
            f"prior has shape {list(array.shape)} and smallest value {array.min(initial=np.inf):g}; expected"
            f" Dirichlet concentrations above 0, as one number, {list(shape[1:])} or {list(shape)}"
        )
    return np.broadcast_to(array, shape)
