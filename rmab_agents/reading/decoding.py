"""From the bytes of a delimited text file to its rows."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from functools import partial
from itertools import chain, islice, tee
from typing import Any

import webencodings
from chardetng_py.detector import EncodingDetector

from rmab_agents.notes import UserError
from rmab_agents.reading.archives import File

#: A delimiter that no text holds, which leaves each line whole.
WHOLE_LINES = "\x1f"

_LONGEST_CELL = 1 << 24
_SAMPLE_LINES = 2000  # enough to tell an encoding by
_OTHER_KINDS = {
    r"(?is)\s*(<\?xml|<!doctype|<!--|<(html|head|meta|body|table|style|div)\b|mime-version:)": "is_web_page",
    r"%PDF-": "is_pdf",
    r'\s*(\[\s*)?\{\s*"': "is_json",
}


def find_encoding(file: File, encoding: str | None, code_page: str | None) -> tuple[str, bool]:
    """Return an encoding in which all of `file` is text, and whether it is a guess.

    A byte-order mark comes first, then the user's `encoding`, and then what Firefox's detector finds. If the
    detector finds anything but UTF-8, a `code_page` is taken in its place.
    """
    detected = None if encoding else _detect(file)
    is_guess = detected not in (None, webencodings.UTF8) and not code_page
    unmarked = detected if is_guess or detected is webencodings.UTF8 else _named(encoding or code_page)
    opening, found = webencodings.decode(file.start(), unmarked, errors="ignore")
    for pattern, code in _OTHER_KINDS.items():
        if re.match(pattern, opening):
            raise UserError(code, file=file.name)
    _check_text(file, opening, found.codec_info.name)
    return found.codec_info.name, is_guess and found is unmarked


def _detect(file: File) -> webencodings.Encoding:
    lines = (line for block in file.blocks() if not block.isascii() for line in block.splitlines(keepends=True))
    sample = b"".join(islice((line for line in lines if not line.isascii()), _SAMPLE_LINES))
    detector = EncodingDetector()
    detector.feed(sample, last=True)
    label = detector.guess(tld=None, allow_utf8=True)
    return webencodings.lookup(label) or _named(label)  # it gives Thai by Python's name


def _named(name: Any) -> webencodings.Encoding:
    try:
        b" ".decode(name, "ignore")
    except (LookupError, ValueError):
        raise UserError("unknown_encoding", value=name) from None
    codec = codecs.lookup(name)
    return webencodings.lookup("utf-16") if codec.name == "utf-16" else webencodings.Encoding(name, codec)


def _check_text(file: File, opening: str, encoding: str) -> None:
    line = 0
    try:
        for text in chain([opening], codecs.iterdecode(file.blocks(), encoding)):
            if "\x00" in text.rstrip("\x1a\x00"):
                raise UserError("not_text", file=file.name)
            line += text.count("\n") if line else 1
    except UnicodeDecodeError as error:
        raise UserError(
            "undecodable", line=line + error.object.count(b"\n", 0, error.start), encoding=encoding
        ) from None


def find_delimiter(file: File, encoding: str) -> str:
    """Return the one that cuts the most of the first lines into one number of fields. csv.Sniffer trips over titles."""
    text = file.start(100_000).decode(encoding, "ignore")

    def agreement(delimiter: str) -> tuple[int, int]:
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
        widths = Counter(len(row) for row in islice(reader, 200))
        n_full = sum(n for width, n in widths.items() if width >= 3)
        return n_full, max((n for width, n in widths.items() if width > 1), default=0)

    return max("\t;,|", key=agreement)


def split_rows(file: File, encoding: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each row that holds something, after the line that it starts on."""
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
                raise UserError("cell_too_long", line=start, most=_LONGEST_CELL) from None
            raise UserError("open_quotation", line=start) from None
        finally:
            csv.field_size_limit(usual_limit)
