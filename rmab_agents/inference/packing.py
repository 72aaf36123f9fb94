"""Populations and features as the plain arrays of a saved file, checked as they are read back."""

import numpy as np

from rmab_agents.inference.calendar import Calendar
from rmab_agents.inference.counts import Layout
from rmab_agents.inference.population import AVERAGED, EACH_ARM, Features, Level, Population
from rmab_agents.storage import DamagedArray, entry
from rmab_gym.checks import Array

Arrays = dict[str, Array]


def pack_features(features: Features) -> Arrays:
    return {f"feature_{name}": array for name, array in features._asdict().items()}


def unpack_features(arrays: Arrays, n_arms: int) -> Features:
    terms = entry(arrays, "feature_terms", (None,))
    columns, labels = (
        entry(arrays, "feature_columns", (n_arms, len(terms))),
        entry(arrays, "feature_labels", (n_arms, None)),
    )
    return Features(columns, terms, labels)


def pack_time(calendar: Calendar, levels: tuple[Level, ...]) -> Arrays:
    ends = [end for end in (calendar.start, calendar.end, calendar.cycles_end) if end is not None]
    return {"cycles": np.array(calendar.cycles), "calendar": np.array(ends), "levels": np.reshape(levels, (-1, 4))}


def unpack_time(arrays: Arrays, n_labels: int) -> tuple[Calendar, tuple[Level, ...]]:
    calendar = Calendar(
        tuple(entry(arrays, "cycles", (None,)).tolist()), *entry(arrays, "calendar", (None,)).tolist()[:3]
    )
    levels = tuple(
        Level(int(who), int(column), *rest) for who, column, *rest in entry(arrays, "levels", (None, 4)).tolist()
    )
    for level in levels:
        is_known = EACH_ARM <= level.sharers < n_labels and AVERAGED <= level.column < len(calendar.terms)
        if not (is_known and level.memory > 0):
            raise DamagedArray("a level is out of range")
    return calendar, levels


def pack_population(population: Population) -> Arrays:
    names = "upward", "factors", "leanings", "narrowing", "lapse", "coefficients", "hazard"
    arrays = {name: np.asarray(getattr(population, name)) for name in names}
    return arrays | {"particles": population.draws} | pack_time(population.calendar, population.levels)


def unpack_population(arrays: Arrays, layout: Layout, features: Features) -> Population:
    draws = entry(arrays, "particles", (None, None, layout.n_rows, layout.n_states))
    factors, n_columns = entry(arrays, "factors", (draws.shape[1], None)), 1 + len(features.terms)
    calendar, levels = unpack_time(arrays, features.labels.shape[1])
    return Population(
        draws=draws,
        upward=entry(arrays, "upward", draws.shape[2:]),
        factors=factors,
        leanings=entry(arrays, "leanings", (n_columns, factors.shape[1])),
        narrowing=entry(arrays, "narrowing", factors.shape[1:]),
        lapse=entry(arrays, "lapse", factors.shape[1:]),
        coefficients=entry(arrays, "coefficients", (n_columns, len(calendar.terms))),
        hazard=float(entry(arrays, "hazard", ())),
        calendar=calendar,
        levels=levels,
    )
