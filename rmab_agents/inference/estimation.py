"""Fitting the population, by the running likelihood of all the sightings."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property

import numpy as np
import torch
from torch import Tensor

from rmab_agents import storage
from rmab_agents.inference import packing, terms
from rmab_agents.inference.calendar import Calendar
from rmab_agents.inference.counts import Counts, Layout, Sightings
from rmab_agents.inference.hyperprior import Chains, Hyperprior
from rmab_agents.inference.intervals import laplace
from rmab_agents.inference.levels import choose_levels
from rmab_agents.inference.likelihood import KStepLikelihood
from rmab_agents.inference.optimiser import Loss, minimise
from rmab_agents.inference.population import EACH_ARM, MOST_SHIFT, SPACING, Features, Level, Population, knots_around
from rmab_agents.inference.posterior import Posterior, Tracker
from rmab_agents.inference.priors import ArmPriors, LogitNormal, contrasts
from rmab_agents.inference.scope import Sample, Scope
from rmab_agents.lanes import LANES
from rmab_gym.checks import Array

Progress = Callable[[float], None]  # is told the share of a fit that is done
_MOST_FOUND = 2  # cycles
# For `wary_doubt`, set by the coverage of simulated arms: two numbers of sightings, and the bending that calls for all
# of the doubt.
_MOST_TELLING, _FORM_TESTED, _BENT = 250, 40, 17.0
# A shared level with a smaller spread than this changes few decisions.
_MARKED = 0.25


class Estimator:
    """The population's parameters. Each fit goes on from where they stand.

    `coefficients` and their priors' `scales` are `[1 + features' columns, factors + calendar's columns]`. A scale of
    0 leaves a coefficient out.
    """

    def __init__(self, layout: Layout, features: Features, scope: Scope) -> None:
        self.layout, self.features, self.scope = layout, features, scope
        self.hyperprior = Hyperprior(layout, scope.favours_best)
        self.parameters = self.hyperprior.mode.copy()
        self.calendar = Calendar(scope.cycles, cycles_end=scope.cycles_end)
        shape = 1 + len(features.terms), self.hyperprior.n_factors + len(self.calendar.terms)
        self.coefficients, self.scales, self.curvatures = np.zeros((3, *shape))
        self.levels: tuple[Level, ...] = ()
        self.narrowing = np.zeros(self.hyperprior.n_factors)

    def fit(self, sightings: Sightings, iterations: int = 40, progress: Progress = lambda share: None) -> bool:
        """Fit from the start: one chain, then arms that differ, then what moves them. Says whether that converged."""
        if self.scope.identical and not self._has_terms:
            return self._fit_one_chain(sightings, 12 * iterations)
        return self.fit_sample(self.sample(sightings), iterations, progress=progress)

    def fit_sample(
        self, sample: Sample, iterations: int, quick: bool = False, progress: Progress = lambda share: None
    ) -> bool:
        self._fit_one_chain(sample.sightings, iterations)
        self.climb(sample, iterations // 2)
        if self._has_terms:
            # Levels come in late, or they would soak up a season before it was found.
            for stage, with_levels in enumerate((False,) if quick else (False, False, True), 1):
                progress(stage / 6)
                self.refit(sample, iterations // 2, with_levels)
            self.choose_levels(sample)
        progress(4 / 6)
        return self.climb(sample, iterations if quick else 2 * iterations)

    def refit(self, sample: Sample, iterations: int, with_levels: bool = True, least_gain: float = 0.0) -> None:
        self.choose_terms(sample)
        if with_levels:
            self.choose_levels(sample)
        self.climb(sample, iterations, least_gain)

    def _fit_one_chain(self, sightings: Sightings, iterations: int) -> bool:
        likelihood = KStepLikelihood(Counts.of(1, sightings.records * [0, 1, 1, 1]))

        def loss(parameters: Tensor) -> Tensor:
            chain = self.hyperprior.unpack(parameters).mean.softmax(dim=-1)
            return self.hyperprior.penalty(parameters) - likelihood(chain[None, None]).sum()

        # A chain that has mixed before the shortest gap has no slope to follow, so a slow one is tried too.
        starts = self.parameters, self.hyperprior.slowed(float(np.median(sightings.gap)) + 1)
        result = min((minimise(loss, start, iterations, 1e-10) for start in starts), key=lambda one: one.fun)
        self.parameters = result.x
        return bool(result.success)

    def state(self) -> dict[str, Array]:
        return (
            {
                "parameters": self.parameters,
                "terms": np.stack([self.coefficients, self.scales, self.curvatures]),
                "narrowing": self.narrowing,
            }
            | packing.pack_features(self.features)
            | packing.pack_time(self.calendar, self.levels)
        )

    def restore(self, arrays: dict[str, Array]) -> None:
        self.features = packing.unpack_features(arrays, len(self.features.columns))
        self.calendar, self.levels = packing.unpack_time(arrays, self.features.labels.shape[1])
        shape = 3, 1 + len(self.features.terms), self.hyperprior.n_factors + len(self.calendar.terms)
        self.coefficients, self.scales, self.curvatures = storage.entry(arrays, "terms", shape)
        if storage.entry(arrays, "parameters", (None,)).size == self.hyperprior.size - 1:
            arrays = arrays | {"parameters": self.hyperprior.from_format_2(arrays["parameters"])}
        self.parameters = storage.entry(arrays, "parameters", self.parameters.shape)
        self.narrowing = storage.entry(arrays, "narrowing", self.narrowing.shape)

    def sample(self, sightings: Sightings, most: int | None = None) -> Sample:
        """The sightings to fit to. The trend is set to run over their periods."""
        sample = Sample.of(sightings, self.features, most or self.scope.most_sightings)
        period = sample.sightings.period
        self.calendar = replace(self.calendar, start=int(period.min()), end=int(period.max()))
        return sample

    @property
    def moves_together(self) -> bool:
        """Whether arms share a marked level."""
        return any(level.sharers != EACH_ARM and level.spread > _MARKED for level in self.levels)

    def chains(self) -> Chains:
        return self._unpack(torch.from_numpy(self.parameters))

    def population(self) -> Population:
        chains, n_factors = self.chains(), self.hyperprior.n_factors
        return Population(
            draws=self._logits(chains).softmax(dim=1).permute(2, 0, 1).numpy()[None].copy(),
            upward=chains.upward.numpy(),
            factors=self._noise[:n_factors].T.numpy().copy(),
            leanings=self.coefficients[:, :n_factors].copy(),
            narrowing=self.narrowing,
            lapse=chains.lapse.numpy(),
            coefficients=self.coefficients[:, n_factors:].copy(),
            hazard=float(chains.hazard),
            calendar=self.calendar,
            levels=self.levels,
        )

    def priors(self, widening: float = 1.0) -> ArmPriors[LogitNormal]:
        """The Gaussian laws that the draws stand for, with each arm's own noise `widening` times as large."""
        chains, basis = self.chains(), contrasts(self.layout.n_rows, self.layout.n_states)
        mean, loadings = chains.mean.numpy(), chains.loadings.numpy()
        factors = chains.loadings.flatten(1).numpy() @ basis.T
        noise = np.tensordot(widening * chains.noise.numpy(), self.hyperprior.noise_parts, 1) @ basis.T
        renewed = 1 - (1 - float(chains.hazard)) ** ((self.calendar.end - self.calendar.start) / 2)
        lapse = chains.lapse.numpy() / (1 + self.narrowing)
        centres = self.features.design @ self.coefficients[:, : len(lapse)] / (1 + self.narrowing)
        centres += (2 * renewed - 1) * lapse
        within = np.diag(1 / (1 + self.narrowing)) + 4 * renewed * (1 - renewed) * np.outer(lapse, lapse)

        def law(centre: Array, spread: Array) -> LogitNormal:
            return LogitNormal(mean + np.tensordot(centre, loadings, 1), factors.T @ spread @ factors + noise.T @ noise)

        if not self.coefficients[:, : len(lapse)].any():
            return ArmPriors(law(centres[0], within))
        return ArmPriors(law(centres.mean(axis=0), within + np.cov(centres.T, bias=True)), law(centres, within))

    def doubt(self, counts: Counts) -> Array:
        """The covariance of μ's estimate, by Laplace's approximation for one shared chain."""
        return laplace(counts.pooled()[0], self.priors().common.mean[None], self.hyperprior.typical.covariance)[0]

    def wary_doubt(self, counts: Counts) -> Array:
        """As `doubt`, for sightings whose gaps an agent chose, each arm's mostly at one.

        Much of μ then rests on the population's form, however many the sightings are. So they count for a limited
        number, and the doubt is large where the fit had to bend that form, or has had little chance to test it.
        """
        n_sightings = counts.weights.sum()
        limited = replace(counts, weights=counts.weights / (1 + n_sightings / _MOST_TELLING))
        untested = 1 / (1 + n_sightings / _FORM_TESTED)
        return (untested + self.hyperprior.bending(self.parameters) / _BENT) * self.doubt(limited)

    def climb(self, sample: Sample, iterations: int, least_gain: float = 0.0) -> bool:
        """Go up the posterior of the parameters and of the coefficients in use, with the levels' path held."""
        loss, start = self.objective(sample)
        result = minimise(loss, start, iterations, 1e-7, least_gain)
        self.parameters, rest = np.split(result.x, [self.hyperprior.size])
        self.coefficients[self.scales > 0] = rest * self._units()
        leanings = torch.from_numpy(sample.features.design @ self.coefficients[:, : self.hyperprior.n_factors])
        self.narrowing = _narrowing(leanings[:, None] + torch.outer(torch.tensor([-1, 1]), self.chains().lapse)).numpy()
        # Steps that gain this little for each sighting change no forecast that matters.
        return bool(result.success or result.last_gain < 1e-4 * len(sample.sightings.arm))

    def objective(self, sample: Sample, with_slopes: bool = False, sceptical: bool = True) -> tuple[Loss, Array]:
        """The negative log-posterior, of the parameters followed by the coefficients; and their present values.

        Args:
            with_slopes: work out the slopes in every shift and prior weight, even those that no term moves.
            sceptical: include `Hyperprior.untying`.
        """
        arm, _, gap, _, period = sample.sightings
        n_factors, in_use = self.hyperprior.n_factors, self.scales > 0
        rows, columns = np.flatnonzero(in_use.any(axis=1)), np.flatnonzero(in_use[:, n_factors:].any(axis=0))
        where = tuple(torch.from_numpy(index) for index in np.nonzero(in_use[rows]))
        design, owner = torch.from_numpy(sample.features.design[:, rows]), torch.from_numpy(arm)
        calendar = torch.from_numpy(self.calendar.columns(period, gap)[:, columns])
        level = torch.from_numpy(self.posterior(sample).track.level if self.levels else np.zeros(len(arm)))
        units, scales = torch.from_numpy(self._units()), torch.from_numpy(self.scales[in_use])
        factors, moves = self._noise[:n_factors], bool(with_slopes or self.levels or len(columns))

        def loss(values: Tensor) -> Tensor:
            parameters, free = values.tensor_split([self.hyperprior.size])
            chains = self._unpack(parameters)
            by_arm = design @ values.new_zeros(len(rows), in_use.shape[1]).index_put(where, free * units)
            leanings = (
                by_arm[:, :n_factors] if in_use[:, :n_factors].any() or with_slopes else values.new_zeros(1, n_factors)
            )
            leanings = leanings[:, None] + torch.stack([-chains.lapse, chains.lapse])
            priors = (leanings @ factors - _narrowing(leanings) @ factors.square() / 2).softmax(dim=-1)
            shifts = (by_arm[:, n_factors + columns][owner] * calendar).sum(dim=1).clamp(
                -MOST_SHIFT, MOST_SHIFT
            ) + level
            knots = torch.from_numpy(knots_around(shifts.detach().numpy()) if moves else np.zeros(1))
            theta = (self._logits(chains)[:, :, None] + chains.upward[..., None, None] * knots[:, None]).softmax(dim=1)
            fit = sample.likelihood(theta, (shifts - knots[0]) / SPACING, chains.hazard, priors)
            penalty = self.hyperprior.penalty(parameters) + (free * units / scales).square().sum() / 2
            return penalty + sceptical * self.hyperprior.untying(chains.mean) - fit

        return loss, np.concatenate([self.parameters, self.coefficients[in_use] / self._units()])

    def posterior(self, sample: Sample) -> Posterior:
        return Posterior.shared(self.population(), sample.features, sample.sightings)

    def choose_levels(self, sample: Sample) -> None:
        if self.scope.changes:
            each_arm = not (self.scope.piles_up or self.scope.identical)
            self.levels = choose_levels(self.posterior(sample), each_arm, averaged=self.scope.piles_up)

    def choose_terms(self, sample: Sample) -> None:
        """Decide again which coefficients are in use: the calendar's, then the features'."""
        if not self._has_terms:
            return
        loss, values = self.objective(sample, with_slopes=True)
        loss(torch.from_numpy(values))
        slopes, posterior, period = sample.likelihood.last.slopes, self.posterior(sample), sample.sightings.period
        scores = terms.Scores(slopes.position / SPACING, Tracker(posterior).run(self.levels).information, slopes.priors)
        searches = self.scope.searches and len(self.calendar.cycles) < len(self.scope.cycles) + _MOST_FOUND
        if searches and (cycle := terms.find_cycle(period, scores.shift, self.calendar.cycles)):
            self._add_cycle(cycle)
            posterior = self.posterior(sample)
        state = self.scales, self.coefficients, self.curvatures
        if self.scope.changes:
            for mine, chosen in zip(state, terms.choose_calendar(posterior, scores), strict=True):
                mine[0, self.hyperprior.n_factors :] = chosen[:, 0]
        if len(self.features.terms):
            for mine, chosen in zip(state, terms.choose_features(posterior, scores), strict=True):
                mine[1:] = chosen

    @property
    def _has_terms(self) -> bool:
        return self.scope.changes or bool(len(self.features.terms))

    def _add_cycle(self, length: float) -> None:
        self.calendar = replace(self.calendar, cycles=(*self.calendar.cycles, length))
        room = (0, 0), (0, self.hyperprior.n_factors + len(self.calendar.terms) - self.scales.shape[1])
        self.coefficients, self.scales, self.curvatures = (
            np.pad(array, room) for array in (self.coefficients, self.scales, self.curvatures)
        )

    def _units(self) -> Array:
        """What the optimiser counts each coefficient in, so that it curves about as the parameters do."""
        in_use = self.scales > 0
        return 10 / np.sqrt(self.curvatures[in_use] + self.scales[in_use] ** -2.0)

    def _unpack(self, parameters: Tensor) -> Chains:
        chains = self.hyperprior.unpack(parameters)
        if self.scope.identical or not self.scope.changes:
            return chains._replace(hazard=0 * chains.hazard, lapse=0 * chains.lapse)
        if self.scope.piles_up or self.moves_together:
            return chains._replace(hazard=chains.hazard.clamp_max(self.scope.most_hazard))
        return chains

    @property
    def _noise(self) -> Tensor:
        size = self.hyperprior.n_factors + self.layout.n_rows * self.layout.n_states
        return torch.from_numpy(
            np.zeros((size, LANES)) if self.scope.identical else _normal_draws(size, self.scope.n_draws)
        )

    @cached_property
    def _own_noise(self) -> Array:
        """`[parts, rows · states · draws]`: what each part of the noise adds to the logits, at a weight of 1."""
        draws = self._noise[self.hyperprior.n_factors :].numpy()
        return (self.hyperprior.noise_parts.swapaxes(1, 2) @ draws).reshape(-1, draws.size)

    def _logits(self, chains: Chains) -> Tensor:
        """`[rows, states, draws]`."""
        shared = chains.loadings.permute(1, 2, 0) @ self._noise[: self.hyperprior.n_factors]
        own = chains.noise @ torch.from_numpy(self._own_noise)
        return chains.mean[..., None] + shared + own.view(shared.shape)


@cache
def _normal_draws(size: int, n_draws: int) -> Array:
    """`[size, draws]`, quasi-random and fixed, so that the likelihood is smooth in the parameters."""
    uniform = torch.quasirandom.SobolEngine(size, scramble=True, seed=0).draw(n_draws, dtype=torch.float64)
    return torch.special.ndtri(uniform.clamp(1e-6, 1 - 1e-6)).T.contiguous().numpy()


def _narrowing(leanings: Tensor) -> Tensor:
    """The precision that the features add to each z, such that over all the arms it stays standard normal."""
    return ((1 + 4 * leanings.var(dim=(0, 1), correction=0)).sqrt() - 1) / 2
