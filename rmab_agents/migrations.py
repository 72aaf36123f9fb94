"""Saved files of earlier formats, brought to the present ones. Nothing else knows that there were others."""

from typing import Any

import numpy as np

from rmab_agents.inference.model import packing
from rmab_agents.inference.model.calendar import Calendar
from rmab_agents.inference.model.packing import Arrays
from rmab_agents.inference.model.population import Features, Population
from rmab_agents.inference.model.sightings import Layout
from rmab_agents.notes import warning
from rmab_agents.storage import DamagedArray, entry
from rmab_gym.checks import Array

Facts = dict[str, Any]


def upgrade_model(facts: Facts, arrays: Arrays) -> None:
    """Upgrade a model's file in place. Up to format 2 a row had only its period, and is taken to fall at its start."""
    if facts["format_version"] < 2:
        _summarised_from_format_1(facts, arrays)
    if facts["format_version"] < 3:
        from rmab_agents.reading.times import Clock  # an agent opens without pandas

        periods, clock = entry(arrays, "row_period", (None,)), Clock(**facts["clock"])
        arrays["row_time"] = clock.days(periods) if clock.uses_dates else periods * clock.length
        arrays["row_closed"] = arrays["row_amount"] = np.zeros(len(periods))
        facts |= {"fitted_to": facts["last_period"], "words": {}, "pace": None, "randomised": False}
    if facts["format_version"] < 4:
        facts["warnings"] = list(map(_note_from_sentence, facts["warnings"]))
        if facts.get("pace") is None:
            facts["pace"] = _pace_of_the_mean_chain(facts, arrays) if facts["is_summarised"] else []


def _note_from_sentence(text: str) -> Facts:
    """Up to format 3 a warning was only its sentence."""
    doubts_the_effect = "a contact's effect" in text or "the effect of a contact" in text
    return warning("saved_effect_warning" if doubts_the_effect else "saved_warning", text=text).to_json()


