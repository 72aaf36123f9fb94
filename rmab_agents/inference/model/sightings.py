"""Sightings, in order or as counts, and the rows of probabilities that they speak about."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rmab_agents import storage
from rmab_gym.checks import Array

#: The period of the last sighting of an arm that has had none. No wait counts from it.
NEVER = 1 << 62


@dataclass(frozen=True)
class Layout:
    """An arm's unknowns as one `[rows, states]` stack: P0, then whatever a contact adds.

    That is nothing for `none` or a restart to state 0, one row for any other restart, and for `learned` a
    matrix for each action.
    """

    n_states: int
    contact: str
    restarts_to_zero: bool = False
    n_actions: int = 2

    @property
    def learns_restart(self) -> bool:
        return self.contact == "restart" and not self.restarts_to_zero

    @property
    def n_rows(self) -> int:
        return self.n_actions * self.n_states if self.contact == "learned" else self.n_states + self.learns_restart

    def matrices(self, rows: Array) -> tuple[Array, Array]:
        """P0 `[..., states, states]` and P1 `[..., origins, states]`, where a restart has one origin."""
        passive = rows[..., : self.n_states, :]
        if self.contact == "none":
            return passive, passive
        if self.restarts_to_zero:
            return passive, np.broadcast_to(np.eye(1, self.n_states), (*rows.shape[:-2], 1, self.n_states))
        return passive, rows[..., self.n_states :, :]

    def records(self, arm: Array, last_state: Array, gap: Array, state: Array, contacted: Array | bool = True) -> Array:
        """`[n, 4]`: the arm, row, gap and state of sightings with the law θ[row] · P0^gap.

        That is (P1 · P0^gap)[last_state] after a contact, and P0^(gap + 1)[last_state] after a mere look. A
        sighting straight after a restart to state 0 is certain, and gets a gap of −1. Among several actions,
        `contacted` is the number of the one taken.
        """
        if self.restarts_to_zero:  # one step from state 0 is row 0 of P0
            return np.stack([arm, np.where(contacted, 0, last_state), gap - contacted, state], axis=1)
        row = self.n_states * (self.contact != "none") * np.asarray(contacted, np.int64) + last_state * (
            self.contact != "restart"
        )
        return np.stack([arm, np.where(contacted, row, last_state), gap, state], axis=1)

    def saved_records(self, arrays: dict[str, Array], name: str, n_arms: int) -> Array:
        """A file's `records`, which the compiled passes would read out of bounds if they were damaged."""
        records, limits = storage.entry(arrays, name, (None, 4)), [n_arms, self.n_rows, np.inf, self.n_states]
        if records.dtype.kind != "i" or ((records < 0) | (records >= limits)).any():
            raise storage.DamagedArray("a sighting is out of range")
        return records


