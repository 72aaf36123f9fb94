"""Lists of arms: a roster, or those to leave out of a plan."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rmab_agents.cells import as_list, tidy
from rmab_agents.notes import Note, UserError, info, warning
from rmab_agents.options import ReadOptions
from rmab_agents.reading import evidence, footers, headers, shapes, traits
from rmab_agents.reading.decoding import WHOLE_LINES
from rmab_agents.reading.ids import as_known, as_one_id, loose_id, note_code_pages, placeholders, unguarded
from rmab_agents.reading.loading import Loader
from rmab_agents.reading.table import Coded, Column, Table
from rmab_agents.reading.workbooks import Sheets

_FILE_NAME = re.compile(r"\.(txt|csv|tsv|xlsx?|ods|parquet|gz|zip)$", re.IGNORECASE)
#: Columns of small numbers, which could pass for numeric ids.
_COUNTER = re.compile(r"rank|index|row|line|order|priority|position|n|no|nr|age|count")
_MAX_COMMAS_IN_AN_ID = 4


class Typed(str):
    """An exclusion as it is typed outside Python: the path of a file, or ids with commas between them."""


class Roster(NamedTuple):
    ids: list[str]
    traits: pd.DataFrame
    details: pd.DataFrame
    names: list[str]
    notes: list[Note]


def read_roster(source: Any, options: ReadOptions, known: Sequence[str], carried: Sequence[str] = ()) -> Roster:
    """Read a roster's ids, in the spelling of the `known` ones, their features, and their values of `carried`."""
    try:
        ids = _Finder(replace(options, features=[*options.described, *carried]), known, expects_header=True).ids(source)
    except UserError as error:
        raise UserError("roster_is_empty") if error.note.code == "empty_file" else error from None
    table = ids.table
    if not len(table):
        raise UserError("roster_has_no_rows")
    ids = replace(ids, values=as_known(ids.values, list(known), table.notes))
    listed = list(dict.fromkeys(filter(None, ids.values)))
    always = np.full(len(table), traits.ALWAYS)
    found = traits.read_traits(table, options.described, ids, always, options.decimal)
    details = traits.read_details(table, carried, ids, always, options.decimal)
    notes = [note.within("in_roster") for note in table.notes]
    if len(listed) > 1 and not set(listed) & set(known):
        notes.append(info("roster_matches_nobody", examples=listed[:3]))
    return Roster(listed, found[found["arm"] != ""], details[details["arm"] != ""], table.names, notes)


def ids_to_exclude(exclude: Any, options: ReadOptions, known: Sequence[str], notes: list[Note]) -> list[str]:
    """`exclude` is an id, a path or a DataFrame, or several of those."""
    is_single = isinstance(exclude, str | os.PathLike | pd.DataFrame) or not isinstance(exclude, Iterable)
    finder, exact, named = _Finder(options, known, expects_header=False), set(known), []
    for item in [exclude] if is_single else exclude:
        # Path.is_file raises on a long list of ids.
        is_path = isinstance(item, str) and tidy(item) not in exact and os.path.isfile(item)  # noqa: PTH113
        if is_path or isinstance(item, os.PathLike | pd.DataFrame):
            named += _listed(item, finder, notes)
        elif isinstance(item, Typed) and not finder.is_known(tidy(item)):
            if _FILE_NAME.search(item):
                raise UserError("exclude_file_missing", path=str(item))
            named += finder.split(item)
        else:
            named.append(tidy(item))
    return as_known(list(filter(None, named)), list(known), notes)


def _listed(source: Any, finder: "_Finder", notes: list[Note]) -> list[str]:
    name = "the table" if isinstance(source, pd.DataFrame) else str(source)
    try:
        column = finder.ids(source)
    except UserError as error:
        if error.note.code != "empty_file":
            raise error.within("in_exclude", source=name) from None
        ids = []
    else:
        ids, table = list(filter(None, column.values)), column.table
        if len(table) == 1 and not any(table.names) and all(map(finder.is_known, filter(None, table.head[0]))):
            ids = table.head[0]  # one line of ids
        elif len(table.names) > 1:
            notes.append(info("exclude_column", source=name, column=column.name, first=[] if column.name else ids[:1]))
    if not any(map(finder.is_known, ids)):
        facts = {"is_empty": not ids, "examples": ids[:3], "known": finder.examples}
        notes.append(warning("exclude_matches_nobody", source=name, **facts))
    return ids


