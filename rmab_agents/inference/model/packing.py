"""Populations and features as the plain arrays of a saved file, checked as they are read back."""

import numpy as np

from rmab_agents.inference.model.calendar import Calendar
from rmab_agents.inference.model.population import AVERAGED, EACH_ARM, Features, Population, RandomEffect
from rmab_agents.inference.model.sightings import Layout
from rmab_agents.storage import DamagedArray, entry
from rmab_gym.checks import Array

Arrays = dict[str, Array]

#: A population's fields, and what files call them.
_KEYS = {name: name for name in ("particles", "upward", "factors", "coefficients", "hazard")} | {
    "factor_means": "leanings",
    "factor_precision": "narrowing",
    "change_shift": "lapse",
}


def pack_features(features: Features) -> Arrays:
    return {f"feature_{name}": array for name, array in features._asdict().items()}


def unpack_features(arrays: Arrays) -> Features:
    terms = entry(arrays, "feature_terms", (None,))
    columns = entry(arrays, "feature_columns", (None, len(terms)))
    return Features(columns, terms, entry(arrays, "feature_labels", (len(columns), None)))


def pack_time(calendar: Calendar, effects: tuple[RandomEffect, ...]) -> Arrays:
    ends = [end for end in (calendar.start, calendar.end, calendar.cycles_end) if end is not None]
    return {"cycles": np.array(calendar.cycles), "calendar": np.array(ends), "levels": np.reshape(effects, (-1, 4))}


def unpack_time(arrays: Arrays, n_labels: int) -> tuple[Calendar, tuple[RandomEffect, ...]]:
    calendar = Calendar(
        tuple(entry(arrays, "cycles", (None,)).tolist()), *entry(arrays, "calendar", (None,)).tolist()[:3]
    )
    effects = tuple(
        RandomEffect(int(who), int(column), *rest) for who, column, *rest in entry(arrays, "levels", (None, 4)).tolist()
    )
    for effect in effects:
        is_known = EACH_ARM <= effect.sharers < n_labels and AVERAGED <= effect.column < len(calendar.terms)
        if not (is_known and effect.memory > 0):
            raise DamagedArray("a random effect is out of range")
    return calendar, effects


def pack_population(population: Population) -> Arrays:
    arrays = {key: np.asarray(getattr(population, name)) for name, key in _KEYS.items()}
    return arrays | pack_time(population.calendar, population.random_effects)


def unpack_population(arrays: Arrays, layout: Layout, features: Features) -> Population:
    particles = entry(arrays, "particles", (None, None, layout.n_rows, layout.n_states))
    factors, n_columns = entry(arrays, "factors", (particles.shape[1], None)), 1 + len(features.terms)
    calendar, effects = unpack_time(arrays, features.labels.shape[1])
    return Population(
        particles=particles,
        upward=entry(arrays, "upward", particles.shape[2:]),
        factors=factors,
        factor_means=entry(arrays, "leanings", (n_columns, factors.shape[1])),
        factor_precision=entry(arrays, "narrowing", factors.shape[1:]),
        change_shift=entry(arrays, "lapse", factors.shape[1:]),
        coefficients=entry(arrays, "coefficients", (n_columns, len(calendar.terms))),
        hazard=float(entry(arrays, "hazard", ())),
        calendar=calendar,
        random_effects=effects,
    )
