"""Fitting arms to a contact log."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.special

from rmab_agents.analysis import doubts
from rmab_agents.analysis.fitted import feature_table, sightings_of
from rmab_agents.analysis.model import Model
from rmab_agents.analysis.seasons import scope_of
from rmab_agents.inference.filter.posterior import Posterior
from rmab_agents.inference.filter.scoring import log_chances
from rmab_agents.inference.fit.contact_effect import contact_effect
from rmab_agents.inference.fit.estimator import Estimator
from rmab_agents.inference.fit.scope import Sample
from rmab_agents.inference.fit.transport import SHARED_SVGD
from rmab_agents.inference.model.features import Encoding
from rmab_agents.inference.model.population import Population
from rmab_agents.inference.model.priors import Dirichlet, LogitNormal
from rmab_agents.inference.model.sightings import Layout, Sightings
from rmab_agents.inference.samplers.metropolis import metropolis
from rmab_agents.inference.samplers.particles import ParticleSettings, one_thread
from rmab_agents.inference.samplers.per_arm import PerArmLearner
from rmab_agents.planning.estimates import Estimate
from rmab_agents.reading.contact_log import ContactLog
from rmab_agents.reading.log import as_log
from rmab_agents.reading.options import as_rewards
from rmab_agents.reading.traits import no_traits
from rmab_gym import checks
from rmab_gym.checks import Array
from rmab_gym.problem import CONTACTS

_N_PARTICLES = 32  # of an arm that has its own, or of the one chain under full pooling
_OWN_SVGD = ParticleSettings(_N_PARTICLES, svgd_steps=10)
_ITERATIONS, _SHARED_STEPS = 40, 30
_MOST_FOR_SVGD = 20_000  # sightings
_ESTIMATION_SHARE = 0.7  # of a fit's time, roughly
#: The most probabilities that a model may hold for one particle of every arm. They take 1.3 GB in all.
MAX_UNKNOWNS = 5_000_000


def fit(
    log: Any,
    *,
    contact: str = "restart",
    pooling: str = "partial",
    rewards: str | Sequence[float] | None = None,
    objective: str = "collect",
    season: str | float | None = None,
    svgd_steps: int | None = None,
    seed: int = 0,
    progress: Callable[[float], None] | None = None,
    **read_options: Any,
) -> Model:
    """Learn how the arms of a log change between contacts.

    Args:
        log: a path, a DataFrame or `read_log`'s result. `read_options` are that function's keywords.
        contact: what a contact does: "restart" the arm, nothing ("none"), or something to be "learned".
        pooling: "partial" lets arms differ around a fitted population, "full" makes them all one chain,
            and "none" fits each alone.
        rewards: what each state is worth. The default is 1, 4, 9, ...
        objective: "collect" if value is gathered on contact, "maintain" if it accrues while an arm is in a state.
        season: "auto" uses change points, a trend and cycles as far as the log supports them. "week", "year" or a
            number of periods names the cycle, and "none" gives chains that never change. The default is "auto", or
            "none" under full pooling.
        svgd_steps: how many steps move the particles. The default is 30, or 10 with no pooling. At 0, pooled arms
            keep to a Gaussian.
        progress: is called now and then with the share of the work that is done.
    """
    checks.one_of("--contact", contact, CONTACTS)
    checks.one_of("--pooling", pooling, ("partial", "full", "none"))
    checks.one_of("--objective", objective, ("collect", "maintain"))
    rng = np.random.default_rng(checks.whole_number("--seed", seed, 0))
    svgd = _OWN_SVGD if pooling == "none" else replace(SHARED_SVGD, svgd_steps=_SHARED_STEPS)
    if svgd_steps is not None:
        svgd = replace(svgd, svgd_steps=checks.whole_number("--svgd-steps", svgd_steps, 0))
    log = replace(as_log(log, read_options), details=no_traits())
    layout = Layout(len(log.states), contact)
    sightings = sightings_of(log, layout)
    worth = as_rewards(rewards, layout.n_states, f"states {', '.join(log.states)}")
    if not len(sightings.arm):
        raise ValueError(
            f"no arm was seen in two different periods, so there is nothing to learn from; check --arm"
            f" (now {log.options['arm']!r}) and --period"
        )
    if pooling != "full" and len(log.arms) * layout.n_rows * layout.n_states > MAX_UNKNOWNS:
        raise ValueError(
            f"{len(log.arms):,} arms with {layout.n_states} states are past the limit for fitting each arm;"
            " use fewer states, or --pooling full"
        )

    if log.options.get("action") and not log.contacted.any():
        raise ValueError(f"column {log.options['action']!r} says that no row was a contact; check --action")

    table, informed = feature_table(log), np.unique(sightings.arm)
    encoding = Encoding.of(table.iloc[informed])
    estimator = Estimator(layout, encoding.encode(table), scope_of(season, pooling, log))
    advance_to = progress or (lambda share: None)
    with one_thread():
        converged = estimator.fit(sightings, _ITERATIONS, lambda share: advance_to(_ESTIMATION_SHARE * share))
        population = estimator.mixture(Sample.of(sightings, estimator.features, _MOST_FOR_SVGD), svgd)
        posterior = Posterior.shared(population, estimator.features, sightings)
        estimate, typical = _mean_arm(estimator, posterior, rng)
        effect = contact_effect(estimator, estimator.sample(sightings), worth) if contact == "learned" else None
        prior, sets = posterior.population, posterior.sets
        log_likelihood = float(log_chances(posterior.track.laws, sightings.state).sum())
        if pooling == "full":
            # The particles carry the uncertainty about the one chain. No arm's own rows are to tell them apart.
            prior = replace(
                prior, particles=typical[None], factors=prior.factors[:1].repeat(len(typical), axis=0), hazard=1.0
            )
        elif pooling == "none":
            sets = np.zeros_like(sets)
            sets[informed] = np.arange(1, len(informed) + 1)
            prior, log_likelihood = _each_alone(
                layout, sightings._replace(arm=sets[sightings.arm]), estimate.mean, svgd, rng
            )
        advance_to((1 + _ESTIMATION_SHARE) / 2)
        warnings = log.warnings + doubts.of_the_fit(log, contact, objective, converged)
        warnings += [] if effect is None else doubts.of_the_effect(log, effect, worth)
        warnings += doubts.of_the_options(log, season, estimator, encoding)
        warnings += doubts.of_the_contact(log, estimator)
    advance_to(1.0)

    return Model(
        log=_summary(log) if pooling == "none" else log,
        is_summarised=pooling == "none",
        prior=prior,
        encoding=encoding,
        contact=contact,
        pooling=pooling,
        objective=objective,
        rewards=worth,
        population=np.stack(estimate),
        effect=effect,
        particle_set=sets,
        attempts=log.attempts(),
        budget=log.budget(),
        fitted_to=int(log.period.max()),
        last_period=int(log.period.max()),
        n_transitions=len(sightings.arm),
        log_likelihood=log_likelihood,
        warnings=warnings,
    )


def _mean_arm(estimator: Estimator, posterior: Posterior, rng: np.random.Generator) -> tuple[Estimate, Array]:
    """The mean arm at the log's end, cycles apart, with its interval; and draws of the unshifted typical arm."""
    population, centre = posterior.population, estimator.gaussian().mean
    if estimator.scope.identical and not (population.coefficients.any() or population.random_effects):
        typical, starts = (
            estimator.hyperprior.typical,
            np.tile(population.particles[:, :1], (1, _N_PARTICLES, 1, 1)),
        )
        draws = metropolis(starts, posterior.sightings.as_one_arm(), typical.log_density, typical.covariance, rng)[0]
    else:
        draws = LogitNormal(centre, estimator.mean_covariance(posterior.sightings)).draw((200,), rng)
    period = int(posterior.sightings.period.max()) + 1
    weights, shifts = posterior.weights(period), posterior.shifts(period)[0]
    mean = posterior.mean_chains(weights, shifts).mean(axis=0)

    some = rng.integers(len(shifts), size=weights.shape[1])
    drawn = (np.log(weights[some] + 1e-300) + rng.gumbel(size=weights[some].shape)).argmax(axis=1)
    arms = np.log(population.shifted(population.particles[0, drawn], shifts[some]) + 1e-300)
    means = np.stack([scipy.special.softmax(arms + np.log(draw) - centre, axis=-1).mean(axis=0) for draw in draws])
    offset = mean - np.exp(arms).mean(axis=0)
    _, lower, upper = Estimate.of(means + offset, axis=0)
    return Estimate(mean, lower.clip(0, mean), upper.clip(mean, 1)), draws[-_N_PARTICLES:]


def _each_alone(
    layout: Layout, sightings: Sightings, mean: Array, svgd: ParticleSettings, rng: np.random.Generator
) -> tuple[Population, float]:
    """A set of particles for each arm under a flat prior, and the log-likelihood under their mean laws.

    Set 0 has no sightings. It is centred on `mean`, and is as wide as the flat prior.
    """
    learner = PerArmLearner(layout, sightings.arm.max() + 1, None, svgd, rng)
    learner.update(sightings.records, sightings.period, n_resamplings=3)
    learner.particles[0] = Dirichlet(layout.n_states * mean + 0.05).draw((_N_PARTICLES,), rng)
    return Population.unchanging(learner.particles), learner.log_probability(learner.counts)


def _summary(log: ContactLog) -> ContactLog:
    """Each arm's rows from its last sighting on."""
    return log.keeping(log.visits.period >= log.last_sightings()[1][log.visits.arm])