class _Finder:
    """Finds a list's column of ids, by its name and by the ids that are known."""

    def __init__(self, options: ReadOptions, known: Sequence[str], expects_header: bool) -> None:
        self.options, self.expects_header, self.examples = options, expects_header, list(known[:3])
        self.known, self.arm = set(map(loose_id, known)), options.given.get("arm", [])
        parts = [part for part in headers.spellings(self.arm) if not part.isdecimal()]
        self.keys = set(map(headers.key, [*parts, *options.described]))

    def is_known(self, name: str) -> bool:
        return bool(name) and loose_id(unguarded(name)) in self.known

    def split(self, text: str) -> list[str]:
        """Split at the commas, but for those inside a known id."""
        pieces, ids = as_list(text), []
        while pieces:
            sizes = range(min(len(pieces), _MAX_COMMAS_IN_AN_ID + 1), 1, -1)
            joined = ((size, comma.join(pieces[:size])) for size in sizes for comma in (", ", ","))
            size, name = next((one for one in joined if self.is_known(one[1])), (1, pieces[0]))
            ids.append(name)
            del pieces[:size]
        return ids

    def ids(self, source: Any) -> Column:
        """Return the column of ids, in which placeholders and footers are blank."""
        ids = self._column(self._table(source, None))
        if ids.table.delimiter and not (ids.name and ids.marks(self.is_known).all()):
            ids = self._whole_lines_if_better(source, ids)
        table = ids.table
        if self.expects_header and len(table.names) == 1 and ids.name and not self._is_id_header(ids.name):
            table.notes.append(info("first_id_is_header", name=ids.name))
        note_code_pages(ids)
        is_no_id = placeholders(ids) | ids.marks(footers.is_small_print)
        names = [
            "" if is_dropped and not self.is_known(name) else self._unguarded(name)
            for name, is_dropped in zip(ids.values, is_no_id, strict=True)
        ]
        if dropped := [old for old, name in zip(ids.values, names, strict=True) if old and not name]:
            table.notes.append(info("not_ids_skipped", names=dropped))
        values, codes = Coded.of(names, ids.codes)
        if self.expects_header:
            replace(table, n_spilled=table.n_spilled * (np.array(values, object) != "")[codes]).refuse_spilled_rows()
        return replace(ids, values=values, codes=codes)

    def _unguarded(self, name: str) -> str:
        return name if loose_id(name) in self.known else unguarded(name)

    def _table(self, source: Any, delimiter: str | None) -> Table:
        """A list may come from another program than the log, so the log's encoding is only for what is not Unicode."""
        loader = Loader(
            self._header,
            lambda names: range(len(names)),
            delimiter=delimiter,
            code_page=self.options.encoding or self.options.code_page,
            sheets=Sheets(is_list=True),
        )
        return shapes.stacked(loader.tables(source))

    def _header(self, rows: list[list[str]]) -> int | None:
        for position, row in enumerate(rows):
            if any(map(self.is_known, row)) and not any(headers.key(cell) in self.keys for cell in row):
                break
            if any(map(self._is_id_header, row)):
                return position
        first = next((position for position, row in enumerate(rows) if any(map(self.is_known, row))), 1)
        for position, row in enumerate(rows[:first]):
            is_wordy = not any(re.search(r"\d", cell) for cell in row) and sum(map(bool, row)) >= len(rows[-1]) / 2
            if is_wordy and any(headers.rank("arm", cell) is not None for cell in row):
                return position
        is_wordy = not any(re.search(r"\d", cell) for cell in rows[0])
        is_table = len(rows[0]) > 1 and any(self.is_known(cell) for row in rows for cell in row)
        return 0 if first and is_wordy and (self.expects_header or is_table) else None

    def _is_id_header(self, name: str) -> bool:
        return headers.key(name) in self.keys or headers.rank("arm", name) == 0

    def _whole_lines_if_better(self, source: Any, cut: Column) -> Column:
        """The delimiter may be a part of the ids, as in Doe, Ann."""
        try:
            whole = self._table(source, WHOLE_LINES).column(0)
        except ValueError:  # a quoted cell with a line break, so this is a table
            return cut
        n_whole, n_cut = (column.marks(self.is_known).sum() for column in (whole, cut))
        has_one_heading = len(cut.table.names) == 1
        wins_a_tie = has_one_heading or (n_whole > 0 and not cut.name)
        return whole if n_whole > n_cut or (n_whole == n_cut and wins_a_tie) else cut

    def _column(self, table: Table) -> Column:
        names, columns = table.names, table.columns(range(len(table.names)))
        n_known = [int(column.marks(self.is_known).sum()) for column in columns]
        if names[:2] == ["rank", "arm"]:
            return columns[1]  # an earlier plan
        if named := self._named_as_in_the_log(names):
            ids = as_one_id(table.columns(named))
            if ids.marks(self.is_known).any() or len(named) > 1 or self.expects_header or not any(n_known):
                return ids
        if isinstance(self.arm, list) and len(self.arm) == len(names) and not any(n_known):
            return as_one_id(columns)
        return _likeliest(columns, n_known)

    def _named_as_in_the_log(self, names: list[str]) -> list[int]:
        for name in (self.arm, "arm"):
            parts = [name] if isinstance(name, str) else name
            found = [headers.find(names, "arm", part) for part in parts if part and not part.isdecimal()]
            if found and None not in found:
                return [position for position in found if position is not None]
        return []


def _likeliest(columns: list[Column], n_known: list[int]) -> Column:
    """Of the columns that hold many known ids, the one with the best name. A row's rank is no id."""
    known = dict(zip(columns, n_known, strict=True))
    possible = [column for column in columns if not _COUNTER.fullmatch(headers.words(column.name))] or columns
    most = max(known[column] for column in possible)
    matching = [c for c in possible if known[c] and (2 * known[c] >= most or headers.rank("arm", c.name) == 0)]

    def doubt(column: Column) -> tuple[bool, int]:
        rank = headers.rank("arm", column.name)
        return headers.is_clerical("arm", column.name), headers.HINT + 1 if rank is None else rank

    least = min(map(doubt, matching or possible))
    best = [column for column in matching or possible if doubt(column) == least]
    if matching and len(best[0].codes) > 1:
        best = [column for column in best if not _counts_rows(column)] or best
        tied = [column for column in best if known[column] == max(map(known.__getitem__, best))]
        if len(tied) > 1 and tied[0].name:
            raise UserError("id_column_ambiguous", contents=evidence.contents(tied))
    return max(best, key=known.__getitem__)


def _counts_rows(column: Column) -> bool:
    return column.values == [str(number) for number in range(1, len(column.codes) + 1)]
