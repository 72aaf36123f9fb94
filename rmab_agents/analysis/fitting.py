"""Fitting arms to a contact log."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.special

from rmab_agents.analysis import doubts, findings
from rmab_agents.analysis.chains import sightings_of
from rmab_agents.analysis.fitted import feature_table
from rmab_agents.analysis.model import ChainModel, Model, StockModel
from rmab_agents.analysis.seasons import scope_of
from rmab_agents.analysis.stocks import collections_of
from rmab_agents.analysis.words import Words
from rmab_agents.inference.filter.posterior import Posterior
from rmab_agents.inference.filter.scoring import log_chances
from rmab_agents.inference.fit.contact_effect import contact_effect
from rmab_agents.inference.fit.estimator import Estimator
from rmab_agents.inference.fit.scope import Sample, Scope
from rmab_agents.inference.fit.transport import SHARED_SVGD
from rmab_agents.inference.model.features import Encoding
from rmab_agents.inference.model.population import Features, Population
from rmab_agents.inference.model.priors import Dirichlet, LogitNormal
from rmab_agents.inference.model.sightings import Layout, Sightings
from rmab_agents.inference.samplers.metropolis import metropolis
from rmab_agents.inference.samplers.particles import ParticleSettings, one_thread
from rmab_agents.inference.samplers.per_arm import PerArmLearner
from rmab_agents.inference.stocks.fitting import fit_stocks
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
    randomised: bool = False,
    noun: str | None = None,
    unit: str | None = None,
    seed: int = 0,
    progress: Callable[[float], None] | None = None,
    **read_options: Any,
) -> Model:
    """Learn how the arms of a log change between contacts.

    Args:
        log: a path, a DataFrame or `read_log`'s result. `read_options` are that function's keywords. With
            `collected`, arms are stocks that a contact empties, and otherwise Markov chains.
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
        randomised: your word that the contacts were given at random, so that their effect is a cause.
        noun, unit: the words for an arm and for rewards in all output, such as "farm" and "kg".
        progress: is called now and then with the share of the work that is done.
    """
    checks.one_of("--contact", contact, CONTACTS)
    checks.one_of("--pooling", pooling, ("partial", "full", "none"))
    checks.one_of("--objective", objective, ("collect", "maintain"))
    rng = np.random.default_rng(checks.whole_number("--seed", seed, 0))
    words, advance_to = Words.of(noun, unit), progress or (lambda share: None)
    if svgd_steps is not None:
        checks.whole_number("--svgd-steps", svgd_steps, 0)
    log = replace(as_log(log, read_options), details=no_traits())
    moves = log.transitions()
    if not len(moves.arm):
        raise ValueError(
            f"no arm was seen in two different periods, so there is nothing to learn from; check --arm"
            f" (now {log.options['arm']!r}) and --period"
        )
    table, scope = feature_table(log), scope_of(season, pooling, log)
    encoding = Encoding.of(table.iloc[np.unique(moves.arm)])
    features, last_period = encoding.encode(table), int(log.period.max())
    fields: dict[str, Any] = {"contact": contact, "pooling": pooling, "objective": objective, "words": words}
    fields["randomised"] = bool(randomised)
    fields |= {"log": log, "encoding": encoding, "attempts": log.attempts(), "budget": log.budget()}
    fields |= {"fitted_to": last_period, "last_period": last_period, "n_transitions": len(moves.arm)}
    fields |= {
        "is_summarised": False,
        "warnings": log.warnings + doubts.of_the_options(log, season, scope, features, encoding),
    }
    model: Model
    with one_thread():
        if log.has_amounts:
            _check_for_amounts(log, contact, objective, pooling, rewards)
            fields["warnings"] += doubts.of_the_amounts(log)
            model = StockModel(**fields, stocks=fit_stocks(collections_of(log), features, scope, advance_to))
        else:
            model = _fit_chains(fields, features, scope, rewards, svgd_steps, rng, advance_to)
    advance_to(1.0)
    return replace(model, warnings=list(map(words.say, model.warnings)))


def _check_for_amounts(log: ContactLog, contact: str, objective: str, pooling: str, rewards: Any) -> None:
    conflicts = {
        f"--contact {contact}": contact != "restart",
        "--objective maintain": objective == "maintain",
        "--pooling none": pooling == "none",
        "--rewards": rewards is not None,
    }
    for flag in filter(conflicts.get, conflicts):
        raise ValueError(
            f"under --collected a contact empties a stock, and is paid its amount; leave out {flag}, or cut the amounts"
            " into states with --state and --bins"
        )
    if not log.transitions().amount.any():
        raise ValueError("no repeat visit collected anything, so there is nothing to learn from; check --collected")


def _fit_chains(
    fields: dict[str, Any],
    features: Features,
    scope: Scope,
    rewards: Any,
    svgd_steps: int | None,
    rng: np.random.Generator,
    advance_to: Callable[[float], None],
) -> ChainModel:
    """`fields` are those that every model has."""
    log, pooling = fields["log"], fields["pooling"]
    layout = Layout(len(log.states), fields["contact"])
    sightings, worth = (
        sightings_of(log, layout),
        as_rewards(rewards, layout.n_states, f"states {', '.join(log.states)}"),
    )
    if pooling != "full" and len(log.arms) * layout.n_rows * layout.n_states > MAX_UNKNOWNS:
        raise ValueError(
            f"{len(log.arms):,} arms with {layout.n_states} states are past the limit for fitting each arm;"
            " use fewer states, or --pooling full"
        )
    if log.options.get("action") and not log.contacted.any():
        raise ValueError(f"column {log.options['action']!r} says that no row was a contact; check --action")
    svgd = _OWN_SVGD if pooling == "none" else replace(SHARED_SVGD, svgd_steps=_SHARED_STEPS)
    svgd = svgd if svgd_steps is None else replace(svgd, svgd_steps=svgd_steps)

    estimator = Estimator(layout, features, scope)
    converged = estimator.fit(sightings, _ITERATIONS, lambda share: advance_to(_ESTIMATION_SHARE * share))
    population = estimator.mixture(Sample.of(sightings, estimator.features, _MOST_FOR_SVGD), svgd)
    posterior = Posterior.shared(population, estimator.features, sightings)
    estimate, typical = _mean_arm(estimator, posterior, rng)
    effect = contact_effect(estimator, estimator.sample(sightings), worth) if layout.contact == "learned" else None
    advance_to((1 + _ESTIMATION_SHARE) / 2)
    warnings = fields["warnings"] + doubts.of_the_fit(log, layout.contact, fields["objective"], converged)
    warnings += [] if effect is None else doubts.of_the_effect(log, effect, worth)
    if effect is not None or (layout.contact, fields["objective"]) == ("restart", "maintain"):
        warnings += doubts.of_the_reach(log)
    warnings += doubts.of_the_contact(log, estimator)
    model = ChainModel(
        **fields | {"warnings": warnings},
        prior=population,
        rewards=worth,
        population=np.stack(estimate),
        effect=effect,
        particle_set=posterior.sets,
        log_likelihood=float(log_chances(posterior.track.laws, sightings.state).sum()),
    )
    if pooling == "full":
        # The particles carry the uncertainty about the one chain. No arm's own rows are to tell them apart.
        factors = population.factors[:1].repeat(len(typical), axis=0)
        return replace(model, prior=replace(population, particles=typical[None], factors=factors, hazard=1.0))
    if pooling == "none":
        sets, informed = np.zeros_like(posterior.sets), np.unique(sightings.arm)
        sets[informed] = np.arange(1, len(informed) + 1)
        prior, fit = _each_alone(layout, sightings._replace(arm=sets[sightings.arm]), estimate.mean, svgd, rng)
        summary: dict[str, Any] = {"log": _summary(log), "is_summarised": True, "pace": findings.pace(model)}
        return replace(model, prior=prior, particle_set=sets, log_likelihood=fit, **summary)
    return model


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
