"""Several tables as one, and a wide table as a long one."""

import re
from collections import Counter, defaultdict
from dataclasses import replace
from functools import partial

import numpy as np

from rmab_agents.notes import UserError, info, warning
from rmab_agents.options import ReadOptions
from rmab_agents.reading import evidence, footers, headers
from rmab_agents.reading.columns import choose_columns
from rmab_agents.reading.dates import is_date
from rmab_agents.reading.numbers import is_number
from rmab_agents.reading.table import Coded, Table

#: The columns that a wide table's header and cells become.
WIDE_TIME, WIDE_STATE = "(header)", "(cells)"
#: The name of its column of ids, if that has none.
WIDE_IDS = "(ids)"

_NUMBERED = re.compile(r"(\D*?)[ _.-]*(\d[\d_./ -]*)(\D*)")
_DATE_SHAPE = re.compile(r"\d{1,4}([-/.])\d\d?\1\d{1,4}")


def stacked(tables: list[Table]) -> Table:
    """Put tables one below the other, with their columns matched by name. A column that one lacks is blank there."""
    if len(tables) == 1:
        return tables[0]
    notes = [
        note if note.facts.keys() & {"file", "origin"} else note.within("in_part", origin=table.origins[0].name)
        for table in tables
        for note in table.notes
    ]
    sizes = [info("part_size", origin=table.origins[0].name, n=len(table)) for table in tables[:24]]
    notes.append(info("read_as_one", parts=sizes))
    places = [_places(table) for table in tables]
    names: dict[tuple[str, int], str] = {}
    for table, place in zip(tables, places, strict=True):
        names |= {key: table.names[position] for key, position in place.items() if key not in names}
    keys = list(names)

    def fetch(positions: list[int]) -> list[Coded]:
        wanted, parts = [keys[position] for position in positions], []
        for table, place in zip(tables, places, strict=True):
            table.columns([place[key] for key in wanted if key in place])  # in one pass
            blank = Coded([""][: len(table)], np.zeros(len(table), int))
            parts.append([table.column(place[key]) if key in place else blank for key in wanted])
        return list(map(Coded.joined, zip(*parts, strict=True)))

    head = [
        [row[place[key]] if key in place else "" for key in keys]
        for table, place in zip(tables, places, strict=True)
        for row in table.head[:50]
    ]
    return Table(
        list(names.values()),
        fetch,
        head,
        [table.origins[0] for table in tables],
        np.concatenate([table.lines for table in tables]),
        np.repeat(np.arange(len(tables)), [len(table) for table in tables]),
        np.concatenate([table.n_spilled for table in tables]),
        max((table.delimiter for table in tables), key=lambda delimiter: delimiter == ";"),
        notes,
    )


def check_shared(tables: list[Table], names: list[str]) -> None:
    """Each of several tables must have the columns that are read."""
    for table in tables:
        keys = set(map(headers.key, table.names))
        if absent := [name for name in names if headers.key(name) not in keys]:
            raise UserError("column_not_shared", origin=table.origins[0].name, absent=absent, names=table.names)


def without_other_sheets(tables: list[Table], options: ReadOptions) -> list[Table]:
    """Drop the summaries, legends and lookups that come with reading all sheets. A log with other headings stays."""

    def likeness(table: Table) -> tuple[int, ...]:
        n_roles = sum(headers.names_role(table.names, role, options.given) for role in headers.ROLES)
        if options.wide:
            return _n_dates(table.names), min(n_roles, 1), len(header_times(table.names))
        return n_roles > 1, any(map(_n_dates, table.head[:1])), n_roles, len(table)

    main = max(tables, key=likeness)
    belongs = partial(_is_wide_like, main) if options.wide else partial(_is_long_like, main, options)
    others = [table for table in tables if table is not main and not belongs(table)]
    for table in others:
        main.notes += [note for note in table.notes if note.code == "sheets_read"]
        main.notes.append(info("sheet_left_out", origin=table.origins[0].name))
    return [table for table in tables if table not in others]


def _n_dates(cells: list[str]) -> int:
    return sum(map(is_date, cells))


def _is_wide_like(main: Table, table: Table) -> bool:
    shared = [table.names[position] for key, position in _places(table).items() if key in _places(main)]
    has_times = _n_dates(table.names) if _n_dates(main.names) else header_times(table.names)
    return bool(has_times and len(shared) > len(header_times(shared))) or 2 * _n_dates(table.names) > len(table.names)


def _is_long_like(main: Table, options: ReadOptions, table: Table) -> bool:
    """It has the columns that are read; or some, and unlike a lookup or a summary, the same arm or time again."""
    keys, own = list(_places(main)), _places(table)
    if len(own.keys() & keys) < 2:
        return False
    try:
        chosen = choose_columns(replace(main, notes=[]), options).positions
    except ValueError:  # which is raised again, of all the sheets
        return True
    arm, time, state = (own.get(keys[chosen[role][0]]) for role in headers.ROLES)
    if None not in (arm, time) and (state is not None or len(own) == len(keys)):
        return True
    return (key := time if arm is None else arm) is not None and evidence.repeats(table.column(key))