class Sightings(NamedTuple):
    """`Layout.records` with the period of each, sorted by arm and then by period."""

    arm: Array
    row: Array
    gap: Array
    state: Array
    period: Array

    @classmethod
    def of(cls, records: Array, period: Array) -> "Sightings":
        """Records that are certain teach nothing, and are dropped."""
        order = np.argsort(records[:, 0] * (np.ptp(period) + 1 if len(period) else 1) + period, kind="stable")
        order = order[records[order, 2] >= 0]
        return cls(*np.column_stack([records, period])[order].T.astype(np.int64, order="C"))

    @classmethod
    def none(cls) -> "Sightings":
        return cls(*np.zeros((5, 0), np.int64))

    @classmethod
    def joined(cls, parts: list["Sightings"]) -> "Sightings":
        *fields, period = map(np.concatenate, zip(*parts, strict=True))
        return cls.of(np.stack(fields, axis=1), period)

    def plus(self, records: Array, period: Array) -> "Sightings":
        return Sightings.of(np.concatenate([self.records, records]), np.concatenate([self.period, period]))

    @property
    def records(self) -> Array:
        return np.stack(self[:4], axis=1)

    def as_one_arm(self) -> "Counts":
        """Their counts, as though one arm had had them all."""
        return Counts.of(1, self.records * [0, 1, 1, 1])

    def take(self, which: Array) -> "Sightings":
        return Sightings(*(field[which] for field in self))

    def ranks(self) -> tuple[Array, Array]:
        """For each sighting, how many of its arm's came before it, and how many that arm has."""
        sizes = np.bincount(self.arm)
        return np.arange(len(self.arm)) - (np.cumsum(sizes) - sizes)[self.arm], sizes[self.arm]

    def waits(self, seen_at: Array) -> Array:
        """The periods since the arm's sighting before. `seen_at`, `[arms]`, dates the one before each arm's first."""
        is_first = np.diff(self.arm, prepend=-1) != 0
        return np.where(is_first, np.maximum(self.period - seen_at[self.arm], 0), np.diff(self.period, prepend=0))

    def thinned(self, most: int) -> "Sightings":
        """All, or if they are more, about `most`: a run of consecutive ones from each of some of the arms."""
        if len(self.arm) <= most:
            return self
        arms, position, sizes = np.unique(self.arm, return_inverse=True, return_counts=True)
        longest = max(64, most // len(arms))
        n_kept = min(len(arms), int(most / np.minimum(sizes, longest).mean()))
        rank, size = self.ranks()
        # Runs start at staggered places, so that together they cover the calendar.
        first = ((size - longest + 1).clip(0) * (position * (np.sqrt(5) - 1) / 2 % 1)).astype(int)
        is_kept = np.isin(self.arm, arms[np.linspace(0, len(arms) - 1, n_kept).astype(int)])
        return self.take(is_kept & (first <= rank) & (rank < first + longest))


@dataclass(frozen=True)
class Counts:
    """How often each (arm, row, gap, state) was seen, where the state has the law θ[row] · P0^gap.

    `records` is `[n, 4]`, sorted and without repeats. Only gaps that occur take space.
    """

    n_arms: int
    records: Array
    weights: Array

    @classmethod
    def of(cls, n_arms: int, records: Array | None = None, weights: Array | None = None) -> "Counts":
        return cls.indexed(n_arms, np.zeros((0, 4), np.int64) if records is None else records, weights)[0]

    @classmethod
    def indexed(cls, n_arms: int, records: Array, weights: Array | None = None) -> tuple["Counts", Array]:
        """The counts of `records`, and where each of them went."""
        fields = records.astype(np.int64).T
        sizes = fields.max(axis=1, initial=0) + 1
        keys, position = np.unique(np.ravel_multi_index(tuple(fields), sizes), return_inverse=True)
        totals = np.bincount(position, weights, len(keys)).astype(float)
        return cls(n_arms, np.stack(np.unravel_index(keys, sizes), axis=1), totals), position

    def plus(self, records: Array) -> "Counts":
        """With `records` too, less those that are certain."""
        records = records[records[:, 2] >= 0]
        weights = np.concatenate([self.weights, np.ones(len(records))])
        return Counts.of(self.n_arms, np.concatenate([self.records, records]), weights)

    def select(self, arms: Array) -> "Counts":
        """The counts of `arms`, which must be ascending, numbered from 0."""
        starts, stops = np.searchsorted(self.records[:, 0], [arms, arms + 1])
        lengths = stops - starts
        kept = np.arange(lengths.sum()) + np.repeat(stops - np.cumsum(lengths), lengths)
        records = self.records[kept]
        records[:, 0] = np.repeat(np.arange(len(arms)), lengths)
        return Counts(len(arms), records, self.weights[kept])

    def pooled(self) -> tuple["Counts", Array]:
        """All arms' counts as one arm's, and where each of this object's records went."""
        return Counts.indexed(1, self.records * [0, 1, 1, 1], self.weights)
