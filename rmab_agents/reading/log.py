"""A contact log, read from a file or a DataFrame."""

import inspect
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby, islice
from typing import Any

import numpy as np
import pandas as pd

from rmab_agents.reading import forms, headers
from rmab_agents.reading.contact_log import OVERLAID, ContactLog
from rmab_agents.reading.entries import Entries
from rmab_agents.reading.ids import as_known, note_near_misses
from rmab_agents.reading.lists import read_roster
from rmab_agents.reading.options import ReadOptions, for_newer_log, stated
from rmab_agents.reading.rows import Rows, load, read_rows
from rmab_agents.reading.states import UNLABELED, closing_rows, read_amounts, read_states
from rmab_agents.reading.table import WARNING, Column, Table
from rmab_agents.reading.traits import read_details, read_traits
from rmab_gym.checks import Array

MAX_ARMS = 100_000


def read_log(source: Any, **keywords: Any) -> ContactLog:
    """Read a log with one row for each contact. Each keyword is the `rmab fit` flag of the same name.

    Several rows of one arm in one period keep the highest state. A blank state or −1 is an attempt that saw
    nothing. A row that cannot be read raises a `ValueError` that gives its line.

    Args:
        source: a DataFrame, the path of a CSV, TSV, Excel or Parquet file, packed or not, or a list of those.
        arm, time, state: column names, or numbers from 1. Obvious ones are found without them. The arm and the
            time may each be several columns.
        collected: in place of `state`, the column of amounts that contacts took away. Those of one period are added.
        states: the labels, from lowest to highest.
        bins: edges that cut a measurement into states. A value on an edge goes with the values above it. Under
            falling edges, the lowest values are the highest state.
        missing: further labels that mean an attempt saw nothing, such as "no answer".
        closed: labels that end a case, until a later sighting reopens it. One that is a state is a sighting too.
        relabel: a mapping from labels in the log to those that they stand for.
        period: "day", "week", "month", or a length in the time column's units (days, for dates).
        starts: for files or sheets whose times each count `period`s from 1, the year or date at which each starts.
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


def read_table(source: Any, options: ReadOptions, carried: Sequence[str] = ()) -> ContactLog:
    """The work of `read_log`. The columns `carried` become the log's details."""
    tables = load(source, options)
    filled_in = [table for table in tables if forms.is_form(table.names)]
    if not (exports := [table for table in tables if table not in filled_in]):
        logs = _of_forms(filled_in, options, None, carried)
        if not logs:
            raise ValueError(f"no row of the form has a {forms.RESULT}; fill it in, and save it")
        return logs[0]
    log = _of_tables(exports, options, None, carried)
    for newer in _of_forms(filled_in, for_newer_log(log.options, {}), log, carried):
        notes = [
            note for note in log.notes if not (newer.visits.closed.any() and "--closed names" in note)
        ] + newer.notes
        rows = {kind: count + newer.rows[kind] for kind, count in log.rows.items()}
        details = pd.concat([log.details, newer.details]).drop_duplicates(["arm", "feature"])
        log = replace(log.followed_by(newer, notes), rows=rows, notes=notes, details=details)
    return log


def read_newer(source: Any, options: ReadOptions, earlier: ContactLog, carried: Sequence[str]) -> list[ContactLog]:
    """What follows `earlier`, in its order: a log for each run of forms or of other tables. None need have features."""
    logs = []
    for are_forms, tables in groupby(load(source, options, is_newer=True), lambda table: forms.is_form(table.names)):
        given = list(tables), options, earlier, carried
        logs += _of_forms(*given) if are_forms else [_of_tables(*given)]
    return logs


def _of_forms(
    tables: list[Table], options: ReadOptions, earlier: ContactLog | None, carried: Sequence[str]
) -> list[ContactLog]:
    """One log, or none if no row is filled in."""
    tables = list(filter(len, map(forms.attempted, tables)))
    return [_of_tables(tables, forms.options_for(tables, options), earlier, carried)] if tables else []


