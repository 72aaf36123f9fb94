"""A cell or a typed value as plain text."""

import csv
import datetime
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np

_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u202a-\u202e]")
#: They go by name, so that the command line can start without pandas.
_MISSING_TYPES = ("NoneType", "NAType", "NaTType")


class Exact(str):
    """The text of a cell that held a number, and so has no decimal mark to read."""


def tidy(value: Any) -> str:
    """Return a cell as text, without stray spaces. A whole number reads the same from every kind of file."""
    if isinstance(value, Exact):
        return value
    if not isinstance(value, str):
        is_float = isinstance(value, float | np.floating)
        if type(value).__name__ in _MISSING_TYPES or (is_float and value != value):
            return ""
        if is_float and float(value).is_integer():
            return str(int(value))
        if is_float:
            return Exact(value)
        if isinstance(value, datetime.datetime):
            return value.replace(tzinfo=None).isoformat(" ", "seconds").removesuffix(" 00:00:00")
        value = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    if not value.isascii():
        value = unicodedata.normalize("NFC", _INVISIBLE.sub("", value))
    return " ".join(value.split())


def as_list(values: str | float | Iterable[Any]) -> list[str]:
    """Return comma-separated text, a sequence or a number as tidy texts. Quotation marks protect a comma."""
    items = next(csv.reader([tidy(values)], skipinitialspace=True)) if isinstance(values, str) else values
    return [tidy(value) for value in (items if isinstance(items, Iterable) else [items])]
