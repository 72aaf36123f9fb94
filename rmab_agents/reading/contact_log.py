"""A contact log as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rmab_agents.notes import Note, Sentence, UserError, Words, info, say_all, say_warnings, warning
from rmab_agents.reading.entries import Entries
from rmab_agents.reading.ids import as_known
from rmab_agents.reading.states import UNLABELED, label_key
from rmab_agents.reading.times import Clock
from rmab_agents.reading.traits import no_traits
from rmab_gym.checks import Array


class Transitions(NamedTuple):
    """Pairs of consecutive sightings of one arm. The gap is the number of periods between the two."""

    arm: Array
    last_state: Array
    gap: Array
    state: Array
    period: Array
    amount: Array
    contacted: Array  # whether the first of the two was a contact

    def take(self, which: Array) -> "Transitions":
        return Transitions(*(field[which] for field in self))


@dataclass(frozen=True, repr=False)
class ContactLog:
    """`arm`, `period`, `state` and `contacted` have an entry for each arm and period with a row, in that order.

    Attributes:
        arms, states: the ids, sorted, and the labels that `arm` and `state` number.
        visits: an entry for each arm and time. So a correction can be told from a second visit in the period.
        traits: the features' values, as `traits.no_traits` describes.
        options: the keywords with which `read_log` reads a later export of the same log.
        rows: how many rows there were, and of those how many were used, merged, unlabeled and skipped.
        noted: what the reader chose or skipped. `notes` has it as sentences, in the user's `words`.
        details: like `traits`, of columns that only a plan or an audit may see.
    """

    arms: list[str]
    states: list[str]
    visits: Entries
    traits: pd.DataFrame
    clock: Clock
    options: dict[str, Any]
    rows: dict[str, int] = field(default_factory=dict)
    noted: list[Note] = field(default_factory=list)
    details: pd.DataFrame = field(default_factory=no_traits)
    words: Words = Words()  # noqa: RUF009

    def __repr__(self) -> str:
        return f"ContactLog({len(self.arms)} arms, states {self.states}, rows {self.rows})"

    @cached_property
    def entries(self) -> Entries:
        return self.visits.merged(self.visits.period)

    @property
    def arm(self) -> Array:
        return self.entries.arm

    @property
    def period(self) -> Array:
        return self.entries.period

    @property
    def state(self) -> Array:
        return self.entries.state

    @property
    def contacted(self) -> Array:
        return self.entries.contacted

    @property
    def has_amounts(self) -> bool:
        return not self.states

    @cached_property
    def seen(self) -> Entries:
        return self.entries.take(self.state != UNLABELED)

    @property
    def notes(self) -> list[Sentence]:
        return say_all(self.noted, self.words)

    @property
    def warnings(self) -> list[Sentence]:
        """Those of the notes that cast doubt on any result."""
        return say_warnings(self.noted, self.words)

    @property
    def is_closed(self) -> Array:
        """Whether each arm's case is closed, `[arms]`. A later sighting reopens one, and a failed attempt does not."""
        last = self.visits.last(self.visits.closed | (self.visits.state != UNLABELED))
        return np.bincount(last.arm, last.closed, len(self.arms)) > 0

    def closing_on(self, labels: Sequence[str]) -> "ContactLog":
        """Return the log with `labels` as those that end a case, in the rows that are here too."""
        keys = set(map(label_key, labels))
        ends = np.isin(self.visits.state, [n for n, label in enumerate(self.states) if label_key(label) in keys])
        visits = self.visits._replace(closed=self.visits.closed | ends)
        return replace(self, visits=visits, options=self.options | {"closed": list(labels)})

    def keeping(self, visits: Array) -> "ContactLog":
        return replace(self, visits=self.visits.take(visits))

    def during(self, start: float = -np.inf, stop: float = np.inf) -> "ContactLog":
        kept = self.keeping((self.visits.period >= start) & (self.visits.period < stop))
        return replace(kept, traits=self.traits[self.traits["since"] < stop])

    def without_idle_arms(self) -> "ContactLog":
        """Return the log without the arms that have no entry."""
        kept, arm = np.unique(self.visits.arm, return_inverse=True)
        arms = [self.arms[number] for number in kept]
        traits = self.traits[self.traits["arm"].isin(arms)]
        return replace(self, arms=arms, visits=self.visits._replace(arm=arm), traits=traits)

    def among(self, known: list[str], notes: list[Note]) -> "ContactLog":
        """Return the log with the `known` arms too, and its own ids in their spelling."""
        ids = as_known(self.arms, known, notes)
        arms, spelling = sorted({*known, *ids}), dict(zip(self.arms, ids, strict=True))
        visits = self.visits._replace(arm=pd.Index(arms).get_indexer(ids)[self.visits.arm])
        traits, details = (table.assign(arm=table["arm"].map(spelling)) for table in (self.traits, self.details))
        return replace(self, arms=arms, visits=visits, traits=traits, details=details)

    def followed_by(self, newer: "ContactLog", notes: list[Note]) -> "ContactLog":
        """Add the rows, arms and features of `newer`. Its rows replace those of the same arm and time."""
        if (newer.states, newer.clock) != (self.states, self.clock):
            raise UserError("newer_log_differs")
        newer = newer.among(self.arms, notes)
        known = self.visits._replace(arm=pd.Index(newer.arms).get_indexer(self.arms)[self.visits.arm])
        both = Entries.joined([known, newer.visits])
        visits = both.corrected(np.repeat([0, 1], [len(known.arm), len(newer.visits.arm)]))
        # A roster speaks for today. Otherwise an arm's first value stands.
        traits = pd.concat([newer.traits, self.traits]).sort_values("since", kind="stable")
        traits = traits.drop_duplicates(["arm", "feature"])
        joined = replace(self, arms=newer.arms, visits=visits.merged(visits.time), traits=traits)
        notes += joined._corrections(known)
        goes_back = not self.clock.uses_dates and newer.visits.time.min(initial=np.inf) <= np.median(known.time)
        if goes_back and newer.visits.lie_over(known):
            notes.append(warning("newer_log_overlaid"))
        return joined

    def _corrections(self, known: Entries) -> list[Note]:
        """Return a note on the `known` visits that now say something else."""
        both = Entries.joined([known, self.visits])
        before, now = np.split(both.keys(both.time), [len(known.arm)])
        same = self.visits.take(np.searchsorted(now, before))
        changed = np.flatnonzero(
            (same.state != known.state) | (same.closed != known.closed) | (same.amount != known.amount)
        )
        if not len(changed):
            return []
        arm, when = self.arms[known.arm[changed[0]]], self.clock.label(known.period[changed[0]])
        return [info("visits_corrected", n=len(changed), arm=arm, date=when)]

    def transitions(self) -> Transitions:
        seen = self.seen
        later = np.flatnonzero(seen.arm[1:] == seen.arm[:-1]) + 1
        before, after = seen.take(later - 1), seen.take(later)
        gap = after.period - before.period - 1
        return Transitions(after.arm, before.state, gap, after.state, after.period, after.amount, before.contacted)

    def last_sightings(self) -> tuple[Array, Array]:
        """Return each arm's last state and its period. An arm never seen has −1, and the period of its first row."""
        state, period = np.full(len(self.arms), UNLABELED), np.full(len(self.arms), self.period.max())
        np.minimum.at(period, self.arm, self.period)
        last = self.entries.last(self.state != UNLABELED)
        state[last.arm], period[last.arm] = last.state, last.period
        return state, period

    def attempts(self) -> Array:
        """Count the periods in which each arm was tried, and those in which it was reached, `[arms, 2]`."""
        kinds = self.contacted, self.contacted & (self.state != UNLABELED)
        return np.stack([np.bincount(self.arm, kind, len(self.arms)) for kind in kinds], axis=1)

    def budget(self) -> int:
        """Return the mean number of contacts per period."""
        return max(1, round(np.count_nonzero(self.contacted) / (np.ptp(self.period) + 1)))

    def working_budget(self) -> int:
        """Return the mean over the periods that have any contacts, so that weekends do not shorten a day's list."""
        periods = self.period[self.contacted]
        return round(len(periods) / len(np.unique(periods))) if len(periods) else 1
