"""Times that lie far from all the others, as a slip in the year does."""

import numpy as np

from rmab_agents.reading.table import WARNING, Column
from rmab_gym.checks import Array

#: The most periods from a log's first row to its last, and for dates the most days: 82 years.
MAX_SPAN = 30_000

_YEAR = 365
#: The shortest gaps, in days, that no pause in the work explains. An old visit is likelier than a lone new one.
_GAP_AFTER, _GAP_BEFORE = 2 * _YEAR, 8 * _YEAR
#: A pause could explain this one, unless it ends in the future.
_DOUBTFUL_GAP = 300
#: A long weekend, in periods.
_SHORT_PAUSE = 4
#: Any number of rows may share a default such as 1970-01-01, if it is this far off.
_GAP_TO_A_DEFAULT = 20 * _YEAR


def check_dates(column: Column, days: Array, arms: Array, known_days: Array) -> None:
    """Refuse the few dates that a long empty stretch parts from the rest, and from an earlier log's `known_days`."""
    _refuse_past_limit(column, days, "days", "correct the year")
    distinct, place = np.unique(np.concatenate([days, known_days]), return_inverse=True)
    counts = np.bincount(place, np.concatenate([column.counts(), np.ones(len(known_days))]))
    is_future = distinct > np.datetime64("today").astype(int)
    is_late = days >= _first_stray(distinct, counts, np.where(is_future, _DOUBTFUL_GAP, _GAP_AFTER))
    is_early = -days >= _first_stray(-distinct[::-1], counts[::-1], np.full(len(distinct), _GAP_BEFORE))
    early_rows = is_early[column.codes]
    if np.unique(days[is_early]).size > 1 and not np.isin(arms[early_rows], arms[~early_rows]).any():
        is_early[:] = False  # the whole history of an arm that closed long ago
    column.refuse(is_late | is_early, "is far from the log's other dates; correct the year")
    if (days >= _first_stray(distinct, counts, np.full(len(distinct), _DOUBTFUL_GAP))).any():
        column.table.notes.append(f"{WARNING}check {_far_off(column, int(days.argmax()))} A plan starts from it.")
    else:
        _note_farthest(column, days)


def check_span(column: Column, times: Array, unit: str, fix: str) -> None:
    _refuse_past_limit(column, times, unit, fix)
    _note_farthest(column, times)


def first_late_period(periods: Array) -> float:
    """Where the rows' `periods` end in a few that an unusual pause parts from the rest, or infinity."""
    distinct, counts = np.unique(periods, return_counts=True)
    return _first_stray(distinct, counts, np.full(len(distinct), _SHORT_PAUSE))


def _first_stray(days: Array, counts: Array, least_gap: Array) -> float:
    """Of rising `days`, the first of the strays at their end, or infinity."""
    n_rows, gaps = counts.sum(), np.diff(days)
    n_few = min(max(3, n_rows / 100), n_rows / 7)
    for last in np.flatnonzero(gaps > least_gap[1:]):
        n_later = counts[last + 1 :].sum()
        is_default = gaps[last] > _GAP_TO_A_DEFAULT and len(days) - last <= 3 and last > 2 and n_later < n_rows / 2
        is_out_of_step = last == 0 or gaps[last] > 3 * np.quantile(gaps[:last], 0.75, method="lower")
        if is_out_of_step and (n_later <= n_few or is_default):
            return float(days[last + 1])
    return np.inf


def _distances(column: Column, times: Array) -> Array:
    return np.abs(times - np.median(times[column.codes]))


def _refuse_past_limit(column: Column, times: Array, unit: str, fix: str) -> None:
    if np.ptp(times) > MAX_SPAN or np.abs(times).max() > 1e15:
        distance = _distances(column, times)
        column.refuse(
            distance >= min(distance.max(), MAX_SPAN / 2),
            f"makes the log span {np.ptp(times):,.0f} {unit}, past the limit of {MAX_SPAN:,}; {fix}",
        )


def _note_farthest(column: Column, times: Array) -> None:
    distance = _distances(column, times)
    farthest = int(distance.argmax())
    if distance[farthest] > max(300, 10 * np.quantile(distance[column.codes], 0.9)):
        column.table.notes.append(f"Check {_far_off(column, farthest)}")


def _far_off(column: Column, code: int) -> str:
    return f"{column.where(code)}: {column.values[code]!r} is far from the log's other times."
