"""A fitted model as a saved file."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from rmab_agents import migrations, storage
from rmab_agents.analysis.fitted import FittedArms, feature_table
from rmab_agents.inference.model import packing
from rmab_agents.inference.model.features import Encoding
from rmab_agents.inference.model.sightings import Layout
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
    "log_likelihood",
    "warnings",
)
_ROW_TYPES = dict(zip(Entries._fields, (np.int32, float, np.int64, np.int8, bool, bool), strict=True))


def save(model: FittedArms, path: storage.PathLike) -> None:
    log, texts = model.log, ("arm", "feature", "text")
    facts = {name: getattr(model, name) for name in (*_FACTS, "arms", "states", "read_options", "is_summarised")}
    facts |= {"clock": asdict(log.clock), "encoding": asdict(model.encoding)}
    facts["traits"] = {name: log.traits[name].tolist() for name in texts}
    arrays = {name: getattr(model, name) for name in ("rewards", "population", "particle_set", "attempts")}
    arrays |= {f"row_{name}": getattr(log.visits, name).astype(kind) for name, kind in _ROW_TYPES.items()}
    arrays |= {f"trait_{name}": log.traits[name].to_numpy(float) for name in ("number", "since")}
    arrays |= {} if model.effect is None else {"effect": np.stack(model.effect)}
    storage.save_archive(path, "model", facts, arrays | packing.pack_population(model.prior))


def load(path: storage.PathLike) -> dict[str, Any]:
    """The fields of the saved `FittedArms`."""
    with storage.load_archive(path, "model") as (facts, arrays):
        migrations.upgrade_model(facts, arrays)
        layout, log = Layout(len(facts["states"]), facts["contact"]), _log(facts, arrays)
        shapes = {
            "rewards": (layout.n_states,),
            "population": (3, layout.n_rows, layout.n_states),
            "attempts": (len(log.arms), 2),
            "particle_set": (len(log.arms),),
        }
        checked = {name: storage.entry(arrays, name, shape) for name, shape in shapes.items()}
        encoding = Encoding(facts["encoding"]["labels"], facts["encoding"]["numbers"])
        prior = packing.unpack_population(arrays, layout, encoding.encode(feature_table(log, encoding)))
        if not np.isin(checked["particle_set"], range(len(prior.particles))).all():
            raise storage.DamagedArray("an arm's record is out of range")
        effect = Estimate(*storage.entry(arrays, "effect", (3, layout.n_states))) if "effect" in arrays else None
        fields = {name: facts[name] for name in (*_FACTS, "is_summarised")}
        return fields | checked | {"log": log, "prior": prior, "encoding": encoding, "effect": effect}


def _log(facts: dict[str, Any], arrays: dict[str, Array]) -> ContactLog:
    shape = arrays["row_arm"].shape[:1]
    rows = Entries(*(storage.entry(arrays, f"row_{name}", shape).astype(kind) for name, kind in _ROW_TYPES.items()))
    arm, state = rows.arm.astype(np.int64), rows.state.astype(np.int64)
    if not (np.isin(arm, range(len(facts["arms"]))).all() and np.isin(state, range(-1, len(facts["states"]))).all()):
        raise storage.DamagedArray("a sighting is out of range")
    fields = facts["traits"] | {name: arrays[f"trait_{name}"] for name in ("number", "since")}
    if len(set(map(len, fields.values()))) > 1:
        raise storage.DamagedArray("the features do not line up")
    traits = pd.DataFrame(fields) if len(fields["arm"]) else no_traits()
    clock = Clock(facts["clock"]["uses_dates"], facts["clock"]["period"])
    visits = rows._replace(arm=arm, state=state).merged(rows.time)
    return ContactLog(facts["arms"], facts["states"], visits, traits, clock, facts["read_options"])
