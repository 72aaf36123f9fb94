"""Columns that describe an arm, from the log or from a roster."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from rmab_agents.cells import Exact
from rmab_agents.notes import info
from rmab_agents.reading import headers
from rmab_agents.reading.dates import as_day
from rmab_agents.reading.numbers import read_numbers
from rmab_agents.reading.states import as_answer, is_blank
from rmab_agents.reading.table import ERROR_CELL, Column, Table
from rmab_gym.checks import Array

#: What a roster says is known from the start.
ALWAYS = -np.inf
_CURRENCY = re.compile(r"^[$€£¥] ?| ?[$€£¥]$")
_FIELDS = {"arm": object, "feature": object, "text": object, "number": float, "since": float}


def no_traits() -> pd.DataFrame:
    """A row for each arm and feature with a value: its text, its number or NaN, and the period it was first given."""
    return pd.DataFrame({name: np.empty(0, kind) for name, kind in _FIELDS.items()})


def read_traits(table: Table, names: Sequence[str], ids: Column, periods: Array, decimal: str | None) -> pd.DataFrame:
    """Return each arm's first value of those of `names` that `table` has, and each later change in it."""
    parts, order = [no_traits()], np.argsort(periods, kind="stable")
    for name, column in _named(table, names):
        rows = order[~column.marked_rows(says_nothing)[order]]
        rows = rows[np.argsort(ids.codes[rows], kind="stable")]
        is_first = np.diff(ids.codes[rows], prepend=-1) != 0
        changes = rows[is_first | ((np.diff(column.codes[rows], prepend=-1) != 0) & (periods[rows] > ALWAYS))]
        parts.append(_values(name, column, ids, changes, periods, decimal))
        if len(changes) > is_first.sum():
            table.notes.append(info("feature_changes", name=name))
    return pd.concat(parts, ignore_index=True)


def read_details(table: Table, names: Sequence[str], ids: Column, times: Array, decimal: str | None) -> pd.DataFrame:
    """Each arm's latest value of columns that the model never sees, such as a team. "NA" may be a name here."""
    order = np.argsort(times, kind="stable")[::-1]
    parts = (
        _first_values(name, column, ids, order[column.marked_rows(bool)[order]], times, decimal)
        for name, column in _named(table, names)
    )
    return pd.concat([no_traits(), *parts], ignore_index=True)


def later_traits(earlier: pd.DataFrame, later: pd.DataFrame) -> pd.DataFrame:
    """Join two tables of features. A roster speaks for today, so it outweighs any log and any earlier roster."""
    both = pd.concat([earlier, later]).drop_duplicates(["arm", "feature", "since"], keep="last")
    is_on_roster = both.groupby(["arm", "feature"])["since"].transform("min") == ALWAYS
    return both[~is_on_roster.to_numpy() | (both["since"] == ALWAYS).to_numpy()]


def one_for_each_arm(traits: pd.DataFrame, latest: bool = True) -> pd.DataFrame:
    """Keep each arm's latest value of each feature, or else its first."""
    ordered = traits.sort_values("since", kind="stable")
    return ordered.drop_duplicates(["arm", "feature"], keep="last" if latest else "first")


def _named(table: Table, names: Sequence[str]) -> list[tuple[str, Column]]:
    found = {name: place for name in names if (place := headers.find(table.names, "features", name)) is not None}
    return list(zip(found, table.columns(list(found.values())), strict=True))


def _first_values(
    name: str, column: Column, ids: Column, rows: Array, times: Array, decimal: str | None
) -> pd.DataFrame:
    """Each arm's first of `rows`."""
    return _values(name, column, ids, rows[np.unique(ids.codes[rows], return_index=True)[1]], times, decimal)


def _values(name: str, column: Column, ids: Column, first: Array, times: Array, decimal: str | None) -> pd.DataFrame:
    texts, codes = np.array(column.values, object), column.codes[first]
    fields = np.array(ids.values, object)[ids.codes[first]], name, texts[codes], _numbers(column, decimal)[codes]
    return pd.DataFrame(dict(zip(_FIELDS, (*fields, times[first].astype(float)), strict=True)))


def says_nothing(value: str) -> bool:
    return (is_blank(value) and value != "-1") or bool(ERROR_CELL.fullmatch(value))


def _numbers(column: Column, decimal: str | None) -> Array:
    """Yes and no are 1 and 0, and a date is its day. Only the order is used, so a doubtful decimal mark is guessed."""
    column = replace(
        column, values=[value if isinstance(value, Exact) else _CURRENCY.sub("", value) for value in column.values]
    )
    numbers = np.full(len(column.values), np.nan)
    for mark in (decimal, "," if column.table.delimiter == ";" else "."):
        with suppress(ValueError):
            numbers = read_numbers(column, mark)
            break
    words = [column.values[code] for code in np.flatnonzero(np.isnan(numbers))]
    numbers[np.isnan(numbers)] = np.array([as_day(w) if as_answer(w) is None else as_answer(w) for w in words], float)
    return numbers
