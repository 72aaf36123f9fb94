"""A fitted model as a saved file."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from rmab_agents import migrations, storage
from rmab_agents.analysis.chains import FittedChains
from rmab_agents.analysis.fitted import Fitted, feature_table
from rmab_agents.analysis.stocks import FittedStocks
from rmab_agents.analysis.words import Words
from rmab_agents.inference.model import packing
from rmab_agents.inference.model.features import Encoding
from rmab_agents.inference.model.population import Features
from rmab_agents.inference.model.sightings import Layout
from rmab_agents.inference.stocks.packing import pack_stocks, unpack_stocks
from rmab_agents.planning.estimates import Estimate
from rmab_agents.reading.contact_log import ContactLog
from rmab_agents.reading.entries import Entries
from rmab_agents.reading.times import Clock
from rmab_agents.reading.traits import no_traits
from rmab_gym.checks import Array

_FACTS = (
    "contact",
    "pooling",
    "objective",
    "budget",
    "fitted_to",
    "last_period",
    "n_transitions",
    "is_summarised",
    "randomised",
    "warnings",
)
_CHAIN_FACTS, _CHAIN_ARRAYS = ("log_likelihood", "pace"), ("rewards", "population", "particle_set")
_ROW_TYPES = dict(zip(Entries._fields, (np.int32, float, np.int64, np.int8, bool, bool, float), strict=True))


def save(model: Fitted, path: storage.PathLike) -> None:
    log, texts = model.log, ("arm", "feature", "text")
    facts = {name: getattr(model, name) for name in (*_FACTS, "arms", "states", "read_options")}
    facts |= {"clock": asdict(log.clock), "encoding": asdict(model.encoding), "words": model.words._asdict()}
    facts["traits"] = {name: log.traits[name].tolist() for name in texts}
    arrays = {f"row_{name}": getattr(log.visits, name).astype(kind) for name, kind in _ROW_TYPES.items()}
    arrays |= {f"trait_{name}": log.traits[name].to_numpy(float) for name in ("number", "since")}
    arrays["attempts"] = model.attempts
    if isinstance(model, FittedStocks):
        arrays |= pack_stocks(model.stocks)
    elif isinstance(model, FittedChains):
        facts |= {name: getattr(model, name) for name in _CHAIN_FACTS}
        arrays |= {name: getattr(model, name) for name in _CHAIN_ARRAYS} | packing.pack_population(model.prior)
        arrays |= {} if model.effect is None else {"effect": np.stack(model.effect)}
    storage.save_archive(path, "model", facts, arrays)


def load(path: storage.PathLike) -> dict[str, Any]:
    """The fields of the saved `FittedChains` or `FittedStocks`."""
    with storage.load_archive(path, "model") as (facts, arrays):
        migrations.upgrade_model(facts, arrays)
        log, encoding = _log(facts, arrays), Encoding(facts["encoding"]["labels"], facts["encoding"]["numbers"])
        fields = {name: facts[name] for name in _FACTS} | {"log": log, "encoding": encoding}
        fields |= {"attempts": storage.entry(arrays, "attempts", (len(log.arms), 2)), "words": Words(**facts["words"])}
        features = encoding.encode(feature_table(log, encoding))
        return fields | (
            {"stocks": unpack_stocks(arrays, features)} if log.has_amounts else _chains(facts, arrays, features)
        )


def _chains(facts: dict[str, Any], arrays: dict[str, Array], features: Features) -> dict[str, Any]:
    layout = Layout(len(facts["states"]), facts["contact"])
    shapes = (layout.n_states,), (3, layout.n_rows, layout.n_states), (len(facts["arms"]),)
    checked = {name: storage.entry(arrays, name, shape) for name, shape in zip(_CHAIN_ARRAYS, shapes, strict=True)}
    prior = packing.unpack_population(arrays, layout, features)
    if not np.isin(checked["particle_set"], range(len(prior.particles))).all():
        raise storage.DamagedArray("an arm's record is out of range")
    effect = Estimate(*storage.entry(arrays, "effect", (3, layout.n_states))) if "effect" in arrays else None
    return {name: facts[name] for name in _CHAIN_FACTS} | checked | {"prior": prior, "effect": effect}


def _log(facts: dict[str, Any], arrays: dict[str, Array]) -> ContactLog:
    shape = arrays["row_arm"].shape[:1]
    rows = Entries(*(storage.entry(arrays, f"row_{name}", shape).astype(kind) for name, kind in _ROW_TYPES.items()))
    arm, state = rows.arm.astype(np.int64), rows.state.astype(np.int64)
    if not (
        np.isin(arm, range(len(facts["arms"]))).all() and np.isin(state, range(-1, len(facts["states"]) or 1)).all()
    ):
        raise storage.DamagedArray("a sighting is out of range")
    fields = facts["traits"] | {name: arrays[f"trait_{name}"] for name in ("number", "since")}
    if len(set(map(len, fields.values()))) > 1:
        raise storage.DamagedArray("the features do not line up")
    traits = pd.DataFrame(fields) if len(fields["arm"]) else no_traits()
    clock = Clock(facts["clock"]["uses_dates"], facts["clock"]["period"])
    visits = rows._replace(arm=arm, state=state).merged(rows.time)
    return ContactLog(facts["arms"], facts["states"], visits, traits, clock, facts["read_options"])
