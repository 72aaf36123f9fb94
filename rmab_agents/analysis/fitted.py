"""Arms fitted to a log, and what later rows do to them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from rmab_agents.analysis.words import Words
from rmab_agents.inference.model.features import Encoding
from rmab_agents.inference.model.gaps import success_rates
from rmab_agents.inference.model.population import Features
from rmab_agents.reading.contact_log import ContactLog, Transitions
from rmab_agents.reading.entries import Entries
from rmab_agents.reading.states import UNLABELED
from rmab_agents.reading.times import Clock
from rmab_gym.checks import Array

#: A share of a log's visits that is too small to lean on.
HARDLY_ANY = 0.05


@dataclass(frozen=True, repr=False, eq=False)
class Fitted:
    """What a fit of any kind holds.

    Attributes:
        log: the rows from which each arm's belief is worked out.
        is_summarised: whether each arm has particles of its own in place of its past, so that `log` starts with
            its last sighting. So it is with no pooling, and in files of format 1.
        attempts: `[arms, 2]`, how often each arm was tried and reached.
        budget: the log's mean number of contacts per period.
        fitted_to, last_period: the last period that the fit saw, and the last of any row.
    """

    log: ContactLog
    is_summarised: bool
    encoding: Encoding
    contact: str
    pooling: str
    objective: str
    attempts: Array
    budget: int
    fitted_to: int
    last_period: int
    n_transitions: int
    randomised: bool
    words: Words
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
    def contact_prob(self) -> Array:
        """Each arm's chance of being reached, `[arms]`."""
        return success_rates(*self.attempts.T)

    @property
    def effect_warnings(self) -> list[str]:
        """Those of the warnings that cast doubt on what a contact does."""
        return [text for text in self.warnings if "a contact's effect" in text or "the effect of a contact" in text]

    @cached_property
    def features(self) -> Features:
        return self.encoding.encode(feature_table(self.log, self.encoding))

    @property
    def forecasts(self) -> Array:
        """The expected worth of each of the log's transitions, from the periods before it."""
        raise NotImplementedError

    def worth(self, rows: Entries | Transitions) -> Array:
        """Of what each of `rows` found."""
        raise NotImplementedError

    def _for_more_arms(self, for_all: Callable[[Array], Array]) -> Self:
        """With `for_all` applied to each array of its own kind that has an entry for each arm."""
        raise NotImplementedError

    @cached_property
    def gaps(self) -> Array:
        return self.log.transitions().gap

    @cached_property
    def usual_gap(self) -> int:
        return int(np.median(self.gaps)) if len(self.gaps) else self.n_arms // self.budget

    def updated(self, newer: ContactLog, notes: list[str]) -> Self:
        """The same population, with the rows, arms and features of `newer` too. A row that is here counts once."""
        newer = newer.among(self.arms, notes)
        known = pd.Index(newer.arms).get_indexer(self.arms)

        def for_all(values: Array, default: float = 0) -> Array:
            every = np.full((len(newer.arms), *values.shape[1:]), default, values.dtype)
            every[known] = values
            return every

        if self.is_summarised:
            first, visits = self.log.during(stop=self.fitted_to + 1).last_sightings(), newer.visits
            counted_to = for_all(np.where(first[0] == UNLABELED, -np.inf, first[1]), -np.inf)[visits.arm]
            is_failure = (visits.state == UNLABELED) & ~visits.closed
            is_new_attempt = (visits.period > self.fitted_to) | ~np.isin(visits.arm, known)
            newer = newer.keeping(np.where(is_failure, is_new_attempt, visits.period >= counted_to))
        log = self.log.followed_by(newer, notes)
        return replace(
            self._for_more_arms(for_all),
            log=log,
            attempts=log.attempts() + for_all(self.attempts - self.log.attempts()),
            last_period=int(log.period.max(initial=self.last_period)),
        )


def feature_table(log: ContactLog, encoding: Encoding | None = None) -> pd.DataFrame:
    """A row for each arm and a column for each feature, of floats or of labels: as in `encoding`, if there is one."""
    columns, by_feature = {}, dict(iter(log.traits.groupby("feature")))
    for name in log.options.get("features", []):
        values = by_feature.get(name, log.traits[:0]).set_index("arm")
        columns[name] = typed(values, None if encoding is None else name in encoding.numbers).reindex(log.arms)
    return pd.DataFrame(columns, index=log.arms)


def typed(values: pd.DataFrame, has_numbers: bool | None = None) -> pd.Series:
    """The `number` or the `text` of each of `values`. By default, whichever suits them."""
    if _holds_numbers(values) if has_numbers is None else has_numbers:
        return values["number"].astype(float)
    return values["text"].astype(object).map(str.casefold).astype(object)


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
