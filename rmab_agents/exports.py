"""Tables and pictures for people to open, in which their own text stays text."""

import csv
import hashlib
import io
import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from rmab_agents.notes import UserError
from rmab_agents.storage import PathLike, atomic_file

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")
_NOT_IN_A_TITLE = re.compile(r"[\\/*?:\[\]\x00-\x1f]")
_NEGATIVE = re.compile(r"-\d+(\.\d+)?(e-\d+)?")
_SIGNATURE = "rmab-gym"
_SEAL = 64  # bytes
_WIDEST = 38  # characters in a column


def check_table_name(path: PathLike) -> None:
    """Refuse a name that is not that of a CSV or a workbook."""
    if Path(path).suffix.lower() not in (".csv", ".xlsx"):
        raise UserError("out_is_no_table", path=str(path))


def write_table(
    path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]], is_replaceable: bool = False
) -> None:
    """Write a workbook if `path` ends in .xlsx, and otherwise a CSV. Only a workbook keeps an id's leading zeros."""
    if Path(path).suffix.lower() == ".xlsx":
        return write_workbook(path, header, {"Sheet": rows}, is_replaceable=is_replaceable)
    with atomic_file(path, is_private=True) as file:
        file.write(as_csv(header, rows))


def as_csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> bytes:
    """The byte-order mark makes Excel read UTF-8, and text that would run as a formula gets a leading apostrophe."""
    text = io.StringIO()
    writer = csv.writer(text)
    for row in chain([header], rows):
        writer.writerow(
            f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) and not _NEGATIVE.fullmatch(cell) else cell
            for cell in row
        )
    return text.getvalue().encode("utf-8-sig")


def is_sealed(workbook: bytes) -> bool:
    """Say whether a workbook is one that was written to be replaced, and that no program has saved since."""
    return workbook[-_SEAL:] == hashlib.sha256(workbook[: -_SEAL - 2]).hexdigest().encode()


def _sealed(workbook: bytes) -> bytes:
    """A zip archive ends with the length of its comment, and the comment here is a digest of all before that."""
    return workbook[:-2] + _SEAL.to_bytes(2, "little") + hashlib.sha256(workbook[:-2]).hexdigest().encode()


class Form(NamedTuple):
    """What makes a workbook a form: a `column` to fill in from `choices`, one for `notes`, and one in `small_print`."""

    column: str
    choices: Sequence[str]
    takes_numbers: bool
    notes: str
    small_print: str


def write_workbook(
    path: PathLike,
    header: Sequence[str],
    sheets: Mapping[str, Iterable[Sequence[Any]]],
    form: Form | None = None,
    is_replaceable: bool = False,
) -> None:
    """Each sheet prints across the width of a page, with its header on every page."""
    from openpyxl import Workbook
    from openpyxl.styles import Alignment, Border, Font, Side

    book = Workbook()
    book.remove(book.active)
    wrapped, ruled = (
        Alignment(wrap_text=True, vertical="center", horizontal="left"),
        Border(bottom=Side("thin", color="999999")),
    )
    for name, rows in sheets.items():
        sheet = _add_sheet(book, name, [header, *rows])
        for cells in sheet.columns:
            longest = max(len(str(cell.value)) for cell in cells)
            sheet.column_dimensions[cells[0].column_letter].width = min(longest, _WIDEST) + 3
            for cell in cells:
                cell.alignment, cell.border = wrapped, ruled
            cells[0].font = Font(name=cells[0].font.name, size=cells[0].font.size, bold=True)
        for cells in sheet.rows:  # not every program fits a row to its wrapped text
            n_lines = max(len(textwrap.wrap(str(cell.value), _WIDEST)) or 1 for cell in cells)
            sheet.row_dimensions[cells[0].row].height = 15 * n_lines + 5
        sheet.freeze_panes, sheet.print_title_rows = "A2", "1:1"
        sheet.sheet_properties.pageSetUpPr.fitToPage = True
        sheet.page_setup.orientation, sheet.page_setup.fitToHeight = "landscape", 0
        sheet.oddFooter.right.text = "&A, &P / &N"
        sheet.page_margins.left = sheet.page_margins.right = 0.4
    if form is not None:
        _make_form(book, list(header), form)
    with atomic_file(path, is_private=True) as file:
        book.save(whole := io.BytesIO())  # after a failure, openpyxl would go on writing to a closed file
        file.write(_sealed(whole.getvalue()) if is_replaceable else whole.getvalue())


def _add_sheet(book: Any, name: str, rows: Sequence[Sequence[Any]]) -> Any:
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    # A title has at most 31 characters, and openpyxl numbers one that is taken.
    sheet = book.create_sheet(_NOT_IN_A_TITLE.sub(" ", name[:28]).strip(" '") or "sheet")
    for row, values in enumerate(rows, 1):
        for column, value in enumerate(values, 1):
            cell = sheet.cell(row, column)
            cell.value = ILLEGAL_CHARACTERS_RE.sub("\ufffd", value) if isinstance(value, str) else value
            if isinstance(value, str):
                cell.data_type, cell.number_format = "s", "@"
    return sheet


