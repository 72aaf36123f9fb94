"""A workbook's sheets as rows, with each cell as the sheet shows it."""

import io
import re
import zipfile
from typing import Any, NamedTuple

from rmab_agents.reading import appearances, forms
from rmab_agents.reading.archives import ZIP, File, opening
from rmab_agents.reading.table import WARNING, as_list, some, tidy

MARKS = (ZIP, b"\xd0\xcf\x11\xe0")

#: A sheet is opened as one block, from its first cell to its farthest.
_MAX_CELLS = 100_000_000
_TITLE_ROWS = 10


class Sheets(NamedTuple):
    """Which sheets to read.

    Attributes:
        names: what --sheet was given.
        is_remembered: whether that was for an earlier workbook, so that this one may lack them.
        is_list: whether a list of arms is sought, which may have a single column.
    """

    names: str | list[str] | None = None
    is_remembered: bool = False
    is_list: bool = False


def read_sheets(file: File, wanted: Sheets, notes: list[str]) -> dict[str, list[list[Any]]]:
    """A form's sheets, or the `wanted` ones, or else the only one that holds a table."""
    from python_calamine import CalamineWorkbook

    data = b"".join(file.blocks())
    with opening(file.name, "a workbook"):
        _check_extent(data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    tables = [name for name, page in sheets.items() if page.height > 1 and page.width > 2] or list(sheets)[:1]
    of_a_form = [name for name in tables if any(map(forms.is_form, sheets[name].to_python(nrows=_TITLE_ROWS)))]
    is_asked_for = wanted.names is not None and not wanted.is_remembered
    names = of_a_form if of_a_form and not is_asked_for else _named(wanted.names, list(sheets), tables)
    if names is None and (wanted.names is None or wanted.is_remembered) and len(tables) == 1:
        names = tables
    if not names and wanted.is_list:
        raise ValueError(f"{file.name} has the sheets {some(sheets, 30)}; save the list in a file of its own")
    if not names:
        raise ValueError(
            f"{file.name} has the sheets {some(sheets, 30)}; give --sheet the name of one, several with commas"
            " between them, or all"
        )
    unread = [name for name in tables if name not in names]
    if names is of_a_form and unread:
        notes.append(
            f"{WARNING}the sheets {some(unread)} of {file.name} were not read, as they lack the form's header."
        )
    elif len(sheets) > 1 and names is not of_a_form:
        notes.append(f"Read the sheet{'s' * (len(names) > 1)} {some(names)}{f', not {some(unread)}' * bool(unread)}.")
    with opening(file.name, "a workbook"):
        return {name: _rows(data, name, sheets[name]) for name in names}


def _named(wanted: str | list[str] | None, sheets: list[str], tables: list[str]) -> list[str] | None:
    """None unless all that are wanted are there. A sheet with the very name wins over a list, and over "all"."""
    if wanted is None:
        return None
    known = {tidy(name).casefold(): name for name in sheets}
    keys = [wanted.casefold()] if isinstance(wanted, str) and wanted.casefold() in known else as_list(wanted)
    keys = list(dict.fromkeys(key.casefold() for key in keys))
    if known.keys() >= set(keys):
        return [known[key] for key in keys]
    return tables if keys == ["all"] else None


def _rows(data: bytes, name: str, sheet: Any) -> list[list[Any]]:
    rows = sheet.to_python(skip_empty_area=False)
    shown, merged = appearances.of_sheet(data, name)
    merged += [(top, bottom, left) for (top, left), (bottom, _) in sheet.merged_cell_ranges or ()]
    for row, column, text in shown:
        rows += [[] for _ in range(row + 1 - len(rows))]
        rows[row] += [""] * (column + 1 - len(rows[row]))
        rows[row][column] = text
    # A merged cell speaks for each row that it covers. Across columns it is a title, and stays in the first.
    for top, bottom, column in merged:
        for covered in rows[top + 1 : bottom + 1]:
            if column < min(len(covered), len(rows[top])) and any(cell != "" for cell in covered):
                covered[column] = rows[top][column]
    return rows


def _check_extent(data: bytes) -> None:
    if not data.startswith(ZIP):
        return
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        for name in archive.namelist():
            if not name.startswith("xl/worksheets/"):
                continue
            with archive.open(name) as sheet:
                end = re.search(rb'<dimension ref="\w+:([A-Z]{3})(\d+)"', sheet.read(2000))
            # Formatting alone can stretch the stated extent, so look for a value out there.
            is_vast = end and 26 * 26 * (end[1][0] - ord("A") + 1) * int(end[2]) > _MAX_CELLS
            if end and is_vast and re.search(rb'<c r="%b%b"[^>/]*><' % end.groups(), archive.read(name)):
                raise ValueError(f"a stray cell lies as far out as {(end[1] + end[2]).decode()}; delete it")
