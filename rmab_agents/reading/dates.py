"""One date, as people write it."""

import datetime
import re
import unicodedata
import warnings
from collections import defaultdict
from functools import cache, lru_cache, partial

import dateutil.parser

_TIME_OF_DAY = re.compile(
    r"(?:(?<![a-z])T|(?<=\d{4}):|,? (?:at |- )?)"
    r"(?:(?:[01]?\d|2[0-3])[:h.][0-5]\d(?:[:.][0-6]\d(?:[.,]\d+)?)?|\d{1,2}(?= ?[ap]\.?m)|(?<=T)\d{4,6})"
    r" ?(?:[ap]\.?m\.?)? ?(?:[a-z]{1,4})? ?(?:[+-]\d\d:?(?:\d\d)?)?$",
    re.IGNORECASE,
)
_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/.年] ?(\d\d?)(?:[-/.月] ?(\d\d?)[日.]?)?|(\d\d)(\d\d))")
YEAR_LAST = re.compile(r"(?:[a-z]{3,9},? )?(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)\.?", re.IGNORECASE)
WEEK = re.compile(r"(\d{4})[- ]?W([0-4]?\d|5[0-3])", re.IGNORECASE)

_EPOCH = datetime.date(1970, 1, 1)
_MONTH_AND_YEAR = re.compile(r"(\d\d?)[-/.]((?:19|20)\d\d)")
_SHORT_MONTH = re.compile(r"([^\W\d]{3,})\.?[-/ '’]{0,2}(\d\d)")
_LANGUAGES = "en es fr de de_AT it pt nl ca pl cs sk hu ro sv da nb fi el ru uk bg tr"
#: The small words round a date, as in "3 de marzo de 2025" and "le 1er mars 2025 à 9h30".
_FILLERS = re.compile("de|del|d|el|le|er|o|den|der|am|om|um|uhr|a|as|las|alle|il|kl|r|roku|г|года|р|року")


def without_time(text: str) -> str:
    return _TIME_OF_DAY.sub("", text)


def as_day(text: str) -> float | None:
    """Days since 1970 of a date that stands alone, or None."""
    return day_of(without_time(text), None)


def is_date(text: str) -> bool:
    """Whether `text` is a date, read one way or another."""
    date = without_time(text[:80])
    return any(day_of(with_full_year(date), dayfirst) is not None for dayfirst in (True, False))


def full_year(digits: str) -> int:
    year = int(digits)
    return year if len(digits) > 2 else year + (2000 if year < 69 else 1900)


def with_full_year(date: str) -> str:
    """Oct-24 as 2024-10, and anything else as it is. Only a whole column can show that 24 is no day."""
    match = _SHORT_MONTH.fullmatch(date)
    month = month_number(match[1]) if match else None
    return f"{full_year(match[2])}-{month:02}" if match and month else date


def names_a_day(date: str) -> bool:
    """False for 2024-03, 03/2024 and March 2024."""
    return not re.fullmatch(r"\d{4}[-/.]\d\d?|\d\d?[-/.]\d{4}|\D+\d{4}\D*|\d{4}\W+[^\W\d]+\.?", date)


def month_number(name: str) -> int | None:
    return _vocabulary()[0].get(_plain(name).strip("."))


def day_of(date: str, dayfirst: bool | None) -> float | None:
    """Days since 1970, or None if `date` is not one date for sure."""
    try:
        if match := _YEAR_FIRST.fullmatch(date):
            found = datetime.date(int(match[1]), int(match[2] or match[4]), int(match[3] or match[5] or 1))
        elif match := YEAR_LAST.fullmatch(date):
            first, second, year = int(match[1]), int(match[3]), full_year(match[4])
            if dayfirst is None and first != second and max(first, second) <= 12:
                return None
            day_leads = first > 12 if dayfirst is None else dayfirst
            found = datetime.date(year, *((second, first) if day_leads else (first, second)))
        elif match := _MONTH_AND_YEAR.fullmatch(date):
            found = datetime.date(int(match[2]), int(match[1]), 1)
        elif match := WEEK.fullmatch(date):
            found = datetime.date.fromisocalendar(int(match[1]), 1, 1) + datetime.timedelta(weeks=int(match[2]) - 1)
        else:
            found = _with_month_name(date)
    except (ValueError, OverflowError):
        return None
    return (found - _EPOCH).days


class _Century(dateutil.parser.parserinfo):
    def convertyear(self, year: int, century_specified: bool = False) -> int:
        return year if century_specified else full_year(str(year))


@lru_cache(maxsize=1 << 16)
def _with_month_name(date: str) -> datetime.date:
    """dateutil reads it, once the month is in English and the weekday and the small words are gone."""
    (months, weekdays), pieces = _vocabulary(), re.split(r"([^\W\d_]+)|[^\w:+./,()-]", without_accents(date[:60]))
    words = {place: _plain(piece) for place, piece in enumerate(pieces) if piece and piece.isalpha()}
    named = [place for place, word in words.items() if word in months]
    # "mar" is Tuesday as well as March, and a weekday comes first.
    named = [place for place in named if words[place] not in weekdays] or named[-1:]
    if len(date) > 60 or len(named) != 1:
        raise ValueError(date)
    for place, word in words.items():
        pieces[place] = None if word in weekdays or _FILLERS.fullmatch(word) else pieces[place]
    pieces[named[0]] = f" {_Century.MONTHS[months[words[named[0]]] - 1][0]} "
    parse = partial(dateutil.parser.parse, "".join(" " if piece is None else piece for piece in pieces), _Century())
    with warnings.catch_warnings(action="ignore"):
        # The parser fills in what is missing, so two different defaults expose a missing year.
        one, other = (parse(default=datetime.datetime(year, 1, 1)) for year in (2000, 2004))
    if one != other:
        raise ValueError(date)
    return one.date()


def without_accents(text: str) -> str:
    return "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))


def _plain(text: str) -> str:
    return without_accents(text.casefold())


@cache
def _vocabulary() -> tuple[dict[str, int], set[str]]:
    """Each word that means one month in all the languages that have it, and the words for weekdays."""
    from babel import Locale

    meanings: dict[str, set[int]] = defaultdict(set, {"mrz": {3}, "sept": {9}, "setiembre": {9}})
    weekdays = set()
    for locale in map(Locale.parse, _LANGUAGES.split()):
        for context in ("format", "stand-alone"):
            for width in ("wide", "abbreviated"):
                for number, name in locale.months[context][width].items():
                    meanings[re.findall(r"\w+", _plain(name))[-1]].add(number)
                for name in locale.days[context][width].values():
                    weekdays.update(re.findall(r"\w+", _plain(name)))
    months = {word: min(numbers) for word, numbers in meanings.items() if len(numbers) == 1 and word.isalpha()}
    # Spreadsheets cut some names shorter than the standard does.
    for word, number in list(months.items()):
        if {other for name, other in months.items() if name[:3] == word[:3]} == {number}:
            months[word[:3]] = number
    return months, weekdays