def _make_form(book: Any, header: list[str], form: Form) -> None:
    """The choices lie on a hidden sheet, since a list written into the rule can hold no comma."""
    from openpyxl.styles import Font, PatternFill
    from openpyxl.utils import get_column_letter
    from openpyxl.worksheet.datavalidation import DataValidation

    sheets, letter = book.worksheets, get_column_letter(header.index(form.column) + 1)
    choices = _add_sheet(book, "choices", [[choice] for choice in form.choices])
    choices.sheet_state = "hidden"
    for sheet in sheets:
        rule = DataValidation("list", f"'{choices.title}'!$A$1:$A${len(form.choices)}", allow_blank=True)
        rule.showErrorMessage, rule.error = not form.takes_numbers, "Choose from the list, or leave the cell empty."
        rule.add(f"{letter}2:{letter}{sheet.max_row}")
        sheet.add_data_validation(rule)
        sheet.column_dimensions[letter].width = min(max(map(len, form.choices)), _WIDEST) + 10
        for (cell,) in sheet[f"{letter}2:{letter}{sheet.max_row}"]:
            cell.value, cell.number_format = None, "General" if form.takes_numbers else "@"
            cell.fill = PatternFill("solid", fgColor="FFF8DC")
        notes, small = (
            get_column_letter(len(header) - header[::-1].index(name)) for name in (form.notes, form.small_print)
        )
        sheet.column_dimensions[notes].width, sheet.column_dimensions[small].width = 24, 14
        for cell in sheet[small]:
            cell.font = Font(size=7, color="777777")
        for _, cell in sheet.iter_rows(min_row=2, max_col=2):
            cell.number_format = "@"  # so that an id typed into a spare row keeps its leading zeros
        sheet.oddHeader.left.text = (
            "Fill in each result. Change a date if it moved. Add other visits in the empty rows."
        )


def check_picture(path: Path) -> None:
    """Only an earlier picture may be replaced."""
    if path.suffix.lower() != ".png":
        raise ValueError(f"a picture's name must end in .png, not {str(path)!r}")
    if path.is_file() and path.stat().st_size:
        with path.open("rb") as file:
            start = file.read(200)
        if _SIGNATURE.encode() not in start:
            raise UserError("out_is_no_picture", path=str(path))


def write_figure(path: PathLike, figure: "Figure") -> None:
    """In the form that `path` ends in. Text in other scripts is set in whatever installed fonts have its letters."""
    from matplotlib.font_manager import fontManager
    from matplotlib.text import Text

    for text in figure.findobj(Text):
        for font in _extra_fonts(text.get_text()) or []:
            if (name := _family(font)) not in fontManager.get_font_names():
                fontManager.addfont(font)
            text.set_fontfamily([*text.get_fontfamily(), name])
    with atomic_file(path) as file:
        form = Path(path).suffix[1:].lower()
        figure.savefig(file, format=form, dpi=110, metadata={"Software" if form == "png" else "Creator": _SIGNATURE})


def legible(label: str, fallback: str) -> str:
    """`label` for a picture, or `fallback` if it would show as boxes for want of a font."""
    return fallback if _extra_fonts(label) is None else literal(label)


def _extra_fonts(text: str) -> list[str] | None:
    """The font files that `text` needs beside the default one, or None if some letter is in no font."""
    from matplotlib.font_manager import FontProperties, findfont

    missing, fonts = set(map(ord, text.replace("\n", ""))) - _letters(findfont(FontProperties())), []
    while missing:
        found = {font: missing & _letters(font) for font in _installed_fonts()}
        if not any(found.values()):
            return None
        fonts.append(max(found, key=lambda font: len(found[font])))
        missing -= found[fonts[-1]]
    return fonts


@cache
def _installed_fonts() -> list[str]:
    """Asked of the system, since Matplotlib's own list misses any font that was installed after its first run."""
    from matplotlib.font_manager import findSystemFonts

    return sorted(findSystemFonts())


@cache
def _letters(font: str) -> frozenset[int]:
    """None for a font that Matplotlib cannot draw, or for a last-resort font, whose every letter is a box."""
    from matplotlib.font_manager import get_font

    try:
        face = get_font(font)
    except (OSError, RuntimeError):
        return frozenset()
    is_usable = face.scalable and "lastresort" not in face.family_name.replace(" ", "").lower()
    return frozenset(face.get_charmap() if is_usable else ())


def _family(font: str) -> str:
    from matplotlib.font_manager import get_font

    return get_font(font).family_name


def literal(label: str) -> str:
    """`label`, escaped so that Matplotlib does not read it as a formula."""
    return label.replace("$", r"\$")
