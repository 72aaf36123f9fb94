"""From a source to rows that each have an arm, a period and a value. The others are refused, or skipped and named."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from rmab_agents.reading import calendars, columns, footers, forms, headers, shapes
from rmab_agents.reading.columns import Choice
from rmab_agents.reading.dates import is_date
from rmab_agents.reading.ids import as_one_id, check_ids, note_code_pages
from rmab_agents.reading.loading import Loader
from rmab_agents.reading.options import ReadOptions
from rmab_agents.reading.states import note_idle_labels, read_actions
from rmab_agents.reading.table import Column, RowError, Table, some
from rmab_agents.reading.times import Clock, read_times
from rmab_agents.reading.workbooks import Sheets
from rmab_gym.checks import Array

#: With more bad rows than this, a column or a flag must be wrong.
MAX_BAD_SHARE = 1 / 3
#: Columns are chosen on this many rows, which is enough for some arm to come back in a log of the most arms.
PREVIEW_ROWS = 120_000

Values = TypeVar("Values")


class Rows(NamedTuple, Generic[Values]):
    """`times`, `periods` and `contacted` are `[rows]`. `found` holds the options that reading settled."""

    table: Table
    ids: Column
    times: Array
    periods: Array
    clock: Clock
    values: Values
    contacted: Array
    found: dict[str, Any]
    n_skipped: int


def load(source: Any, options: ReadOptions, is_newer: bool = False) -> list[Table]:
    def find_header(rows: list[list[str]]) -> int:
        for place in (place for place, row in enumerate(rows) if forms.is_form(row)):
            return place
        return shapes.find_wide_header(rows) if options.wide else headers.find_header(rows, options.given)

    return Loader(
        find_header,
        lambda names: columns.foresee(names, options),
        options.encoding,
        sheets=Sheets(options.sheets, is_remembered=is_newer),
        preview_rows=None if options.wide else PREVIEW_ROWS,
    ).tables(source)


def read_rows(
    tables: list[Table],
    options: ReadOptions,
    read_values: Callable[[Column, ReadOptions], Values],
    known_days: Array | None = None,
) -> Rows[Values]:
    """`read_values` reads the state's column. `known_days` are an earlier log's, if this is a newer one."""
    table, choice = _as_one(tables, options)
    if not options.wide:
        roles = _roles(table, choice)
        table = footers.without_footers(table, roles["arm"], roles["time"], roles["state"])
    n_rows, skipped, notes = len(table), [], list(table.notes)
    while True:
        table.notes[:] = notes
        roles = _roles(table, choice)
        try:
            table.refuse_spilled_rows()
            check_ids(roles["arm"])
            values = read_values(roles["state"], options)
            earlier = np.zeros(0) if known_days is None else known_days
            times, clock, dayfirst = read_times(roles["time"], options, roles["arm"].codes, earlier)
            contacted = read_actions(roles["action"]) if "action" in roles else np.ones(len(table), bool)
            break
        except RowError as error:
            n_bad = n_rows - len(table) + (0 if error.rows is None else int(error.rows.sum()))
            if error.rows is None or not options.skip_bad_rows or n_bad > MAX_BAD_SHARE * n_rows:
                guess = _guess_behind(error, roles, choice)
                raise ValueError(f"{guess}{error}{_advice(error, n_bad, n_rows, options)}") from None
            skipped.append(_skipping(table, np.flatnonzero(error.rows), str(error)))
            table = table.take(np.flatnonzero(~error.rows))
    if known_days is None:
        note_idle_labels(roles["state"], options)
    table.notes.extend(skipped)
    note_code_pages(roles["arm"])
    found = _names(table, choice, options) | {"period": clock.period, "dayfirst": dayfirst}
    return Rows(table, roles["arm"], times, clock.periods(times), clock, values, contacted, found, n_rows - len(table))


def _as_one(tables: list[Table], options: ReadOptions) -> tuple[Table, Choice]:
    if str(options.sheet).casefold() == "all":
        tables = shapes.without_other_sheets(tables, options)
    if options.wide:
        return _as_one_long(tables, options)
    table = shapes.stacked(tables)
    choice, remarks = _choose(table, tables, options)
    names = [table.names[position] for positions in choice.positions.values() for position in positions]
    shapes.check_shared(tables, names)
    if any(one.read_all for one in tables):
        table = shapes.stacked([one.read_all([*names, *options.described]) if one.read_all else one for one in tables])
    table.notes.extend(remarks)
    if any(re.fullmatch(r"[\d\s./:,-]+", name) for name in table.names):
        table.notes.append(
            "Check the header: it looks like data. A log needs a header, and one with a column for each date, --wide."
        )
    return table, choice


def _choose(table: Table, parts: list[Table], options: ReadOptions) -> tuple[Choice, list[str]]:
    """The columns, and the notes on that choice. Where none can be made, the table's shape may be why."""
    notes: list[str] = []
    try:
        return columns.choose_columns(replace(table, notes=notes), options), notes
    except ValueError as error:
        names = parts[0].names
        times = [names[position] for position in shapes.header_times(names)]
        if sum(map(is_date, times)) > 2:
            raise ValueError(f"the table has a column for each date, as in {some(times[:3])}; add --wide") from None
        if len(times) > max(1, len(names) / 3):
            raise ValueError(f"if the table has a column for each time, add --wide. Without it, {error}") from None
        if len({frozenset(map(headers.key, part.names)) for part in parts}) > 1:
            found = "; ".join(f"{part.origins[0].name} has {headers.listing(part.names)}" for part in parts[:6])
            raise ValueError(f"the headers differ ({found}), and {error}") from None
        raise


