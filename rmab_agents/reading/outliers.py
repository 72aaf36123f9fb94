"""Outlying times, which lie far from all the others, as a slip in the year does."""

import numpy as np

from rmab_agents.notes import info, warning
from rmab_agents.options import MAX_SPAN
from rmab_agents.reading.table import Column
from rmab_gym.checks import Array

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
    _refuse_past_limit(column, days, "too_many_days")
    distinct, place = np.unique(np.concatenate([days, known_days]), return_inverse=True)
    counts = np.bincount(place, np.concatenate([column.counts(), np.ones(len(known_days))]))
    is_future = distinct > np.datetime64("today").astype(int)
    is_late = days >= _first_outlier(distinct, counts, np.where(is_future, _DOUBTFUL_GAP, _GAP_AFTER))
    is_early = -days >= _first_outlier(-distinct[::-1], counts[::-1], np.full(len(distinct), _GAP_BEFORE))
    early_rows = is_early[column.codes]
    if np.unique(days[is_early]).size > 1 and not np.isin(arms[early_rows], arms[~early_rows]).any():
        is_early[:] = False  # the whole history of an arm that closed long ago
    column.refuse("outlying_date", is_late | is_early)
    if (days >= _first_outlier(distinct, counts, np.full(len(distinct), _DOUBTFUL_GAP))).any():
        column.table.notes.append(warning("far_last_date", **_cell(column, int(days.argmax()))))
    else:
        _note_farthest(column, days)


def check_periods(column: Column, times: Array) -> None:
    """Refuse numbered times, given in periods, that span more than a log may."""
    _refuse_past_limit(column, times, "too_many_periods")
    _note_farthest(column, times)


def first_late_period(periods: Array) -> float:
    """Return the first of the last few `periods` if an unusual pause parts them from the rest, or else infinity."""
    distinct, counts = np.unique(periods, return_counts=True)
    return _first_outlier(distinct, counts, np.full(len(distinct), _SHORT_PAUSE))


def _first_outlier(days: Array, counts: Array, least_gap: Array) -> float:
    """Return the first of the outliers at the end of the rising `days`, or infinity if there are none."""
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


def _refuse_past_limit(column: Column, times: Array, problem: str) -> None:
    if np.ptp(times) > MAX_SPAN or np.abs(times).max() > 1e15:
        distance = _distances(column, times)
        column.refuse(problem, distance >= min(distance.max(), MAX_SPAN / 2), span=np.ptp(times), most=MAX_SPAN)


def _note_farthest(column: Column, times: Array) -> None:
    distance = _distances(column, times)
    farthest = int(distance.argmax())
    if distance[farthest] > max(300, 10 * np.quantile(distance[column.codes], 0.9)):
        column.table.notes.append(info("far_time", **_cell(column, farthest)))


def _cell(column: Column, code: int) -> dict[str, str]:
    return {"place": column.where(code), "value": column.values[code]}
