"""From the bytes of a delimited text file to its rows, a few at a time."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import accumulate, chain, islice, tee
from typing import Any

from rmab_agents.reading.archives import File

#: Some rows, after the lines that they start on.
Batch = tuple[Sequence[int], list[list[Any]]]
#: A delimiter that no text holds, which leaves each line whole.
WHOLE_LINES = "\x1f"

_BATCH_ROWS = 500
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_LATIN_PAGES = ["cp1250", "cp1252", "cp1254", "cp1257"]
_OTHER_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "cp949", "big5"]
_ASCII = bytes(range(128))
#: Signs that stand in no Western word, where other Latin code pages have letters.
_MISPLACED_SIGN = re.compile(r"[^\W\d][£¥³¹¼¾¿¯\ufffd][^\W\d]|\ufffd")
_OTHER_KINDS = {
    r"(?is)\s*(<\?xml|<!doctype|<!--|<(html|head|meta|body|table|style|div)\b|mime-version:)": (
        "is a web page or XML, whatever its name says; open it in a spreadsheet and save it as .xlsx or CSV"
    ),
    r"%PDF-": "is a PDF; export the table as CSV or Excel",
    r'\s*(\[\s*)?\{\s*"': "is JSON; export it as CSV, or in Python pass pandas.read_json's frame",
}


def find_encoding(file: File, encoding: str | None, code_page: str | None, notes: list[str]) -> str:
    """An encoding in which all of `file` is text. A code page cannot be known, so the guess is put in `notes`."""
    start = file.start()
    stated = "utf-8-sig" if start.startswith(codecs.BOM_UTF8) else encoding or _marked_encoding(start)
    if stated and re.fullmatch("(?i)utf.?16", stated):
        stated = _marked_encoding(start) or "utf-16-le"
    if not stated and code_page and _first_bad_line(file, "utf-8") and not code_page.lower().startswith("utf"):
        stated = code_page
    found = stated or "utf-8"
    try:
        b"0000".decode(found, "ignore")
    except (LookupError, ValueError):
        raise ValueError(f"--encoding {found} is not known; try utf-8, utf-16 or cp1252") from None
    for pattern, problem in _OTHER_KINDS.items():
        if re.match(pattern, start.decode(found, "ignore").lstrip("\ufeff")):
            raise ValueError(f"{file.name} {problem}")
    if (line := _first_bad_line(file, found)) is None:
        return found
    words = [] if stated else _foreign_cells(file)
    for guess in _code_pages(b" ".join(words)):
        if _first_bad_line(file, guess) is None:
            example = words[0].decode(guess, "replace")[:40]
            notes.append(
                f"The file is not UTF-8 and was read as {guess}, as in {example!r}. If that is wrong, set --encoding."
            )
            return guess
    raise ValueError(f"line {line} is not valid {stated or 'UTF-8'} text; name the file's encoding with --encoding")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[0::2].count(0), data[1::2].count(0)
    if max(even, odd) > max(4 * min(even, odd), len(data) // 20):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _first_bad_line(file: File, encoding: str) -> int | None:
    decoder, line = codecs.getincrementaldecoder(encoding)(), 1
    for block in chain(file.blocks(), [b""]):
        try:
            text = decoder.decode(block, final=not block)
        except UnicodeError as error:
            return line + block.count(b"\n", 0, getattr(error, "start", 0))
        if "\x00" in text.rstrip("\x1a\x00"):
            raise ValueError(f"{file.name} is not text; save the log as CSV, TSV, Excel or Parquet")
        line += text.count("\n")
    return None


def _foreign_cells(file: File) -> list[bytes]:
    """Some of the distinct cells that are not plain ASCII."""
    cells: dict[bytes, None] = {}
    for block in file.blocks():
        if not block.isascii():
            cells |= dict.fromkeys(cell for cell in re.split(rb"[,;\t\r\n]", block) if not cell.isascii())
        if len(cells) > 2000:
            break
    return list(cells)[:2000]


def _code_pages(words: bytes) -> list[str]:
    """Likeliest first."""
    lenient = words.decode("utf-8", "replace")
    if not words or len(re.findall(r"[^\x00-\x7f\ufffd]", lenient)) > lenient.count("\ufffd"):
        return []  # UTF-8 with a damaged spot: as a code page, every other name would be garbled
    # Accents come one or two at a time among plain letters; other scripts fill whole words.
    has_accents = len(words.translate(None, _ASCII)) < 1.7 * len(re.findall(rb"[\x80-\xff]+", words))
    if has_accents and not _MISPLACED_SIGN.search(words.decode("cp1252", "replace")):
        return ["cp1252"]
    import chardet

    matches = chardet.detect_all(words, ignore_threshold=True, include_encodings=_LATIN_PAGES + _OTHER_PAGES)
    return [*(codecs.lookup(name).name for match in matches if (name := match["encoding"])), "cp1252"]


def find_delimiter(file: File, encoding: str) -> str:
    """The delimiter that cuts the most of the first lines into one number of fields, three or more."""
    text = file.start(100_000).decode(encoding, "ignore")

    def agreement(delimiter: str) -> tuple[int, int]:
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
        widths = Counter(len(row) for row in islice(reader, 200))
        n_full = sum(n for width, n in widths.items() if width >= 3)
        return n_full, max((n for width, n in widths.items() if width > 1), default=0)

    return max("\t;,|", key=agreement)


def split_rows(file: File, encoding: str, delimiter: str) -> Iterator[Batch]:
    with file.open() as stream, io.TextIOWrapper(stream, encoding) as text:
        # The empty last line falls inside any quotation that is still open, and so gives it away.
        parsed, raw = tee(chain([text.readline().lstrip("\ufeff")], text, ["\n"]))
        reader, start = csv.reader(parsed, delimiter=delimiter, skipinitialspace=True), 1
        while True:
            try:
                rows = list(islice(reader, _BATCH_ROWS))
            except csv.Error:
                _starts(list(islice(raw, reader.line_num - start + 1)), start, delimiter)
                raise _open_quotation(reader.line_num) from None
            if not rows:
                return
            lines = list(islice(raw, reader.line_num - start + 1))
            for row in filter(None, rows[-2:]):
                row[-1] = row[-1].rstrip("\x1a\x00")  # old systems' marks for the end of a file
            yield range(start, start + len(rows)) if len(lines) == len(rows) else _starts(lines, start, delimiter), rows
            start += len(lines)


def _starts(lines: list[str], first: int, delimiter: str) -> list[int]:
    """The line on which each row starts. A cell may hold line breaks, but a stray quote must not swallow rows."""
    reader, lengths, done = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), [], 0
    try:
        for _ in reader:
            if reader.line_num > done + 1:
                list(csv.reader(lines[done : reader.line_num], delimiter=delimiter, skipinitialspace=True, strict=True))
            lengths.append(reader.line_num - done)
            done = reader.line_num
    except csv.Error:
        raise _open_quotation(first + done) from None
    return list(accumulate(lengths[:-1], initial=first))


def _open_quotation(line: int) -> ValueError:
    return ValueError(f'line {line} opens a quotation mark (") that is not closed; remove or close it')
