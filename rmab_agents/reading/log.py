"""A contact log, read from a file or a DataFrame."""

import inspect
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rmab_agents.reading import headers
from rmab_agents.reading.ids import as_known, note_near_misses
from rmab_agents.reading.lists import read_roster
from rmab_agents.reading.options import ReadOptions
from rmab_agents.reading.rows import Rows, read_rows
from rmab_agents.reading.states import MAX_STATES, UNLABELED, read_states
from rmab_agents.reading.table import warnings_in
from rmab_agents.reading.times import Clock
from rmab_agents.reading.traits import read_traits
from rmab_gym.checks import Array

MAX_ARMS = 100_000
ROW_FIELDS = ("arm", "period", "state", "contacted")


class Transitions(NamedTuple):
    """Pairs of consecutive sightings of one arm. The gap is the number of periods between the two."""

    arm: Array
    last_state: Array
    gap: Array
    state: Array
    period: Array
    contacted: Array  # whether the first of the two was a contact

    def take(self, which: Array) -> "Transitions":
        return Transitions(*(field[which] for field in self))


@dataclass(frozen=True, repr=False)
class ContactLog:
    """One entry for each arm and period with a contact or a sighting, sorted by arm and then by period.

    Attributes:
        arms, states: the ids and labels that `arm` and `state` number. A state of −1 means nothing was seen.
        contacted: False where the state was seen without a contact.
        traits: the features' values, as `traits.no_traits` describes.
        options: the keywords with which `read_log` reads a later export of the same log.
        rows: how many rows there were, and of those how many were used, merged, unlabeled and skipped.
        notes: what the reader chose or skipped.
    """

    arms: list[str]
    states: list[str]
    arm: Array
    period: Array
    state: Array
    contacted: Array
    traits: pd.DataFrame
    clock: Clock
    options: dict[str, Any]
    rows: dict[str, int]
    notes: list[str]

    def __repr__(self) -> str:
        return f"ContactLog({len(self.arms)} arms, states {self.states}, rows {self.rows})"

    @property
    def warnings(self) -> list[str]:
        """Those of the notes that cast doubt on any result."""
        return warnings_in(self.notes)

    def take(self, rows: Array) -> "ContactLog":
        return replace(self, **{name: getattr(self, name)[rows] for name in ROW_FIELDS})

    def during(self, start: float = -np.inf, stop: float = np.inf) -> "ContactLog":
        kept = self.take((self.period >= start) & (self.period < stop))
        return replace(kept, traits=self.traits[self.traits["since"] < stop])

    def without_idle_arms(self) -> "ContactLog":
        """Less the arms that have no entry."""
        kept, arm = np.unique(self.arm, return_inverse=True)
        arms = [self.arms[number] for number in kept]
        return replace(self, arms=arms, arm=arm, traits=self.traits[self.traits["arm"].isin(arms)])

    def merged(self) -> "ContactLog":
        """In order, with one entry for each arm and period: the highest state, and a contact if any row was one.

        Beside a look that saw the state, a contact that failed does not count: it left the arm as it was.
        """
        when = np.unique(self.period, return_inverse=True)[1]
        log = self.take(np.argsort((self.arm * len(when) + when) * (MAX_STATES + 1) + self.state, kind="stable"))
        is_last = (np.diff(log.arm, append=-1) != 0) | (np.diff(log.period, append=0) != 0)
        entry = np.cumsum(is_last) - is_last
        counts = (log.state != UNLABELED) | (log.state[is_last] == UNLABELED)[entry]
        n_contacts = np.bincount(entry, log.contacted & counts)
        return replace(log.take(is_last), contacted=n_contacts > 0)

    def transitions(self) -> Transitions:
        seen = self.take(self.state != UNLABELED)
        later = np.flatnonzero(seen.arm[1:] == seen.arm[:-1]) + 1
        before, after = seen.take(later - 1), seen.take(later)
        gap = after.period - before.period - 1
        return Transitions(after.arm, before.state, gap, after.state, after.period, before.contacted)

    def last_rows(self, among: Array) -> "ContactLog":
        """Each arm's last entry of those that `among` marks."""
        rows = np.flatnonzero(among)
        return self.take(rows[np.diff(self.arm[rows], append=-1) != 0])

    def last_sightings(self) -> tuple[Array, Array]:
        """Each arm's last state and its period. An arm never seen has state −1, and the period of its first row."""
        state, period = np.full(len(self.arms), UNLABELED), np.full(len(self.arms), self.period.max())
        np.minimum.at(period, self.arm, self.period)
        last = self.last_rows(self.state != UNLABELED)
        state[last.arm], period[last.arm] = last.state, last.period
        return state, period

    def attempts(self) -> Array:
        """`[arms, 2]`: the periods in which each arm was tried, and those in which it was reached."""
        kinds = self.contacted, self.contacted & (self.state != UNLABELED)
        return np.stack([np.bincount(self.arm, kind, len(self.arms)) for kind in kinds], axis=1)

    def budget(self) -> int:
        """The mean number of contacts per period."""
        return max(1, round(np.count_nonzero(self.contacted) / (np.ptp(self.period) + 1)))

    def working_budget(self) -> int:
        """The same over the periods that have any, so that weekends do not shorten a day's list."""
        periods = self.period[self.contacted]
        return round(len(periods) / len(np.unique(periods))) if len(periods) else 1