def _as_one_long(tables: list[Table], options: ReadOptions) -> tuple[Table, Choice]:
    arm = options.given.get("arm")
    lengthened = [shapes.lengthened(table, "1" if arm == shapes.WIDE_IDS else arm) for table in tables]
    tables, ids = [table for table, _ in lengthened], lengthened[0][1]
    shapes.check_shared(tables, ids)
    table = shapes.stacked(tables)
    if not len(table):
        raise ValueError("the table has no states under its times")
    names = {"arm": ids, "time": [shapes.WIDE_TIME], "state": [shapes.WIDE_STATE]}
    positions = {role: [table.names.index(name) for name in parts] for role, parts in names.items()}
    return table, Choice(positions, {"arm"} - options.given.keys())


def _roles(table: Table, choice: Choice) -> dict[str, Column]:
    table.columns([position for positions in choice.positions.values() for position in positions])
    joiners = {"arm": as_one_id, "time": calendars.as_one_time}
    return {
        role: joiners[role](table.columns(positions)) if role in joiners else table.column(positions[0])
        for role, positions in choice.positions.items()
    }


def _guess_behind(error: RowError, roles: dict[str, Column], choice: Choice) -> str:
    for role in choice.guessed:
        if error.column is not None and error.column.name == roles[role].name:
            return (
                f"taking column {error.column.name!r} as the {role} was a guess; if it is wrong, choose with --{role}"
                f" from {headers.listing(error.column.table.names)}.\nIf it is right: "
            )
    return ""


def _advice(error: RowError, n_bad: int, n_rows: int, options: ReadOptions) -> str:
    if error.rows is None:
        return ""
    if n_bad == 1 and n_rows < 1 / MAX_BAD_SHARE:
        return ""
    if n_bad <= MAX_BAD_SHARE * n_rows:
        return f". To leave out such rows ({n_bad:,} of {n_rows:,}), add --skip-bad-rows"
    limit = "too many for --skip-bad-rows" if options.skip_bad_rows else "more than --skip-bad-rows would skip"
    return f". {n_bad:,} of the {n_rows:,} rows are bad, {limit}, so check that the columns are the right ones"


def _skipping(table: Table, rows: Array, first_error: str) -> str:
    cause = re.split(r"; (?=correct|write|fill|list|put|move)", first_error)[0]  # less the advice
    others = f" The others: {table.places(rows[1:], 50)}." if len(rows) > 1 else ""
    return f"Skipped {len(rows):,} bad row(s), from {cause}.{others}"


def _names(table: Table, choice: Choice, options: ReadOptions) -> dict[str, Any]:
    """What to call each role's columns, so as to find them in a later export."""

    def name(position: int) -> str:
        header = table.names[position]
        return header if header and table.names.count(header) == 1 else str(position + 1)

    parts = {role: list(map(name, positions)) for role, positions in choice.positions.items()}
    names = {role: found[0] if len(found) == 1 else found for role, found in parts.items()}
    return names | (dict.fromkeys(("time", "state")) if options.wide else {})