def _pace_of_the_mean_chain(facts: Facts, arrays: Arrays) -> list[Facts]:
    """Up to format 2 a summarised file held no counts. So go by its mean chain, as far as one round of all the arms."""
    states, restarts = facts["states"], facts["contact"] == "restart"
    layout = Layout(len(states), facts["contact"])
    passive, active = layout.matrices(entry(arrays, "population", (3, layout.n_rows, len(states)))[0])
    waits = [1, 1 + len(facts["arms"]) // facts["budget"]]
    laws = np.stack([active @ np.linalg.matrix_power(passive, wait - 1) for wait in waits])
    n_visits, pace = max(1, facts["n_transitions"] // (1 if restarts else len(states))), []
    for state in range(int(restarts), len(states)):
        chances = laws[:, 0, state:].sum(axis=1) if restarts else laws[:, state, state]
        counts = {"n_visits": n_visits, "overall": chances.mean(), "error": n_visits**-0.5, "waits": waits}
        pace.append({"state": states[state], "even_after": None, "chances": chances.tolist(), **counts})
    return pace


def _summarised_from_format_1(facts: Facts, arrays: Arrays) -> None:
    """It held each arm's particles and its last sighting."""
    n_arms = len(facts["arms"])
    facts |= {"is_summarised": True, "encoding": {"labels": {}, "numbers": {}}}
    facts["traits"] = {"arm": [], "feature": [], "text": []}
    arrays |= {"row_arm": np.arange(n_arms), "row_period": arrays["last_seen"], "row_state": arrays["last_state"]}
    arrays |= {"row_contacted": np.ones(n_arms, bool), "trait_number": np.zeros(0), "trait_since": np.zeros(0)}
    particles = entry(arrays, "particles", (None,) * 4)
    arrays |= packing.pack_population(Population.unchanging(particles, hazard=float(facts["pooling"] == "full")))


def upgrade_agent(facts: Facts, arrays: Arrays) -> None:
    """In place. Up to format 6 there was one random stream, so the one for learning begins at the saved seed.

    Up to format 7 a pooled RB-Stein also kept particles for each arm, drawn from its population and sightings. Those
    two are what it knew, and its posterior is filtered from them again.
    """
    version, problem = facts["format_version"], facts["problem"]
    facts["problem"] = {"n_actions": 2, "has_costs": False} | problem
    if version < 7:
        facts["learning_rng"] = None
    if "counters" not in arrays:  # only RB-Stein's arrays have ever changed
        return
    layout = Layout(problem["n_states"], problem["contact"], problem["restarts_to_zero"])
    if version < 2:
        facts["keywords"] |= {"features": None, "season": None, "exploration": 0.0}
        arrays |= {name: np.zeros(2, np.int64) for name in ("clock", "experience")}
        arrays["pending_periods"] = np.zeros(len(entry(arrays, "pending", (None, 4))), np.int64)
        if "population" in arrays:
            arrays |= _pooled_from_format_1(layout, problem["n_arms"], arrays)
    if version < 3 and "parameters" in arrays:
        # The up-down factor had no reach, which is a parameter of −2. It goes before the change's shift and the hazard.
        n_factors = len(entry(arrays, "narrowing", (None,)))
        arrays["parameters"] = np.insert(entry(arrays, "parameters", (None,)), -1 - n_factors, -2.0)
    if version < 6:
        arrays["left_alone"] = np.zeros(problem["n_arms"], np.int64)
    if version < 8 and facts["keywords"]["exploration"] and not facts["keywords"]["bonus"]:
        facts["keywords"]["bonus"] = None  # it explored by rules whose place the default bonus has taken


def _pooled_from_format_1(layout: Layout, n_arms: int, arrays: Arrays) -> Arrays:
    """Its counts had no dates, so they are taken as seen at the start."""
    records = layout.saved_records(arrays, "records", n_arms)
    records = records.repeat(entry(arrays, "weights", (len(records),)).astype(int), axis=0)
    parameters, n_factors = _parameters_from_format_1(layout, entry(arrays, "population", (None,)))
    return {
        "records": records,
        "periods": np.zeros(len(records), np.int64),
        "tallies": np.full(2, len(records)),
        "parameters": parameters,
        "terms": np.zeros((3, 1, n_factors + len(Calendar().terms))),
        "narrowing": np.zeros(n_factors),
        **packing.pack_features(Features.none(n_arms)),
        **packing.pack_time(Calendar(), ()),
    }


def _parameters_from_format_1(layout: Layout, saved: Array) -> tuple[Array, int]:
    """The vector of format 2 that gives the same chains, and its number of factors.

    The prior of format 1 was `wandering` for every kind of contact, and did not tie P1 to P0.
    """
    from rmab_agents.inference.model import hyperprior  # a model opens without Torch

    now, patterns = hyperprior.Hyperprior(layout), hyperprior.patterns_of(layout)
    centre, directions, scales = hyperprior.wandering(layout)
    if len(saved) != len(patterns) + directions.size + len(now.scales):
        raise DamagedArray("bad entry 'population'")
    shift, bend, log_scales = np.split(saved, [len(patterns), len(patterns) + directions.size])
    shift = np.linalg.lstsq(now.patterns.T, shift @ patterns + (centre - now.centre).ravel())[0]
    sizes = np.exp(hyperprior.SCALE_SPREAD * log_scales[: now.n_factors, None, None])
    old_scales, new_scales = (np.reshape(both[: now.n_factors], (-1, 1, 1)) for both in (scales, now.scales))
    lost = (sizes * (old_scales * directions - new_scales * now.directions)).reshape(now.n_factors, -1)
    bend = (bend.reshape(lost.shape) + lost / hyperprior.BEND_SPREAD) @ np.linalg.inv(now.tie)
    no_upward_bend, no_shared_noise, no_change = 0 * bend[0], [-1 / hyperprior.BEND_SPREAD], np.zeros(now.n_factors + 1)
    return np.concatenate([shift, bend.ravel(), log_scales, no_upward_bend, no_shared_noise, no_change]), now.n_factors
