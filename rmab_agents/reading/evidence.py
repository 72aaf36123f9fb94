"""What a column's contents say of the role that it could play."""

import re
from typing import NamedTuple

import pandas as pd

from rmab_agents.notes import Note, UserError, info
from rmab_agents.reading.dates import day_of, is_date, without_time
from rmab_agents.reading.table import Column, combine

#: One arm is seldom seen twice at one time. A column whose values are, in this much more of the rows, is a group.
CLEAR_LEAD = 0.1


class AsArm(NamedTuple):
    """What a column would mean as the arm. `doubled` is the share of rows that repeat an arm and a time."""

    n_values: int
    n_visits: int
    doubled: float

    @classmethod
    def of(cls, column: Column, times: Column) -> "AsArm":
        n_visits = n_pairs(column, times)
        return cls(len(column.values), n_visits, 1 - n_visits / len(column.codes))

    def could_rival(self, other: "AsArm") -> bool:
        """Its values must come back at other times, and mostly stay apart at any one."""
        comes_back = self.n_visits >= 1.2 * self.n_values
        return self.n_values > 1 and comes_back and self.doubled <= min(other.doubled + CLEAR_LEAD / 2, 0.5)


def n_pairs(one: Column, other: Column) -> int:
    return len(pd.unique(one.codes * len(other.values) + other.codes))


def days(column: Column) -> Column:
    """Return the column without its times of day."""
    return combine([column], without_time)


def are_same_days(one: Column, other: Column) -> bool:
    """Whether two columns of dates agree in every row, however each is written."""

    def readings(date: str) -> set[float | str | None]:
        return {date, day_of(date, True), day_of(date, False)} - {None}

    return "no" not in combine([one, other], lambda a, b: "yes" if readings(a) & readings(b) else "no").values


def splits(finer: Column, column: Column) -> bool:
    """Whether `finer` parts some of the values of `column` into groups that each have several rows."""
    n_groups = n_pairs(finer, column)
    return len(column.values) < n_groups <= len(column.codes) / 2


def is_any_date(cell: str) -> bool:
    """Return whether a cell is a date, a spreadsheet's serial number or a Unix time."""
    return is_date(cell) or bool(re.fullmatch(r"([2-7]\d{4}|\d{6}|\d{10}|\d{13})([.,]\d+)?", cell))


def repeats(column: Column) -> bool:
    """Return whether some filled value comes twice, as none does in a column of row numbers."""
    return bool((column.counts()[column.marks(bool)] > 1).any())


def could_be_times(column: Column) -> bool:
    """Return whether a column has numbers or dates, as one of weekdays or of clock times has not."""
    return any(re.search(r"\d", value) and not re.match(r"\d{1,2}:\d\d", value) for value in column.values[:50])


def contents(columns: list[Column]) -> Note:
    """Describe each column by its count of values and an example."""

    def values_of(column: Column) -> Note:
        filled = list(filter(None, column.values))
        return info("column_values", name=column.name, n=len(filled), example=filled[0][:40] if filled else "")

    table = columns[0].table
    n_previewed = len(table) if table.read_all else 0
    return info("column_contents", columns=list(map(values_of, columns[:8])), n_previewed=n_previewed)


def ask(role: str, columns: list[Column]) -> UserError:
    names = [repr(column.name) for column in columns[:8]]
    return UserError("column_ambiguous", role=role, names=names, contents=contents(columns))