def read_log(source: Any, **keywords: Any) -> ContactLog:
    """Read a log with one row for each contact. Each keyword is the `rmab fit` flag of the same name.

    Several rows of one arm in one period keep the highest state. A blank state or −1 is an attempt that saw
    nothing. A row that cannot be read raises a `ValueError` that gives its line.

    Args:
        source: a DataFrame, the path of a CSV, TSV, Excel or Parquet file, packed or not, or a list of those.
        arm, time, state: column names, or numbers from 1. Obvious ones are found without them. The arm and the
            time may each be several columns.
        states: the labels, from lowest to highest.
        bins: edges that cut a measurement into states. A value on an edge goes with the values above it. Under
            falling edges, the lowest values are the highest state.
        missing: further labels that mean an attempt saw nothing, such as "no answer".
        relabel: a mapping from labels in the log to those that they stand for.
        period: "day", "week", "month", or a length in the time column's units (days, for dates).
        dayfirst, decimal, encoding: settle what the file leaves ambiguous.
        sheet: a workbook's sheet, a list of them, or "all".
        wide: the table has a row for each arm and a column for each date.
        skip_bad_rows: leave out the rows that cannot be read, and name them in the notes.
        action: a yes/no column that says whether the row was a contact. Other rows saw the state without one.
        features: columns that describe an arm, in the log or the roster.
        roster: a DataFrame or file with a row for each arm. It may name arms that the log does not.
    """
    return read_table(source, ReadOptions.of(keywords))


# So that help() and editors list the keywords.
_SOURCE, _ = inspect.signature(read_log).parameters.values()
read_log.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
    [_SOURCE, *inspect.signature(ReadOptions).parameters.values()], return_annotation=ContactLog
)


def read_table(source: Any, options: ReadOptions, earlier: ContactLog | None = None) -> ContactLog:
    """The work of `read_log`. A log that follows an `earlier` one need not repeat the features."""
    rows = read_rows(source, options, read_states, None if earlier is None else earlier.clock.days(earlier.period))
    ids, (seen, labels), notes = rows.ids, rows.values, rows.table.notes
    if len(ids.values) > MAX_ARMS:
        raise ValueError(
            f"column {ids.name!r} has {len(ids.values):,} different ids, past the limit of {MAX_ARMS:,} arms;"
            " check --arm, or split the log"
        )
    listed, traits = _arms_described(rows, options, needs_features=earlier is None)
    arms, numbers = np.unique(np.array([*ids.values, *listed], object), return_inverse=True)
    if len(arms) > len(ids.values):
        notes.append(f"The roster adds {len(arms) - len(ids.values):,} arm(s) that the log does not have.")
    note_near_misses(arms if earlier is None else dict.fromkeys(as_known(list(arms), earlier.arms, [])), notes)
    log = ContactLog(
        list(arms), labels, numbers[ids.codes], rows.periods, seen, rows.contacted, traits, rows.clock, {}, {}, notes
    ).merged()
    n_used, n_unlabeled = (int(np.count_nonzero(log.state != UNLABELED)), int(np.count_nonzero(seen == UNLABELED)))
    counts = {"total": len(seen), "used": n_used, "merged": len(seen) - n_used - n_unlabeled, "unlabeled": n_unlabeled}
    if options.skip_bad_rows:
        counts |= {"total": len(seen) + rows.n_skipped, "skipped": rows.n_skipped}
    if counts["merged"] > len(seen) / 4:
        notes.append(f"Many rows were merged. Check that {ids.name!r} is the right column (--arm), and the --period.")
    settled = rows.found | {"states": labels if options.bins is None else None}
    return replace(log, options=options.remembered() | settled, rows=counts)


def _arms_described(rows: Rows[Any], options: ReadOptions, needs_features: bool) -> tuple[list[str], pd.DataFrame]:
    """The roster's ids, and the features from it and from the log."""
    table, names = rows.table, [rows.table.names]
    listed: list[str] = []
    traits = read_traits(table, options.described, rows.ids, rows.periods, options.decimal)
    if options.roster is not None:
        roster = read_roster(options.roster, replace(options, arm=rows.found["arm"]), rows.ids.values)
        listed, traits = roster.ids, pd.concat([roster.traits, traits]).drop_duplicates(["arm", "feature"])
        names.append(roster.names)
        table.notes.extend(roster.notes)
    for name in options.described if needs_features else ():
        if all(headers.find(header, "features", name) is None for header in names):
            raise ValueError(
                f"--features {name!r} is not a column; the columns are {', '.join(map(headers.listing, names))}"
            )
    return listed, traits


def as_log(source: Any, options: dict[str, Any]) -> ContactLog:
    if not isinstance(source, ContactLog):
        return read_log(source, **options)
    if options:
        raise ValueError(f"this log is already read; give {', '.join(options)} to read_log instead")
    return source
