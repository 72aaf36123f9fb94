"""Columns of text, each row knowing where it came from. A column is loaded only when it is asked for."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rmab_agents.cells import tidy
from rmab_agents.notes import Note, UserError, info
from rmab_gym.checks import Array

#: How many of a table's first rows are at hand for a glance at any column.
HEAD_ROWS = 200
#: What a spreadsheet shows where a formula failed.
ERROR_CELL = re.compile(r"#(DIV/0!|N/A|NAME\?|[^\W\d]{3,12}!|¡\w+!|¿?\w+\?|#{2,})|Err:\d{3}", re.IGNORECASE)


class Coded(NamedTuple):
    """Cells as their distinct texts, and each row's position among those."""

    values: list[str]
    codes: Array

    @classmethod
    def of(cls, cells: Iterable[Any], codes: Array) -> "Coded":
        """Code raw `cells`, some of which may be the same once tidied."""
        merged, values = pd.factorize(np.array([tidy(cell) for cell in cells], object))
        return cls(list(values), merged[codes])

    @classmethod
    def joined(cls, parts: Sequence["Coded | Column"]) -> "Coded":
        """Put the parts one below the other."""
        offsets = np.cumsum([0, *(len(part.values) for part in parts)])
        codes = np.concatenate([part.codes + offset for part, offset in zip(parts, offsets, strict=False)])
        return cls.of((value for part in parts for value in part.values), codes)

    def in_use(self) -> "Coded":
        """Keep only the texts that some row has, in order of appearance."""
        codes, kept = pd.factorize(self.codes)
        return Coded([self.values[code] for code in kept], codes)


class RowError(UserError):
    """A fault in a table. It lies in `column`, if in any one, and `rows` marks the rows to skip, if that would do."""

    def __init__(self, note: Note, column: "Column | None" = None, rows: Array | None = None) -> None:
        super().__init__(note)
        self.column, self.rows = column, rows


@dataclass(frozen=True, eq=False)
class Column:
    """A column as its distinct texts, in order of appearance, and each row's position among them."""

    name: str
    values: list[str]
    codes: Array
    table: "Table"

    def where(self, code: int) -> str:
        """Say where `values[code]` first stands, for a message."""
        return self.table.where(int(np.argmax(self.codes == code)))

    def counts(self) -> Array:
        return np.bincount(self.codes, minlength=len(self.values))

    def marks(self, test: Callable[[str], Any]) -> Array:
        """Return whether each of `values` passes `test`."""
        return np.array([bool(test(value)) for value in self.values], bool)

    def marked_rows(self, test: Callable[[str], Any]) -> Array:
        """Return whether each row's text passes `test`."""
        return self.marks(test)[self.codes]

    def error(self, problem: str, shown_by: int | None = None, rows: Array | None = None, **facts: Any) -> RowError:
        """Return a fault of this column. `problem` is its code, and `shown_by` the place of a value that shows it."""
        if shown_by is not None:
            facts |= {"place": self.where(shown_by), "value": self.values[shown_by][:60]}
        return RowError(info(problem, column=self.name, **facts), self, rows)

    def refuse(self, problem: str, is_bad: Array, **facts: Any) -> None:
        """Stop at the rows of the values that `is_bad` marks, if there are any."""
        if is_bad.any():
            raise self.error(problem, int(is_bad.argmax()), is_bad[self.codes], **facts)


class Origin(NamedTuple):
    """A file, a sheet or a frame. `unit` is "line" or "row", and `code_page` the encoding if that was guessed."""

    name: str
    unit: str
    code_page: str | None = None


@dataclass(eq=False)
class Table:
    """Named columns.

    Attributes:
        fetch: loads the columns at some positions, which for a text file takes one pass over it.
        head: the first rows.
        lines, part: `[rows]`, each row's number in its origin, and that origin's place in `origins`.
        n_spilled: `[rows]`, how many cells a row has if they run past the header, and otherwise 0.
        read_all: if only the start of a long file is here, gives all of it, with the named columns loaded.
    """

    names: list[str]
    fetch: Callable[[list[int]], list[Coded]]
    head: list[list[str]]
    origins: list[Origin]
    lines: Array
    part: Array
    n_spilled: Array
    delimiter: str = ""
    notes: list[Note] = field(default_factory=list)
    loaded: dict[int, Coded] = field(default_factory=dict)
    read_all: Callable[[list[str]], "Table"] | None = None

    def __len__(self) -> int:
        return len(self.lines)

    def where(self, row: int) -> str:
        origin = self.origins[self.part[row]]
        return f"{origin.unit} {self.lines[row]}" + (f" of {origin.name}" if len(self.origins) > 1 else "")

    def places(self, rows: Array, most: int = 10) -> str:
        return ", ".join(map(self.where, rows[:most])) + (f" and {len(rows) - most:,} more" if len(rows) > most else "")

    def glance(self, position: int) -> list[str]:
        """Return the filled cells of a column's first rows."""
        return [row[position] for row in self.head if row[position]]

    def columns(self, positions: Sequence[int]) -> list[Column]:
        if absent := sorted(set(positions) - self.loaded.keys()):
            self.loaded.update(zip(absent, self.fetch(absent), strict=True))
        return [Column(self.names[position], *self.loaded[position], self) for position in positions]

    def column(self, position: int) -> Column:
        return self.columns([position])[0]

    def take(self, rows: Array) -> "Table":
        """Return the same table with only `rows`. The two share their notes."""

        def fetch(positions: list[int]) -> list[Coded]:
            return [Coded(column.values, column.codes[rows]).in_use() for column in self.columns(positions)]

        return replace(
            self, fetch=fetch, lines=self.lines[rows], part=self.part[rows], n_spilled=self.n_spilled[rows], loaded={}
        )

    def refuse_spilled_rows(self) -> None:
        if self.n_spilled.any():
            row = int(np.argmax(self.n_spilled > 0))
            # Row names, as R writes them, cannot be told from a stray delimiter in every row.
            facts = {"is_usual": bool(np.median(self.n_spilled) > 0), "delimiter": self.delimiter}
            note = info("row_too_long", place=self.where(row), n=int(self.n_spilled[row]), **facts)
            raise RowError(note, rows=self.n_spilled > 0)


def combine(columns: Sequence[Column], join: Callable[..., str]) -> Column:
    """Return several columns as one, whose texts `join` makes from a cell of each."""
    codes = columns[0].codes
    for column in columns[1:]:
        codes = pd.factorize(codes * len(column.values) + column.codes)[0]
    firsts = np.unique(codes, return_index=True)[1]
    texts = (join(*(column.values[column.codes[row]] for column in columns)) for row in firsts)
    return Column(",".join(column.name for column in columns), *Coded.of(texts, codes), columns[0].table)
