"""The reference that each row of a form carries. It checks itself, and knows its arm, its form and its team."""

import base64
import re
import zlib

from rmab_agents.reading.ids import loose_id
from rmab_gym.checks import Array

# The bits of each part. A form's first period is kept only up to a multiple of 2**17, which is 358 years of days.
_START, _SPAN, _TEAM, _OFFSET, _ARM, _CHECK = 17, 11, 6, 11, 15, 10
_TEXT = re.compile(r"F[A-Z2-7]{14}")
#: Stands for a reference that was damaged, or that is another arm's.
FOREIGN = -1


def make_ref(arm: str, period: int, form: tuple[int, int], team: int) -> str:
    """Return the reference of a contact in `period`, on a `form` that runs from one period to another."""
    number, (first, last) = 0, form
    for part, bits in (
        (first, _START),
        (min(last - first, 2**_SPAN - 1), _SPAN),
        (team, _TEAM),
        (period - first, _OFFSET),
    ):
        number = number << bits | int(part) % 2**bits
    return _spelled(number, arm)


def read_ref(text: str, arm: str) -> int:
    """Return a number above 0 that, with the arm, names the form's row; or 0 for a blank; or `FOREIGN`."""
    text = text.upper()
    if not _TEXT.fullmatch(text):
        return FOREIGN if text else 0
    number = int.from_bytes(base64.b32decode(text[1:] + "AA")) >> 10 + _ARM + _CHECK
    return number + 1 if _spelled(number, arm) == text else FOREIGN


def windows(refs: Array, near: Array | int) -> tuple[Array, Array]:
    """Return the first and the last period of each reference's form, taking it to lie `near` those periods."""
    span, start = (refs - 1 >> _TEAM + _OFFSET) % 2**_SPAN, refs - 1 >> _SPAN + _TEAM + _OFFSET
    first = near + (start - near + 2 ** (_START - 1)) % 2**_START - 2 ** (_START - 1)
    return first, first + span


def sheets(refs: Array) -> Array:
    """Return a number that the rows of one team on one form share."""
    return refs - 1 >> _OFFSET


def _spelled(number: int, arm: str) -> str:
    number = number << _ARM | zlib.crc32(loose_id(arm).encode(errors="replace")) % 2**_ARM
    number = number << _CHECK | zlib.crc32(number.to_bytes(8)) % 2**_CHECK
    return "F" + base64.b32encode((number << 10).to_bytes(10)).decode()[:14]
