"""What a fit found, as figures in the log's own units. None reaches past the waits and dates that the log has."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rmab_agents.analysis import groups
from rmab_agents.analysis.cycles import named_cycles
from rmab_agents.analysis.fitted import FittedArms
from rmab_agents.planning.beliefs import advance
from rmab_gym.checks import Array

Facts = dict[str, Any]

#: Nothing is said of a state, or of a part of a cycle, with fewer sightings.
_LEAST_SIGHTINGS = 10
_N_AVERAGED = 300  # arms or sightings
_MOST_PHASES, _MOST_WAITS = 12, 200


def findings(model: FittedArms) -> Facts:
    return {"unit": model.clock.unit, "pace": pace(model), "seasons": seasons(model), "features": features(model)}


def mean_laws(chains: Array, origin: int, waits: Array) -> Array:
    """`[waits, states]`: the mean law of `chains`, `[arms, 2, states, states]`, after a contact that found `origin`."""
    arm, wait = (grid.ravel() for grid in np.meshgrid(np.arange(len(chains)), waits))
    laws = advance(chains[arm, 1, origin][:, None], chains[:, :1], arm, wait - 1)
    return laws.reshape(len(waits), len(chains), -1).mean(axis=1)


def pace(model: FittedArms) -> list[Facts]:
    """How a chance moves with the wait since a contact, cycles apart.

    After a restart it is the chance of each state or a higher one, and otherwise that of finding the same state again.
    """
    moves, restarts, found = model.log.transitions(), model.contact == "restart", []
    chains = _best_single_chain(model) if model.is_summarised else model.transitions
    for state in range(int(restarts), len(model.states)):
        followed = (moves.last_state == state) | restarts
        if model.is_summarised:  # the log's waits are not kept, so go as far as one round of all the arms
            arms, ends = np.zeros(1, int), [1, 1 + model.n_arms // model.budget]
            n_visits = model.n_transitions // (1 if restarts else len(model.states))
        elif (n_visits := int(followed.sum())) >= _LEAST_SIGHTINGS:
            arms = _spread(np.unique(moves.arm) if restarts else moves.arm[followed])
            ends = np.quantile(moves.gap[followed] + 1, [0.05, 0.95], method="nearest").tolist()
        else:
            continue
        waits = np.unique(np.geomspace(ends[0], ends[1], _MOST_WAITS).round().astype(int))
        laws = mean_laws(chains[arms], state, waits)
        chances = laws[:, state:].sum(axis=1) if restarts else laws[:, state]
        found.append({"state": model.states[state], "n_visits": n_visits} | _course(waits, chances, rises=restarts))
    return found


def _best_single_chain(model: FittedArms) -> Array:
    """`[1, 2, states, states]`. Arms fitted alone lean on a flat prior, so their mean says little of the log."""
    return np.stack(np.broadcast_arrays(*model.layout.matrices(model.population[:1])), axis=1)


def _course(waits: Array, chances: Array, rises: bool) -> Facts:
    """The chance at the shortest and the longest usual wait, and the first wait between at which it passes a half."""
    is_past = chances >= 0.5 if rises else chances <= 0.5
    even = int(waits[is_past.argmax()]) if is_past.any() and not is_past[0] else None
    return {"waits": waits[[0, -1]].tolist(), "chances": chances[[0, -1]].tolist(), "even_after": even}


def _spread(values: Array) -> Array:
    """At most `_N_AVERAGED` of `values`, from end to end."""
    return values[np.linspace(0, len(values) - 1, min(len(values), _N_AVERAGED)).astype(int)]


def seasons(model: FittedArms) -> list[Facts]:
    """For each cycle in use, the expected worth of the same visits if they were moved to each part of it."""
    calendar, sightings, found = model.prior.calendar, model.posterior.sightings, []
    names = {length: name for name, length in named_cycles(model.log).items()}
    for cycle in calendar.cycles:
        columns = [column for wave in calendar.waves if wave[0] == cycle for column in calendar.pair(*wave)]
        is_shared = bool(model.prior.coefficients[0, columns].any())
        differs = model.prior.coefficients[1:, columns].any() or any(
            one.column in columns for one in model.prior.random_effects
        )
        if not (is_shared or differs):
            continue
        phases = pd.Series(sightings.period).groupby(_phases(model, sightings.period, cycle, names.get(cycle)))
        parts = [periods.to_numpy() for _, periods in phases if len(periods) >= _LEAST_SIGHTINGS]
        profile = [
            {"when": _phase_name(model, periods, names.get(cycle)), "worth": _worth_in(model, periods, columns)}
            for periods in parts
        ]
        if len(profile) > 1:
            facts = {"cycle": names.get(cycle), "length": float(cycle), "shared": is_shared, "differs": bool(differs)}
            found.append(facts | {"profile": profile})
    return found


def _dates(model: FittedArms, periods: Array) -> pd.DatetimeIndex:
    """The middle day of each period."""
    days = (model.clock.days(periods) + model.clock.days(periods + 1) - 1) // 2
    return pd.DatetimeIndex(days.astype(np.int64).astype("datetime64[D]"))


def _phases(model: FittedArms, periods: Array, cycle: float, name: str | None) -> Array:
    if name is not None:
        return np.asarray(_dates(model, periods).month if name == "year" else _dates(model, periods).day_of_week)
    return (periods / cycle % 1 * min(_MOST_PHASES, round(cycle)) + 1e-6).astype(int)


def _phase_name(model: FittedArms, periods: Array, name: str | None) -> str:
    """A cycle with no name is told by the last time that it was at this point."""
    if name is None:
        return model.clock.label(periods.max())
    dates = _dates(model, periods[:1])
    return str((dates.month_name() if name == "year" else dates.day_name())[0])


def _worth_in(model: FittedArms, periods: Array, columns: list[int]) -> float:
    """Of a spread of the log's sightings, with the calendar's `columns` as they are in `periods`."""
    posterior, prior = model.posterior, model.prior
    some = _spread(np.arange(len(posterior.sightings.arm)))
    arm, row, gap, _, period = posterior.sightings.take(some)
    in_cycle = np.isin(np.arange(prior.coefficients.shape[1]), columns)
    cycle, rest = (replace(prior, coefficients=prior.coefficients * kept) for kept in (in_cycle, ~in_cycle))
    shifts = rest.shifts(posterior.features, arm, period, gap) + posterior.track.effect[some]
    shifts += cycle.shifts(posterior.features, arm, np.resize(_spread(periods), len(arm)), gap)
    chains = prior.shifted(np.tensordot(posterior.track.beliefs.weights[arm], prior.particles[0], 1), shifts)
    each = np.arange(len(arm))
    laws = advance(chains[each, row][:, None], model.layout.matrices(chains)[0][:, None], each, gap)
    return float((laws @ model.rewards).mean())


def features(model: FittedArms) -> list[Facts]:
    """Whether the fit uses each feature, and the mean forecast for the visits to each of its groups."""
    found, used = [], _features_in_use(model)
    for name, group in groups.by_feature(model.log).items():
        arm = model.posterior.sightings.arm
        visits = pd.DataFrame({"arm": arm, "worth": model.posterior.track.laws @ model.rewards})
        rows = [
            {"group": label, "n_arms": part["arm"].nunique(), "worth": float(part["worth"].mean())}
            for label, part in visits.groupby(group[arm], observed=True)
            if part["arm"].nunique() >= groups.LEAST_ARMS
        ]
        found.append({"feature": name, "used": name in used, "groups": rows})
    return found


def _features_in_use(model: FittedArms) -> set[str]:
    prior, names = model.prior, model.encoding.names
    has_weight = prior.coefficients[1:].any(axis=1) | prior.factor_means[1:].any(axis=1)
    terms = [*model.posterior.features.terms[has_weight], *(effect.sharers for effect in prior.random_effects)]
    return {names[term] for term in terms if term >= 0}
