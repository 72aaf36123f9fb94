"""A complete panel, in which every arm has a row in every period, as an array to replay."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rmab_agents.reading.ids import note_near_misses
from rmab_agents.reading.numbers import read_numbers
from rmab_agents.reading.options import ReadOptions
from rmab_agents.reading.rows import Rows, read_rows
from rmab_agents.reading.states import UNLABELED, bin_labels, read_states, relabelled
from rmab_agents.reading.table import Column
from rmab_gym.checks import Array


class Panel(NamedTuple):
    """`values` is `[steps, arms]`, with the arms in the order of their ids as text.

    Without `bins` it holds states, or −1 where one was blank. With them it holds the amounts that they will cut.
    """

    values: Array
    n_states: int
    bins: list[float] | None
    notes: list[str]


def read_panel(source: Any, amounts: str | None = None, **read_options: Any) -> Panel:
    """Read a log that has every arm in every period. `read_options` are the keywords of `read_log`.

    `amounts` names a column of what builds up in each period, in place of the state's. It needs rising `bins`.
    An arm's rows in one period keep the highest state, or add up their amounts.
    """
    options = ReadOptions.of(read_options)
    if options.action is not None or options.described or options.roster is not None:
        raise ValueError("a replay uses only each arm's states or amounts; leave out --action, --features and --roster")
    if amounts is None:
        rows = read_rows(source, options, read_states)
        (states, labels), (cells, shape) = rows.values, _cells(rows, "a blank state", "keeping the highest state")
        values = np.full(shape, UNLABELED)
        np.maximum.at(values, cells, states)
        return Panel(values, len(labels), None, rows.table.notes)

    edges = options.edges
    if options.state is not None:
        raise ValueError("--amounts takes the place of --state; give one of them")
    if not edges or edges != sorted(edges):
        raise ValueError("--amounts needs rising --bins, such as 1,5,15, to cut what has built up into states")
    n_states = len(bin_labels(edges))
    try:
        flows = read_rows(source, options if options.wide else replace(options, state=amounts), _read_amounts)
    except ValueError as error:
        raise ValueError(str(error).replace("--state ", "--amounts ")) from None
    cells, shape = _cells(flows, "an amount of 0", "adding their amounts; if exports overlap, remove the repeats first")
    totals = np.zeros(shape)
    np.add.at(totals, cells, flows.values)
    return Panel(totals, n_states, edges, flows.table.notes)


def _read_amounts(column: Column, options: ReadOptions) -> Array:
    column = relabelled(column, options)
    numbers = read_numbers(column, options.decimal)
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
            f" {clock.label(first + hole_step)} ({n_holes:,} of {n_steps * n_arms:,} are missing); add such rows with"
            f" {filler}, choose a longer --period, or keep only the arms and periods that are complete"
        )
    note_near_misses(arms, rows.table.notes)
    if n_merged := len(step) - len(filled):
        rows.table.notes.append(f"{n_merged:,} row(s) were merged with another of the same arm and period, {merging}.")
    return (step, arm), (n_steps, n_arms)
