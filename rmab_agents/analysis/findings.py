"""What a fit found. The model says which patterns are real; each figure is a plain count of the log's own visits."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rmab_agents.analysis import groups
from rmab_agents.analysis.chains import FittedChains
from rmab_agents.analysis.cycles import named_cycles
from rmab_agents.analysis.fitted import HARDLY_ANY, Fitted
from rmab_agents.analysis.stocks import FittedStocks
from rmab_agents.inference.model.calendar import TREND, Calendar, well_covered
from rmab_agents.inference.stocks.law import LEVEL, columns_of
from rmab_agents.planning.beliefs import advance
from rmab_gym.checks import Array

Facts = dict[str, Any]

#: Nothing is said of a state, or of a part of a cycle, with fewer sightings.
_LEAST_SIGHTINGS = 10
#: A figure for one wait rests on this many visits, or a third of all, whose waits are within this factor of it.
_ENOUGH, _NEAR = 30, 1.35
_MOST_PHASES = 12


class _Terms(NamedTuple):
    """What a model uses. The arrays are `[calendar's columns]`."""

    calendar: Calendar
    is_shared: Array
    differs: Array
    features: set[str]


def findings(model: Fitted) -> Facts:
    terms = _terms(model)
    found = {"seasons": seasons(model, terms), "trend": trend(model, terms), "features": features(model, terms)}
    end = well_covered(model.log.seen.period)[1]
    is_thin = end < model.log.seen.period.max() and not model.is_summarised
    return {
        "unit": model.clock.unit,
        "pace": pace(model),
        "thin_after": model.clock.label(end) if is_thin else None,
    } | found


def mean_laws(chains: Array, origin: int, waits: Array) -> Array:
    """`[waits, states]`: the mean law of `chains`, `[arms, 2, states, states]`, after a contact that found `origin`."""
    arm, wait = (grid.ravel() for grid in np.meshgrid(np.arange(len(chains)), waits))
    laws = advance(chains[arm, 1, origin][:, None], chains[:, :1], arm, wait - 1)
    return laws.reshape(len(waits), len(chains), -1).mean(axis=1)


def pace(model: Fitted) -> list[Facts]:
    """What visits found after short and long waits.

    That is the mean amount; or after a restart, the share in each state or a higher one; or else the share in the
    same state again.
    """
    moves = model.log.transitions()
    if not isinstance(model, FittedChains):
        course = _course(moves.gap + 1, moves.amount)
        return [course | {"amounts": course.pop("chances"), "share_empty": float(np.mean(moves.amount == 0))}]
    if model.is_summarised:
        return _pace_of_the_mean_chain(model) if model.pace is None else model.pace
    restarts, laws, found = model.contact == "restart", model.posterior.track.laws, []
    for state in range(int(restarts), len(model.states)):
        followed = ((moves.last_state == state) | restarts) & (moves.contacted | (model.contact == "none"))
        if followed.sum() >= _LEAST_SIGHTINGS:
            counts = np.arange(len(model.states)) >= state if restarts else np.arange(len(model.states)) == state
            waits, forecasts = moves.gap[followed] + 1, laws[followed] @ counts
            course = _course(waits, counts[moves.state[followed]])
            found.append({"state": model.states[state], "even_after": _even_after(course, waits, forecasts)} | course)
    return found


def _course(waits: Array, outcomes: Array) -> Facts:
    """The mean outcome overall, and at the shortest and the longest of the usual waits."""
    shortest, longest = np.quantile(waits, [HARDLY_ANY, 1 - HARDLY_ANY], method="nearest")
    usual = np.unique(waits[(shortest <= waits) & (waits <= longest)])
    (first, early), (last, late) = _first_shown(usual, waits), _first_shown(usual[::-1], waits)
    error = np.sqrt(sum(max(outcomes[end].var(), outcomes.var()) / end.sum() for end in (early, late)))
    facts = {"n_visits": len(waits), "overall": float(outcomes.mean()), "error": float(error)}
    return facts | {"waits": [first, last], "chances": [float(outcomes[end].mean()) for end in (early, late)]}


def _first_shown(candidates: Array, waits: Array) -> tuple[int, Array]:
    """The first of `candidates` with enough visits at it or near it, and those visits; or else the median and all."""
    for wait, factor in product(candidates.tolist(), (1, _NEAR)):
        if (is_near := (wait <= factor * waits) & (waits <= factor * wait)).sum() >= min(_ENOUGH, len(waits) / 3):
            return wait, is_near
    return int(np.median(waits)), np.ones(len(waits), bool)


def _even_after(course: Facts, waits: Array, forecasts: Array) -> int | None:
    """The wait at which the forecasts for these visits pass a half, if the counts at the ends lie on either side."""
    (early, late), by_wait = course["chances"], pd.Series(forecasts).groupby(waits).agg(["mean", "size"])
    if (early - 0.5) * (late - 0.5) >= 0:
        return None
    excess = ((by_wait["mean"] - 0.5) * by_wait["size"] * np.sign(late - early))[::-1].cumsum()
    even = int(excess.idxmax())
    return even if course["waits"][0] < even <= course["waits"][1] else None


def _pace_of_the_mean_chain(model: FittedChains) -> list[Facts]:
    """Old summarised files hold no counts. So go by the best single chain, as far as one round of all the arms."""
    chain = np.stack(np.broadcast_arrays(*model.layout.matrices(model.population[:1])), axis=1)
    waits, restarts, found = np.array([1, 1 + model.n_arms // model.budget]), model.contact == "restart", []
    for state in range(int(restarts), len(model.states)):
        laws = mean_laws(chain, state, waits)
        chances = laws[:, state:].sum(axis=1) if restarts else laws[:, state]
        n_visits = max(1, model.n_transitions // (1 if restarts else len(model.states)))
        facts = {"state": model.states[state], "even_after": None, "n_visits": n_visits, "error": 1 / np.sqrt(n_visits)}
        found.append(facts | {"overall": chances.mean(), "waits": waits.tolist(), "chances": chances.tolist()})
    return found


def seasons(model: Fitted, terms: _Terms) -> list[Facts]:
    """For each cycle in use, the mean worth that visits found in each part of it."""
    calendar, seen, found = terms.calendar, model.log.seen, []
    names, visits = {length: name for name, length in named_cycles(model.log).items()}, _visits(model)
    for cycle in calendar.cycles:
        columns = [column for wave in calendar.waves if wave[0] == cycle for column in calendar.pair(*wave)]
        is_shared, differs = bool(terms.is_shared[columns].any()), bool(terms.differs[columns].any())
        profile = [
            {
                "when": _phase_name(model, part["period"].to_numpy(), names.get(cycle)),
                "worth": float(part["worth"].mean()),
            }
            for _, part in visits.groupby(_phases(model, seen.period, cycle, names.get(cycle)))
            if len(part) >= _LEAST_SIGHTINGS
        ]
        if (is_shared or differs) and len(profile) > 1:
            facts = {"cycle": names.get(cycle), "length": float(cycle), "shared": is_shared, "differs": differs}
            found.append(facts | {"profile": profile})
    return found


def trend(model: Fitted, terms: _Terms) -> Facts | None:
    """If one is in use, the mean worth that the first and the last third of the visits found."""
    if not terms.is_shared[TREND]:
        return None
    visits = _visits(model)
    until, since = visits["period"].quantile([1 / 3, 2 / 3], interpolation="nearest")
    worth = [float(visits["worth"][part].mean()) for part in (visits["period"] <= until, visits["period"] >= since)]
    dates = dict(
        zip(("until", "since", "level_from"), map(model.clock.label, (until, since, terms.calendar.end)), strict=True)
    )
    return dates | {"worth": worth}


def features(model: Fitted, terms: _Terms) -> list[Facts]:
    """Whether the fit uses each feature, and the mean worth that the visits to each of its groups found."""
    found, visits = [], _visits(model)
    for name, group in groups.by_feature(model.log).items():
        rows = [
            {"group": label, "n_arms": part["arm"].nunique(), "worth": float(part["worth"].mean())}
            for label, part in visits.groupby(group[visits["arm"].to_numpy()], observed=True)
            if part["arm"].nunique() >= groups.LEAST_ARMS
        ]
        found.append({"feature": name, "used": name in terms.features, "groups": rows})
    return found


def _visits(model: Fitted) -> pd.DataFrame:
    seen = model.log.seen
    return pd.DataFrame({"arm": seen.arm, "period": seen.period, "worth": model.worth(seen)})


def _dates(model: Fitted, periods: Array) -> pd.DatetimeIndex:
    """The middle day of each period."""
    days = (model.clock.days(periods) + model.clock.days(periods + 1) - 1) // 2
    return pd.DatetimeIndex(days.astype(np.int64).astype("datetime64[D]"))


def _phases(model: Fitted, periods: Array, cycle: float, name: str | None) -> Array:
    if name is not None:
        return np.asarray(_dates(model, periods).month if name == "year" else _dates(model, periods).day_of_week)
    return (periods / cycle % 1 * min(_MOST_PHASES, round(cycle)) + 1e-6).astype(int)


def _phase_name(model: Fitted, periods: Array, name: str | None) -> str:
    """A cycle with no name is told by the last time that it was at this point."""
    if name is None:
        return model.clock.label(periods.max())
    dates = _dates(model, periods[:1])
    return str((dates.month_name() if name == "year" else dates.day_name())[0])


def _terms(model: Fitted) -> _Terms:
    if isinstance(model, FittedStocks):
        stocks = model.stocks
        calendar, has_weight, sharers = stocks.calendar, stocks.coefficients[1:].any(axis=1), []
        is_used = np.zeros((2, len(calendar.terms)), bool)
        own = np.vstack([stocks.coefficients[1:], stocks.own])
        is_used[:, columns_of(calendar)] = stocks.coefficients[:, LEVEL:].any(axis=0), own[:, LEVEL:].any(axis=0)
    else:
        assert isinstance(model, FittedChains)
        prior = model.prior
        calendar, sharers = prior.calendar, [effect.sharers for effect in prior.random_effects if effect.sharers >= 0]
        has_weight = prior.coefficients[1:].any(axis=1) | prior.factor_means[1:].any(axis=1)
        is_random = np.isin(range(len(calendar.terms)), [effect.column for effect in prior.random_effects])
        is_used = np.stack([prior.coefficients[0] != 0, prior.coefficients[1:].any(axis=0) | is_random])
    names = {model.encoding.names[term] for term in (*model.features.terms[has_weight], *sharers)}
    return _Terms(calendar, is_used[0], is_used[1], names)
