"""From the bytes of a delimited text file to its rows."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from functools import partial
from itertools import chain, filterfalse, islice, tee

from rmab_agents.reading.archives import File

#: A delimiter that no text holds, which leaves each line whole.
WHOLE_LINES = "\x1f"

_LONGEST_CELL = 1 << 24
_MOST_CELLS = 2000  # to judge a code page by
#: UTF-32 comes before UTF-16, whose mark it starts with.
_MARKS = {rb"\xef\xbb\xbf": "utf-8", rb"\xff\xfe\0\0|\0\0\xfe\xff": "utf-32", rb"\xff\xfe|\xfe\xff": "utf-16"}
_CODE_PAGES = "cp1252 cp1250 cp1251 cp1253 cp1254 cp1255 cp1256 cp1257 cp874 cp932 gb18030 cp949 big5"
#: Signs that stand in no Western word, where other Latin code pages have letters.
_MISPLACED_SIGN = re.compile(r"[^\W\d][£¥³¹¼¾¿¯\ufffd][^\W\d]|\ufffd")
_OTHER_KINDS = {
    r"(?is)\s*(<\?xml|<!doctype|<!--|<(html|head|meta|body|table|style|div)\b|mime-version:)": (
        "is a web page or XML, whatever its name says; open it in a spreadsheet and save it as .xlsx or CSV"
    ),
    r"%PDF-": "is a PDF; export the table as CSV or Excel",
    r'\s*(\[\s*)?\{\s*"': "is JSON; export it as CSV, or in Python pass pandas.read_json's frame",
}


def find_encoding(file: File, encoding: str | None, code_page: str | None) -> tuple[str, bool]:
    """An encoding in which all of `file` is text, and whether it is a guess. `code_page` is tried after UTF-8."""
    start = file.start()
    if start.startswith(codecs.BOM_UTF8) or re.fullmatch("(?i)utf.?16", encoding or "utf-16"):
        encoding = _marked_encoding(start) or (encoding and "utf-16-le")
    known = [encoding] if encoding else ["utf-8", *filter(None, [code_page])]
    try:
        opening = start.decode(known[0], "ignore").lstrip("\ufeff")
    except (LookupError, ValueError):
        raise ValueError(f"--encoding {known[0]} is not known; try utf-8, utf-16 or cp1252") from None
    for pattern, problem in _OTHER_KINDS.items():
        if re.match(pattern, opening):
            raise ValueError(f"{file.name} {problem}")
    for candidate in chain(known, () if encoding else _code_pages(file)):
        if (line := _first_bad_line(file, candidate)) is None:
            return candidate, candidate not in known
    raise ValueError(f"line {line} is not valid {encoding or 'UTF-8'} text; name the file's encoding with --encoding")


def _marked_encoding(data: bytes) -> str | None:
    """By a byte-order mark, or by where the zeros lie. chardet often gets the order wrong when there is no mark."""
    even, odd = data[0::2].count(0), data[1::2].count(0)
    is_wide = max(even, odd) > max(4 * min(even, odd), len(data) // 20)
    unmarked = f"utf-16-{'be' if even > odd else 'le'}" if is_wide else None
    return next((encoding for mark, encoding in _MARKS.items() if re.match(mark, data)), unmarked)


def _first_bad_line(file: File, encoding: str) -> int | None:
    line = 1
    try:
        for text in codecs.iterdecode(file.blocks(), encoding):
            if "\x00" in text.rstrip("\x1a\x00"):
                raise ValueError(f"{file.name} is not text; save the log as CSV, TSV, Excel or Parquet")
            line += text.count("\n")
    except UnicodeDecodeError as error:
        return line + error.object.count(b"\n", 0, error.start)
    return None


def _code_pages(file: File) -> Iterator[str]:
    """Likeliest first, by the cells that are not ASCII. On a few Western names, chardet alone often errs."""
    cells: dict[bytes, None] = {}
    for block in filterfalse(bytes.isascii, file.blocks()):
        cells |= dict.fromkeys(filterfalse(bytes.isascii, re.split(rb"[,;\t\r\n]", block)))
        if len(cells) > _MOST_CELLS:
            break
    words = b" ".join(islice(cells, _MOST_CELLS))
    lenient, runs = words.decode("utf-8", "replace"), re.findall(rb"[\x80-\xff]+", words)
    if len(re.findall(r"[^\x00-\x7f\ufffd]", lenient)) > lenient.count("\ufffd"):
        return  # UTF-8 with a damaged spot: as a code page, every other name would be garbled
    # Accents come one or two at a time among plain letters; other scripts fill whole words.
    if sum(map(len, runs)) >= 1.7 * len(runs) or _MISPLACED_SIGN.search(words.decode("cp1252", "replace")):
        import chardet

        matches = chardet.detect_all(words, ignore_threshold=True, include_encodings=_CODE_PAGES.split())
        yield from (codecs.lookup(name).name for match in matches if (name := match["encoding"]))
    yield "cp1252"


def find_delimiter(file: File, encoding: str) -> str:
    """The one that cuts the most of the first lines into one number of fields. csv.Sniffer trips over titles."""
    text = file.start(100_000).decode(encoding, "ignore")

    def agreement(delimiter: str) -> tuple[int, int]:
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
        widths = Counter(len(row) for row in islice(reader, 200))
        n_full = sum(n for width, n in widths.items() if width >= 3)
        return n_full, max((n for width, n in widths.items() if width > 1), default=0)

    return max("\t;,|", key=agreement)


def split_rows(file: File, encoding: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row that holds something, after the line that it starts on."""
    split = partial(csv.reader, delimiter=delimiter, skipinitialspace=True)
    usual_limit = csv.field_size_limit(_LONGEST_CELL)
    with file.open() as stream, io.TextIOWrapper(stream, encoding) as text:
        # The empty last line falls inside any quotation that is still open, and so gives it away.
        parsed, raw = tee(chain([text.readline().lstrip("\ufeff")], text, ["\n"]))
        reader, start = split(parsed), 1
        try:
            for row in reader:
                if reader.line_num == start:
                    next(raw)
                else:  # a cell may hold line breaks, but a stray quotation mark must not swallow rows
                    list(split(islice(raw, reader.line_num - start + 1), strict=True))
                if row:
                    row[-1] = row[-1].rstrip("\x1a\x00")  # old systems' marks for the end of a file
                if "".join(row).strip():
                    yield start, row
                start = reader.line_num + 1
        except csv.Error:
            if reader.line_num == start:
                raise ValueError(f"line {start} has a cell of over {_LONGEST_CELL:,} characters; shorten it") from None
            raise ValueError(
                f'line {start} opens a quotation mark (") that is not closed; remove or close it'
            ) from None
        finally:
            csv.field_size_limit(usual_limit)