def _places(table: Table) -> dict[tuple[str, int], int]:
    """Each column's position, by its name and by how many of that name come before it."""
    seen: Counter[str] = Counter()
    places = {}
    for position, key in enumerate(map(headers.key, table.names)):
        places[key, seen[key]] = position
        seen[key] += 1
    return places


def header_times(names: list[str]) -> dict[int, str]:
    """The columns that are headed by a time, and those times: dates, or the longest run such as week 1, week 2."""
    dates = {position: name for position, name in enumerate(names) if _DATE_SHAPE.fullmatch(name) or is_date(name)}
    runs: dict[tuple[str, str], dict[int, str]] = defaultdict(dict)
    for position, name in enumerate(names):
        if match := _NUMBERED.fullmatch(name[:80]):
            runs[match[1].casefold(), match[3].casefold()][position] = match[2].strip("_./ -").replace("_", "-")
    longest = max(runs.values(), key=len, default={})
    is_bare = longest is runs.get(("", ""))
    return dates if dates and not is_bare and 2 * len(dates) >= len(longest) else longest | dates


def find_wide_header(rows: list[list[str]]) -> int:
    """The first row with about as many different times as the table is wide. Rows of data can be numbers too."""
    counts = [len(set(header_times(row[1:]).values())) for row in rows]  # less the ids
    return next(position for position, n_times in enumerate(counts) if 2 * n_times > max(counts) or not any(counts))


def lengthened(table: Table, arm: str | list[str] | None) -> tuple[Table, list[str]]:
    """A row for each filled cell of a wide table, and the names of its id columns. An empty cell is no contact."""
    times = header_times(table.names)
    named = [] if arm is None else headers.find_all(table.names, "arm", arm)
    times = {position: time for position, time in times.items() if position not in named}
    others = [position for position in range(len(table.names)) if position not in times]
    if not times or not others:
        raise UserError("not_wide", names=table.names)
    _check_one_row_of_times(table.names, times)
    ids = named or [_wide_id_column(table, others)]
    table = footers.without_wide_totals(table, [others[0], *ids], list(times))
    if not named and all(map(is_date, table.column(ids[0]).values)):
        table.notes.append(warning("wide_is_transposed"))
    cells = Coded.joined(table.columns(list(times)))
    grid = cells.codes.reshape(len(times), len(table)).T
    rows, which = np.nonzero(np.array(cells.values, object).astype(bool)[grid])
    long = table.take(rows)
    added = [Coded.of(times.values(), which).in_use(), Coded(cells.values, grid[rows, which]).in_use()]

    def fetch(positions: list[int]) -> list[Coded]:
        return [long.fetch([others[p]])[0] if p < len(others) else added[p - len(others)] for p in positions]

    if unread := [table.names[position] for position in others if position not in ids and table.names[position]]:
        table.notes.append(info("wide_columns_unread", names=unread))
    table.notes.append(info("wide_was_lengthened", n=len(times)))
    names = [table.names[position] or WIDE_IDS * (position in ids) for position in others]
    head = [[*(row[position] for position in others), "", ""] for row in table.head]
    lengthy = replace(long, names=[*names, WIDE_TIME, WIDE_STATE], fetch=fetch, head=head, loaded={})
    return lengthy, [names[others.index(position)] for position in ids]


def _check_one_row_of_times(names: list[str], times: dict[int, str]) -> None:
    """Each time must head one column, which holds its states."""
    others = header_times(["" if position in times else name for position, name in enumerate(names)])
    is_paired = len(others) > 1 and set(others.values()) == set(times.values())
    if is_paired or len(set(times.values())) < 0.75 * len(times):
        raise UserError("wide_repeats_times", names=names)


def _wide_id_column(table: Table, others: list[int]) -> int:
    """Of the columns that tell the most rows apart, the one with the likeliest name."""
    columns = dict(zip(others, table.columns(others), strict=True))
    ranks = {p: rank for p in others if (rank := headers.rank("arm", table.names[p])) is not None}
    named = sorted(ranks, key=lambda p: (headers.is_clerical("arm", table.names[p]), ranks[p]))
    first, *rest = dict.fromkeys([*named, *(p for p in others if not footers.is_total(table.names[p])), others[0]])
    n_values = {position: sum(map(bool, column.values)) for position, column in columns.items()}
    finer = [
        p for p in rest if n_values[p] > n_values[first] and (p in ranks or not any(map(is_number, table.glance(p))))
    ]
    if finer:
        raise evidence.ask("arm", table.columns([first, *finer]))
    return first
