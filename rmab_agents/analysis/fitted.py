"""Arms fitted to a log, and what later rows do to them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from rmab_agents.inference.filter.posterior import Posterior
from rmab_agents.inference.model.features import Encoding
from rmab_agents.inference.model.gaps import success_rates
from rmab_agents.inference.model.population import Population
from rmab_agents.inference.model.sightings import Layout, Sightings
from rmab_agents.planning.estimates import Estimate
from rmab_agents.reading.ids import as_known
from rmab_agents.reading.log import ROW_FIELDS, ContactLog
from rmab_agents.reading.states import UNLABELED
from rmab_agents.reading.times import Clock
from rmab_gym.checks import Array


@dataclass(frozen=True, repr=False, eq=False)
class FittedArms:
    """What a fit found.

    Attributes:
        log: the rows from which each arm's belief is worked out.
        is_summarised: whether each arm has particles of its own in place of its past, so that `log` starts with
            its last sighting. So it is with no pooling, and in files of format 1.
        prior: what was learned of the population.
        rewards: `[states]`, what each state is worth.
        population: `[3, rows, states]`: the mean arm, and the ends of its 90% interval. The rows are those of
            P0, then the restart distribution or P1.
        effect: what a contact does, where that was learned.
        particle_set: `[arms]`, each arm's set of the prior's particles. Set 0 is for an arm with none of its own.
        attempts: `[arms, 2]`, how often each arm was tried and reached.
        budget: the log's mean number of contacts per period.
        log_likelihood: of the log's transitions under the fitted arms.
    """

    log: ContactLog
    is_summarised: bool
    prior: Population
    encoding: Encoding
    contact: str
    pooling: str
    objective: str
    rewards: Array
    population: Array
    effect: Estimate | None
    particle_set: Array
    attempts: Array
    budget: int
    last_period: int
    n_transitions: int
    log_likelihood: float
    warnings: list[str]

    @property
    def arms(self) -> list[str]:
        return self.log.arms

    @property
    def n_arms(self) -> int:
        return len(self.arms)

    @property
    def states(self) -> list[str]:
        """The labels, from lowest to highest."""
        return self.log.states

    @property
    def clock(self) -> Clock:
        return self.log.clock

    @property
    def read_options(self) -> dict[str, Any]:
        return self.log.options

    @property
    def last_state(self) -> Array:
        return self.log.last_sightings()[0]

    @property
    def last_seen(self) -> Array:
        return self.log.last_sightings()[1]

    @property
    def particles(self) -> Array:
        return self.prior.particles

    @property
    def layout(self) -> Layout:
        return Layout(len(self.states), self.contact)

    @property
    def action_rewards(self) -> Array:
        return np.stack([self.rewards * (self.objective == "maintain"), self.rewards])

    @property
    def passive(self) -> Array:
        """The population's one-period matrix without contact, `[states, states]`."""
        return self.population[0, : len(self.states)]

    @property
    def contact_prob(self) -> Array:
        """Each arm's chance of being reached, `[arms]`."""
        return success_rates(*self.attempts.T)

    @cached_property
    def posterior(self) -> Posterior:
        features = self.encoding.encode(feature_table(self.log, self.encoding))
        return Posterior(self.prior, features, sightings_of(self.log, self.layout), self.particle_set)

    @property
    def transitions(self) -> Array:
        """Each arm's posterior mean P0 and P1 just after the log, cycles apart, `[arms, 2, states, states]`."""
        period = self.last_period + 1
        means = self.posterior.mean_chains(self.posterior.weights(period), self.posterior.shifts(period)[0])
        if self.is_summarised or self.prior.hazard == 1:
            means[self.particle_set == 0] = self.population[0]  # which set 0's few particles only stand for
        return np.stack(np.broadcast_arrays(*self.layout.matrices(means)), axis=1)

    def updated(self, newer: ContactLog, notes: list[str]) -> Self:
        """The same population, with the rows, arms and features of `newer` too. A row that is here counts once."""
        known = self.log
        if (newer.states, newer.clock) != (known.states, known.clock):
            raise ValueError(
                "the newer log has other states or periods than the model; read it as the first was, or fit again"
            )
        ids = as_known(newer.arms, known.arms, notes)
        arms = list(dict.fromkeys([*known.arms, *ids]))
        n_new = len(arms) - self.n_arms
        newer = replace(newer, arm=pd.Index(arms).get_indexer(ids)[newer.arm])
        notes += _lowered_states(known, newer)
        if self.is_summarised:
            counted = np.pad(
                np.where(self.last_state == UNLABELED, -np.inf, self.last_seen), (0, n_new), constant_values=-np.inf
            )
            is_new_attempt = (newer.period > self.last_period) | (newer.arm >= self.n_arms)
            newer = newer.take(np.where(newer.state == UNLABELED, is_new_attempt, newer.period >= counted[newer.arm]))
        traits = newer.traits.assign(arm=newer.traits["arm"].map(dict(zip(newer.arms, ids, strict=True))))
        # A roster speaks for today. Otherwise an arm's first value stands.
        traits = (
            pd.concat([traits, known.traits]).sort_values("since", kind="stable").drop_duplicates(["arm", "feature"])
        )
        rows: dict[str, Any] = {
            name: np.concatenate([getattr(known, name), getattr(newer, name)]) for name in ROW_FIELDS
        }
        log = replace(known, arms=arms, traits=traits, **rows).merged()
        return replace(
            self,
            log=log,
            particle_set=np.pad(self.particle_set, (0, n_new)),
            attempts=log.attempts() + np.pad(self.attempts - known.attempts(), ((0, n_new), (0, 0))),
            last_period=int(newer.period.max(initial=self.last_period)),
        )


