"""A complete panel, in which every arm has a row in every period, as an array to replay."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rmab_agents.reading.ids import note_near_misses
from rmab_agents.reading.numbers import read_numbers
from rmab_agents.reading.options import ReadOptions
from rmab_agents.reading.rows import Rows, load, read_rows
from rmab_agents.reading.states import UNLABELED, bin_labels, read_states, relabelled
from rmab_agents.reading.table import Column, some, warnings_in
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
    notes: list[str]


def read_panel(source: Any, amounts: str | None = None, **read_options: Any) -> Panel:
    """Read a log that has every arm in every period. `read_options` are the keywords of `read_log`.

    `amounts` names a column of what builds up in each period, in place of the state's. It needs rising `bins`.
    An arm's rows in one period keep the highest state, or add up their amounts.
    """
    options = ReadOptions.of(read_options)
    if (
        options.action is not None
        or options.described
        or options.roster is not None
        or options.closed
        or options.collected
    ):
        raise ValueError(
            "a replay uses only each arm's states or amounts; leave out --action, --closed, --collected,"
            " --features and --roster"
        )
    if amounts is None:
        rows = read_rows(load(source, options), options, read_states)
        filler = "write -1 in the empty cells" if options.wide else "add such rows with a blank state"
        (states, labels), (cells, shape) = rows.values, _cells(rows, filler, "keeping the highest state")
        values = np.full(shape, UNLABELED)
        np.maximum.at(values, cells, states)
        return Panel(values, labels, None, rows.table.notes)

    edges = options.edges
    if options.state is not None:
        raise ValueError("--amounts takes the place of --state; give one of them")
    if not edges or edges != sorted(edges):
        raise ValueError("--amounts needs rising --bins, such as 1,5,15, to cut what has built up into states")
    labels = bin_labels(edges)
    try:
        options = options if options.wide else replace(options, state=amounts)
        flows = read_rows(load(source, options), options, _read_amounts)
    except ValueError as error:
        raise ValueError(str(error).replace("--state ", "--amounts ")) from None
    filler = "write 0 in the empty cells" if options.wide else "add such rows with an amount of 0"
    cells, shape = _cells(flows, filler, "adding their amounts; if exports overlap, remove the repeats first")
    totals = np.zeros(shape)
    np.add.at(totals, cells, flows.values)
    _note_short_ends(flows, np.bincount(cells[0]))
    return Panel(totals, labels, edges, flows.table.notes)


def _read_amounts(column: Column, options: ReadOptions) -> Array:
    column = relabelled(column, options)
    numbers = read_numbers(column, options.decimal)
    column.refuse(column.marks(lambda value: not value), "is blank; write 0 if nothing came, or add --relabel =0")
    column.refuse(~(numbers >= 0), "is not an amount; write a number that is 0 or more")
    return numbers[column.codes]


def _cells(rows: Rows[Any], filler: str, merging: str) -> tuple[tuple[Array, Array], tuple[int, int]]:
    """Each row's step and arm, and the panel's shape."""
    arms, numbers = np.unique(np.array(rows.ids.values, object), return_inverse=True)
    first, clock = int(rows.periods.min()), rows.clock
    arm, step = numbers[rows.ids.codes], rows.periods - first
    n_steps, n_arms = int(step.max()) + 1, len(arms)
    if n_steps < 2:
        raise ValueError(
            f"every row falls in the period of {clock.label(first)}, but a replay needs at least 2 periods;"
            " check --time, or choose a shorter --period"
        )
    filled = np.unique(step * n_arms + arm)
    if n_holes := n_steps * n_arms - len(filled):
        hole_step, hole_arm = divmod(int(np.count_nonzero(filled == np.arange(len(filled)))), n_arms)
        raise ValueError(
            f"a replay needs a row for every arm in every period, but {arms[hole_arm]!r} has none for"
            f" {clock.label(first + hole_step)} ({n_holes:,} of {n_steps * n_arms:,} are missing); "
            + _remedy(rows, arms, filled, filler)
        )
    note_near_misses(arms, rows.table.notes)
    if n_merged := len(step) - len(filled):
        rows.table.notes.append(f"{n_merged:,} row(s) were merged with another of the same arm and period, {merging}.")
    return (step, arm), (n_steps, n_arms)


def _remedy(rows: Rows[Any], arms: Array, filled: Array, filler: str) -> str:
    """What to do about holes. `filled` has the places of the other cells in the flattened panel."""
    step, arm = np.divmod(filled, len(arms))
    steps, n_periods = np.unique(step), np.bincount(arm)
    if rows.n_skipped:
        remedy = f"correct the {rows.n_skipped:,} row(s) that --skip-bad-rows left out, and for any others {filler}"
    elif period := _spacing(rows.clock, np.diff(steps)):
        remedy = f"the times are evenly spaced, so give --period {period}"
    elif len(rare := arms[n_periods < np.median(n_periods) / 4]):
        remedy = f"check the spelling of {some(rare)}, with very few rows; if it is right, leave them out, or {filler}"
    elif (n_periods < len(steps)).any():
        remedy = f"{filler}, choose a longer --period, or keep only the arms and periods that are complete"
    else:
        remedy = f"only whole periods are missing, so number the others 1, 2, 3 and on, or {filler}"
    return ". Also, ".join([remedy, *warnings_in(rows.table.notes)])


def _spacing(clock: Clock, gaps: Array) -> str | None:
    """The `--period` under which times that are `gaps` periods apart would follow each other."""
    if clock.period == "month" or gaps.min() == 1:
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
                f"The period from {rows.clock.label(first + step)} has {n_rows[step]:,} rows, where others have"
                f" {usual:,} or more. If the log covers only part of it, its amounts are too small."
            )
