"""A contact log, read from a file or a DataFrame."""

import inspect
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, groupby, islice
from typing import Any

import numpy as np
import pandas as pd

from rmab_agents.notes import UserError, info, warning
from rmab_agents.options import ReadOptions, stated
from rmab_agents.reading import forms, headers
from rmab_agents.reading.contact_log import ContactLog
from rmab_agents.reading.entries import Entries
from rmab_agents.reading.ids import as_known, note_near_misses
from rmab_agents.reading.lists import read_roster
from rmab_agents.reading.rows import Rows, load, read_rows
from rmab_agents.reading.states import UNLABELED, closing_rows, read_amounts, read_states
from rmab_agents.reading.table import Column, Table
from rmab_agents.reading.traits import read_details, read_traits
from rmab_gym.checks import Array

MAX_ARMS = 100_000


@ReadOptions.documents
def read_log(source: Any, **keywords: Any) -> ContactLog:
    """Read a log with one row for each contact.

    `source` is a DataFrame, the path of a CSV, TSV, Excel or Parquet file, packed or not, or a list of those. Obvious
    columns are found without being named. Several rows of one arm in one period keep the highest state, or add their
    amounts. A row that cannot be read raises a `ValueError` that gives its line.

    A keyword that takes several values takes a sequence too, `relabel` a mapping, and `roster` a DataFrame.
    """
    return read_table(source, ReadOptions.of(keywords))


# So that help() and editors list the keywords.
_SOURCE, _ = inspect.signature(read_log).parameters.values()
read_log.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
    [_SOURCE, *inspect.signature(ReadOptions).parameters.values()], return_annotation=ContactLog
)


def read_table(source: Any, options: ReadOptions, carried: Sequence[str] = ()) -> ContactLog:
    """Do the work of `read_log`. The columns `carried` become the log's details."""
    tables = load(source, options)
    filled_in = [table for table in tables if forms.is_form(table.names)]
    if not (exports := [table for table in tables if table not in filled_in]):
        logs = _of_forms(filled_in, options, None, carried)
        if not logs:
            raise UserError("form_is_blank")
        return logs[0]
    log = _of_tables(exports, options, None, carried)
    for newer in _of_forms(filled_in, ReadOptions.for_newer_log(log.options, {}), log, carried):
        # The labels that close a case may be meant for the form alone.
        notes = [
            note for note in log.noted if not (newer.visits.closed.any() and note.facts.get("setting") == "closed")
        ]
        notes += newer.noted
        rows = {kind: count + newer.rows[kind] for kind, count in log.rows.items()}
        details = pd.concat([log.details, newer.details]).drop_duplicates(["arm", "feature"])
        log = replace(log.followed_by(newer, notes), rows=rows, noted=notes, details=details)
    return log


def read_newer(source: Any, options: ReadOptions, earlier: ContactLog, carried: Sequence[str]) -> list[ContactLog]:
    """Read what follows `earlier`, as a log for each run of forms or of other tables. None need have features."""
    logs = []
    for are_forms, tables in groupby(load(source, options, is_newer=True), lambda table: forms.is_form(table.names)):
        given = list(tables), options, earlier, carried
        logs += _of_forms(*given) if are_forms else [_of_tables(*given)]
    return logs


def _of_forms(
    tables: list[Table], options: ReadOptions, earlier: ContactLog | None, carried: Sequence[str]
) -> list[ContactLog]:
    """Return one log, or none if no row is filled in."""
    tables = list(filter(len, map(forms.attempted, tables)))
    return [_of_tables(tables, forms.options_for(tables, options), earlier, carried)] if tables else []


def _of_tables(
    tables: list[Table], options: ReadOptions, earlier: ContactLog | None, carried: Sequence[str]
) -> ContactLog:
    try:
        rows = read_rows(tables, options, _results, None if earlier is None else earlier.clock.days(earlier.period))
    except UserError as error:
        renamed = {} if options.collected is None else {"state": "collected"}
        raise UserError(error.note.adding(renamed=renamed)) from None
    ids, (seen, labels, closed, amounts), notes = rows.ids, rows.values, rows.table.notes
    if len(ids.values) > MAX_ARMS:
        raise UserError("too_many_arms", column=ids.name, n=len(ids.values), most=MAX_ARMS)
    listed, traits, details = _arms_described(rows, options, carried, needs_features=earlier is None)
    arms, numbers = np.unique(np.array([*ids.values, *listed], object), return_inverse=True)
    if len(arms) > len(ids.values):
        notes.append(info("roster_adds_arms", n=len(arms) - len(ids.values)))
    note_near_misses(arms if earlier is None else dict.fromkeys(as_known(list(arms), earlier.arms, [])), notes)
    contacted = rows.contacted & ~(closed & (seen == UNLABELED))
    visits = Entries(numbers[ids.codes], rows.times, rows.periods, seen, contacted, closed, amounts)
    if earlier is None and (options.starts or not rows.clock.uses_dates):
        parts = ((n, origin.name) for n, origin in enumerate(rows.table.origins) if n)
        over = (
            name for n, name in parts if visits.take(rows.table.part == n).lie_over(visits.take(rows.table.part < n))
        )
        notes += [warning("parts_overlaid", origin=name) for name in islice(over, 1)]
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
        notes.append(info("many_rows_merged", column=ids.name))
    if closed.any():
        notes.append(info("cases_closed", n=int(closed.sum()), is_form=forms.is_form(tables[0].names)))
    return log


def _results(column: Column, options: ReadOptions) -> tuple[Array, list[str], Array, Array]:
    """Return each row's state; the labels; and whether each row closes its case, and its amount."""
    closed = closing_rows(column, options)
    if options.collected is None:
        return *read_states(column, options), closed, np.zeros(len(closed))
    amounts = read_amounts(column, options)
    return np.where(np.isnan(amounts), UNLABELED, 0), [], closed, np.nan_to_num(amounts)


def _arms_described(
    rows: Rows[Any], options: ReadOptions, carried: Sequence[str], needs_features: bool
) -> tuple[list[str], pd.DataFrame, pd.DataFrame]:
    """Return the roster's ids; and the features and the details, from it or else from the log."""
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
            raise UserError("no_such_column", setting="features", name=name, names=list(chain(*names)))
    return listed, traits, details


def as_log(source: Any, options: dict[str, Any], carried: Sequence[str] = ()) -> ContactLog:
    if not isinstance(source, ContactLog):
        return read_table(source, ReadOptions.of(options), carried)
    if options := stated(options):
        raise UserError("already_read", settings=list(options))
    return source
