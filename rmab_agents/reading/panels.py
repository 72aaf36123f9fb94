"""A complete panel, in which every arm has a row in every period, as an array to replay."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rmab_agents.notes import Note, UserError, info, warnings_in
from rmab_agents.options import ReadOptions
from rmab_agents.reading.ids import note_near_misses
from rmab_agents.reading.numbers import read_numbers
from rmab_agents.reading.rows import Rows, load, read_rows
from rmab_agents.reading.states import UNLABELED, bin_labels, read_states, relabelled
from rmab_agents.reading.table import Column
from rmab_agents.reading.times import Clock
from rmab_gym.checks import Array

# A period with this share of the others' rows may be whole, as February is.
_WHOLE_PERIOD = 0.9


class Panel(NamedTuple):
    """`values` is `[steps, arms]`, with the arms in the order of their ids as text. `labels` name the states.

    Without `bins` it holds states, or −1 where one was blank. With them it holds the amounts that they will cut.
    """

    values: Array
    labels: list[str]
    bins: list[float] | None
    notes: list[Note]


def read_panel(source: Any, amounts: str | None = None, **read_options: Any) -> Panel:
    """Read a log that has every arm in every period. `read_options` are the keywords of `read_log`.

    `amounts` names a column of what builds up in each period, in place of the state's. It needs rising `bins`.
    An arm's rows in one period keep the highest state, or add up their amounts.
    """
    options = ReadOptions.of(read_options)
    if any((options.action, options.described, options.roster is not None, options.closed, options.collected)):
        raise UserError("not_for_a_replay")
    filling = info("add_rows", has_states=amounts is None, has_amounts=amounts is not None)
    filling = info("fill_cells", value=UNLABELED if amounts is None else 0) if options.wide else filling
    if amounts is None:
        rows = read_rows(load(source, options), options, read_states)
        (states, labels), (cells, shape) = rows.values, _cells(rows, filling, "panel_states_merged")
        values = np.full(shape, UNLABELED)
        np.maximum.at(values, cells, states)
        return Panel(values, labels, None, rows.table.notes)

    edges = options.edges
    if options.state is not None:
        raise UserError("amounts_and_state")
    if not edges or edges != sorted(edges):
        raise UserError("amounts_need_bins")
    labels = bin_labels(edges)
    try:
        options = options if options.wide else replace(options, state=amounts)
        flows = read_rows(load(source, options), options, _read_amounts)
    except UserError as error:
        raise UserError(error.note.adding(renamed={"state": "amounts"})) from None
    cells, shape = _cells(flows, filling, "panel_amounts_added")
    totals = np.zeros(shape)
    np.add.at(totals, cells, flows.values)
    _note_short_ends(flows, np.bincount(cells[0]))
    return Panel(totals, labels, edges, flows.table.notes)


def _read_amounts(column: Column, options: ReadOptions) -> Array:
    column = relabelled(column, options)
    numbers = read_numbers(column, options.decimal)
    column.refuse("blank_flow", column.marks(lambda value: not value))
    column.refuse("not_a_flow", ~(numbers >= 0))
    return numbers[column.codes]


def _cells(rows: Rows[Any], filling: Note, if_merged: str) -> tuple[tuple[Array, Array], tuple[int, int]]:
    """Return each row's step and arm, and the panel's shape. `filling` says how to fill a hole."""
    arms, numbers = np.unique(np.array(rows.ids.values, object), return_inverse=True)
    first, clock = int(rows.periods.min()), rows.clock
    arm, step = numbers[rows.ids.codes], rows.periods - first
    n_steps, n_arms = int(step.max()) + 1, len(arms)
    if n_steps < 2:
        raise UserError("panel_has_one_period", date=clock.label(first))
    filled = np.unique(step * n_arms + arm)
    if n_holes := n_steps * n_arms - len(filled):
        hole_step, hole_arm = divmod(int(np.count_nonzero(filled == np.arange(len(filled)))), n_arms)
        hole = {
            "arm": arms[hole_arm],
            "date": clock.label(first + hole_step),
            "n": n_holes,
            "n_cells": n_steps * n_arms,
        }
        remedy = _remedy(rows, arms, filled, filling)
        raise UserError("panel_has_holes", remedy=remedy, warnings=warnings_in(rows.table.notes), **hole)
    note_near_misses(arms, rows.table.notes)
    if n_merged := len(step) - len(filled):
        rows.table.notes.append(info(if_merged, n=n_merged))
    return (step, arm), (n_steps, n_arms)


def _remedy(rows: Rows[Any], arms: Array, filled: Array, filling: Note) -> Note:
    """Say what to do about holes. `filled` has the places of the other cells in the flattened panel."""
    step, arm = np.divmod(filled, len(arms))
    steps, n_periods = np.unique(step), np.bincount(arm)
    if rows.n_skipped:
        return info("mend_skipped_rows", n=rows.n_skipped, filling=filling)
    if period := _spacing(rows.clock, np.diff(steps)):
        return info("set_period", period=period)
    if len(rare := arms[n_periods < np.median(n_periods) / 4]):
        return info("check_rare_arms", arms=list(rare), filling=filling)
    return info("fill_or_trim" if (n_periods < len(steps)).any() else "renumber_periods", filling=filling)


def _spacing(clock: Clock, gaps: Array) -> str | None:
    """Return the period under which times that are `gaps` periods apart would follow each other."""
    if clock.n_months or gaps.min() == 1:
        return None
    lengths = gaps * clock.length
    if clock.uses_dates and ((lengths >= 28) & (lengths <= 31)).all() and np.ptp(lengths):
        return "month"
    if np.ptp(lengths):
        return None
    return "week" if clock.uses_dates and lengths[0] == 7 else f"{lengths[0]:g}"


def _note_short_ends(rows: Rows[Any], n_rows: Array) -> None:
    """A log seldom begins and ends with a period, and part of one has smaller amounts. `n_rows` is `[steps]`."""
    usual, first = n_rows[1:-1].min(initial=n_rows.max()), int(rows.periods.min())
    for step in (0, len(n_rows) - 1):
        if n_rows[step] < _WHOLE_PERIOD * usual:
            rows.table.notes.append(
                info("short_period", date=rows.clock.label(first + step), n=n_rows[step], usual=usual)
            )
