"""Numbers as people write them: decimal commas, grouped thousands, per cent signs."""

import re

import numpy as np

from rmab_agents.cells import Exact
from rmab_agents.reading.table import Column
from rmab_gym.checks import Array

_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)(e[+-]?\d{1,2})?", re.IGNORECASE)
_AS_ASCII = str.maketrans("−－０１２３４５６７８９．，", "--0123456789.,")
_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_SPACED_THOUSANDS = re.compile(r"[+-]?\d{1,3}([ '’]\d{3})+([.,]\d+)?")


def read_numbers(column: Column, decimal: str | None) -> Array:
    """Each of the column's distinct values as a number, NaN where it is not one."""
    texts = {}
    for code, value in enumerate(column.values):
        text = value.translate(_AS_ASCII).removesuffix("%").strip()
        if _SPACED_THOUSANDS.fullmatch(text):
            text = re.sub("[ '’]", "", text)
        if (
            not isinstance(value, Exact)
            and _NUMBER.fullmatch(text)
            and any(_as_float(text, mark) is not None for mark in ".,")
        ):
            texts[code] = text
    mark = decimal or _decimal_mark(column, texts)
    numbers = np.array([float(value) if isinstance(value, Exact) else np.nan for value in column.values])
    numbers[np.isinf(numbers)] = np.nan
    numbers[list(texts)] = np.array([_as_float(text, mark) for text in texts.values()], float)
    is_misread = np.isnan(numbers) & np.isin(np.arange(len(numbers)), list(texts))
    column.refuse("wrong_decimal_mark", is_misread, mark=mark)
    return numbers


def is_number(text: str) -> bool:
    """Whether `text` looks like a measurement, or a limit on one."""
    return bool(_NUMBER.fullmatch(text.strip("<>=≤≥% ")))


def _as_float(text: str, mark: str) -> float | None:
    grouping = "," if mark == "." else "."
    if grouping in text:
        if not re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}(\{grouping}\d{{3}})+(\{mark}\d*)?", text):
            return None
        text = text.replace(grouping, "")
    try:
        number = float(text.replace(mark, "."))
    except ValueError:
        return None
    return number if np.isfinite(number) else None


def _decimal_mark(column: Column, texts: dict[int, str]) -> str:
    marked = {code: text for code, text in texts.items() if "." in text or "," in text}
    plain = [text for text in marked.values() if not _COULD_BE_THOUSANDS.fullmatch(text)]
    if plain:
        return max(".,", key=lambda mark: sum(_as_float(text, mark) is not None for text in plain))
    for code, text in marked.items():
        # A point groups thousands only where the comma is the decimal mark, and such files use semicolons.
        if "," in text or column.table.delimiter == ";":
            raise column.error("decimal_mark_ambiguous", code)
    return "."