def _lowered_states(known: ContactLog, newer: ContactLog) -> list[str]:
    """A note on entries of `newer` that may be corrections, or second visits. Both logs number their arms alike."""
    if not (len(known.arm) and len(newer.arm)):
        return []
    span = np.ptp(np.concatenate([known.period, newer.period])) + 1
    known_keys, keys = (log.arm * span + log.period for log in (known, newer))
    match = np.searchsorted(known_keys, keys).clip(max=len(known_keys) - 1)
    lower = np.flatnonzero(
        (known_keys[match] == keys) & (newer.state != UNLABELED) & (newer.state < known.state[match])
    )
    if not len(lower):
        return []
    arm, when = known.arms[newer.arm[lower[0]]], known.clock.label(newer.period[lower[0]])
    return [
        f"{len(lower):,} visit(s) have a lower state in the newer log than in the model, such as {arm!r} at {when}."
        " The higher one was kept; if these are corrections, fit again."
    ]


def sightings_of(log: ContactLog, layout: Layout) -> Sightings:
    moves = log.transitions()
    return Sightings.of(layout.records(*moves[:4], moves.contacted), moves.period)


def feature_table(log: ContactLog, encoding: Encoding | None = None) -> pd.DataFrame:
    """A row for each arm and a column for each feature, of floats or of labels: as in `encoding`, if there is one."""
    columns, by_feature = {}, dict(iter(log.traits.groupby("feature")))
    for name in log.options.get("features", []):
        values = by_feature.get(name, log.traits[:0]).set_index("arm")
        has_numbers = _holds_numbers(values) if encoding is None else name in encoding.numbers
        column = (
            values["number"].astype(float)
            if has_numbers
            else values["text"].astype(object).map(str.casefold).astype(object)
        )
        columns[name] = column.reindex(log.arms)
    return pd.DataFrame(columns, index=log.arms)


def _holds_numbers(values: pd.DataFrame) -> bool:
    """Whether numbers outdo words, in arms and in variety. Words such as "unknown" are then blanks."""
    is_number = values["number"].notna()
    n_numbers, n_words = values["number"].nunique(), values["text"][~is_number].nunique()
    return bool(is_number.mean() >= 0.9 or n_numbers >= 2 * max(1, n_words))


def unusable_values(log: ContactLog, encoding: Encoding) -> list[str]:
    """For each feature that has any, a note on the values that `encoding` takes as blanks."""
    table, notes = feature_table(log, encoding), []
    for name, given in log.traits[log.traits["feature"].isin(table.columns)].groupby("feature"):
        values = table[name][given["arm"]]
        is_lost = (
            values.isna() if name in encoding.numbers else ~values.isin(encoding.labels.get(name, []))
        ).to_numpy()
        if is_lost.any():
            why = "is not a number" if name in encoding.numbers else "was not shared by two arms in the fit"
            example = given["text"][is_lost].iloc[0][:40]
            notes.append(f"For {is_lost.sum():,} arm(s), {name} {why}, such as {example!r}. It is taken as blank.")
    return notes
