"""Rows that are no contacts: totals, and the small print at the foot of a report."""

import re

import numpy as np

from rmab_agents.notes import info, warning
from rmab_agents.reading.dates import is_date
from rmab_agents.reading.numbers import is_number
from rmab_agents.reading.table import ERROR_CELL, Column, Table
from rmab_gym.checks import Array

_SUMS = r"(grand |sub-? ?)?tota(l|ls|les|le|ux|al)|sum|summe|gesamt\w*|average|avg|mean|count|overall|итого|всего|合计"
_TOTAL = re.compile(rf"({_SUMS})\b.*|.* (sub)?totals?:?", re.IGNORECASE)
_BARE_TOTAL = re.compile(rf"({_SUMS})( general| général| geral)?:?", re.IGNORECASE)
_SMALL_PRINT = re.compile(
    r"(report )?(generated|exported|printed|downloaded|created|prepared|run) (by|on|at|for|from)\b.*|copyright\b.*|©.*"
    r"|confidential\b.*|(source|notes?|generated|exported|printed|(applied )?filters?( applied)?) ?:.*"
    r"|(report|export|run|print) (date|time)\b.*|(number of )?(rows|records)|(row|record) count|\D+:"
    r"|page \d+( of \d+)?|end of (report|file|data)|\(?\d+ (rows?|records?)\b.*|[#*] \D+ \D+ .*",
    re.IGNORECASE,
)
_MAX_FOOTER_ROWS = 40


def is_total(text: str) -> bool:
    return bool(_TOTAL.fullmatch(text))


def is_small_print(text: str) -> bool:
    return bool(_BARE_TOTAL.fullmatch(text) or _SMALL_PRINT.fullmatch(text))


def without_footers(table: Table, ids: Column, times: Column, states: Column) -> Table:
    """Totals go wherever they stand. Small print goes only from the foot of a file or a sheet."""
    has_id, has_time, has_state = (column.marked_rows(_says_something) for column in (ids, times, states))
    is_void = ~(has_id | has_time | has_state)
    # A label may stand in the first column, which is worth loading only if some row has no id.
    labels = [ids, times, ids if (has_id | is_void).all() else table.column(0)]
    is_sum = np.any([column.marked_rows(is_total) for column in labels], axis=0)
    for row in np.flatnonzero(is_sum).tolist():
        is_sum[row] = not _is_time(times.values[times.codes[row]])
    is_named = ids.marked_rows(lambda name: is_total(name) and not _BARE_TOTAL.fullmatch(name))  # as "Total Fitness" is
    is_sum &= ~(is_named & np.isin(ids.codes, ids.codes[~is_sum]))
    is_skipped, n_rows = is_void | is_sum, ids.counts()

    def is_footer(row: int) -> bool:
        name, time, state, first = (column.values[column.codes[row]] for column in (ids, times, states, labels[-1]))
        is_lone = n_rows[ids.codes[row]] == 1 or not name
        if is_lone and is_small_print(name or first) and not (name.endswith(":") and state and _is_time(time)):
            return True
        is_prose = not re.fullmatch(r"[\d\W]*\d[\d\W]*", time) and not _is_time(time)
        return is_lone and is_prose and (not state or not (name or time))

    for end in np.flatnonzero(np.diff(table.part, append=-1)).tolist():
        for row in range(end, max(end - _MAX_FOOTER_ROWS, -1), -1):
            if table.part[row] != table.part[end] or not (is_skipped[row] or is_footer(row)):
                break
            is_skipped[row] = True
    if is_skipped.all():
        return table  # so a column is wrong, which reading it will show
    for code in np.flatnonzero(ids.marks(_BARE_TOTAL.fullmatch)):
        if (~is_skipped[ids.codes == code]).any():
            table.notes.append(warning("total_read_as_arm", name=ids.values[code]))
    return _without(table, is_skipped)


def without_wide_totals(table: Table, labels: list[int], times: list[int]) -> Table:
    """In a wide table every row has times, so a total is told by its label."""
    is_skipped = np.zeros(len(table), bool)
    for column in table.columns(labels):
        is_skipped |= column.marked_rows(lambda name: is_small_print(name) or re.search(r"(?i) (sub)?total$", name))
    is_empty = ~np.any([column.marked_rows(bool) for column in table.columns(times)], axis=0) & ~is_skipped
    if is_empty.any():
        rows = np.flatnonzero(is_empty)
        table.notes.append(info("stateless_rows_skipped", n=len(rows), places=table.places(rows)))
    return _without(table, is_skipped)


def _says_something(text: str) -> bool:
    return bool(text) and not ERROR_CELL.fullmatch(text)


def _is_time(text: str) -> bool:
    return is_number(text) or is_date(text)


def _without(table: Table, is_skipped: Array) -> Table:
    if not is_skipped.any():
        return table
    rows = np.flatnonzero(is_skipped)
    table.notes.append(info("footers_skipped", n=len(rows), places=table.places(rows)))
    return table.take(np.flatnonzero(~is_skipped))