def _of_tables(
    tables: list[Table], options: ReadOptions, earlier: ContactLog | None, carried: Sequence[str]
) -> ContactLog:
    try:
        rows = read_rows(tables, options, _results, None if earlier is None else earlier.clock.days(earlier.period))
    except ValueError as error:
        raise ValueError(
            re.sub(r"--state\b", "--state" if options.collected is None else "--collected", str(error))
        ) from None
    ids, (seen, labels, closed, amounts), notes = rows.ids, rows.values, rows.table.notes
    if len(ids.values) > MAX_ARMS:
        raise ValueError(
            f"column {ids.name!r} has {len(ids.values):,} different ids, past the limit of {MAX_ARMS:,} arms;"
            " check --arm, or split the log"
        )
    listed, traits, details = _arms_described(rows, options, carried, needs_features=earlier is None)
    arms, numbers = np.unique(np.array([*ids.values, *listed], object), return_inverse=True)
    if len(arms) > len(ids.values):
        notes.append(f"The roster adds {len(arms) - len(ids.values):,} arm(s) that the log does not have.")
    note_near_misses(arms if earlier is None else dict.fromkeys(as_known(list(arms), earlier.arms, [])), notes)
    contacted = rows.contacted & ~(closed & (seen == UNLABELED))
    visits = Entries(numbers[ids.codes], rows.times, rows.periods, seen, contacted, closed, amounts)
    if earlier is None and (options.starts or not rows.clock.uses_dates):
        parts = ((n, origin.name) for n, origin in enumerate(rows.table.origins) if n)
        over = (
            name for n, name in parts if visits.take(rows.table.part == n).lie_over(visits.take(rows.table.part < n))
        )
        notes += [f"{WARNING}{name} and the rows before it {OVERLAID}" for name in islice(over, 1)]
    if earlier is not None or options.collected is not None or forms.is_form(tables[0].names):
        visits = visits.corrected(rows.table.part)
    settled = options.remembered() | rows.found | {"states": labels if labels and options.bins is None else None}
    if options.collected is not None:
        settled |= {"state": None, "collected": settled["state"] or settled["collected"]}
    log = ContactLog(list(arms), labels, visits.merged(visits.time), traits, rows.clock, settled, {}, notes, details)

    n_used, n_unlabeled = len(log.seen.arm), int(np.count_nonzero(seen == UNLABELED))
    log.rows.update(total=len(seen), used=n_used, merged=len(seen) - n_used - n_unlabeled, unlabeled=n_unlabeled)
    if options.skip_bad_rows:
        log.rows.update(total=len(seen) + rows.n_skipped, skipped=rows.n_skipped)
    if log.rows["merged"] > (len(seen) - n_unlabeled) / 4:
        notes.append(f"Many rows were merged. Check that {ids.name!r} is the right column (--arm), and the --period.")
    if closed.any():
        notes.append(f"{closed.sum():,} row(s){' of the form' * forms.is_form(tables[0].names)} close a case.")
    return log


def _results(column: Column, options: ReadOptions) -> tuple[Array, list[str], Array, Array]:
    """Each row's state; the labels; and whether each row closes its case, and its amount."""
    closed = closing_rows(column, options)
    if options.collected is None:
        return *read_states(column, options), closed, np.zeros(len(closed))
    amounts = read_amounts(column, options)
    return np.where(np.isnan(amounts), UNLABELED, 0), [], closed, np.nan_to_num(amounts)


def _arms_described(
    rows: Rows[Any], options: ReadOptions, carried: Sequence[str], needs_features: bool
) -> tuple[list[str], pd.DataFrame, pd.DataFrame]:
    """The roster's ids; and the features and the details, from it or else from the log."""
    table, names = rows.table, [rows.table.names]
    listed: list[str] = []
    traits = read_traits(table, options.described, rows.ids, rows.periods, options.decimal)
    details = read_details(table, carried, rows.ids, rows.times, options.decimal)
    if options.roster is not None:
        roster = read_roster(options.roster, replace(options, arm=rows.found["arm"]), rows.ids.values, carried)
        listed, traits = roster.ids, pd.concat([roster.traits, traits]).drop_duplicates(["arm", "feature"])
        details = pd.concat([roster.details, details]).drop_duplicates(["arm", "feature"])
        names.append(roster.names)
        table.notes.extend(roster.notes)
    for name in options.described if needs_features else ():
        if all(headers.find(header, "features", name) is None for header in names):
            raise ValueError(
                f"--features {name!r} is not a column; the columns are {', '.join(map(headers.listing, names))}"
            )
    return listed, traits, details


def as_log(source: Any, options: dict[str, Any], carried: Sequence[str] = ()) -> ContactLog:
    if not isinstance(source, ContactLog):
        return read_table(source, ReadOptions.of(options), carried)
    if options := stated(options):
        raise ValueError(f"this log is already read; give {', '.join(options)} to read_log instead")
    return source
