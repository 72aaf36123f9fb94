"""A date spread over several columns, such as a year and a month."""

import datetime
import re
from collections import defaultdict
from collections.abc import Sequence

from rmab_agents.notes import UserError
from rmab_agents.reading import headers
from rmab_agents.reading.dates import full_year, is_date, month_number
from rmab_agents.reading.table import Column, Table, combine

_UNITS = {
    "year": "year|yr|yyyy|ano|anio|jahr|annee|anno|jaar|rok",
    "quarter": "quarter|qtr|trimestre|quartal",
    "month": "month|mon|mo|mm|mes|monat|mois|mese|maand",
    "week": "week|wk|semana|woche|kw|semaine|settimana",
    "day": "day|dd|dia|tag|jour|giorno|dag|doy",
}
_RANGES = {"quarter": range(1, 5), "month": range(1, 13), "week": range(54), "day": range(1, 367)}
_WEEKS_IN_A_MONTH = 6
#: The sets of units that make a date, the finest first.
_FORMS = (("year", "month", "day"), ("year", "week"), ("year", "month"), ("year", "day"), ("year", "quarter"))


def unit_of(name: str) -> str | None:
    """The part of a date that a header names. In "day of year" that is the first."""
    plain = headers.words(name)
    if headers.is_other_date(name) or re.search(r"\b(built|age|since|founded|opened|model|of week)\b", plain):
        return None
    for word in plain.split():
        for unit, pattern in _UNITS.items():
            if re.fullmatch(rf"{pattern}|(iso|epi|mmwr|visit|survey|report){unit}|{unit}(no|num|number|name)", word):
                return unit
    return None


def date_parts(table: Table, positions: Sequence[int]) -> list[int]:
    """Those of `positions` that together make a date, by their names and their contents. The year is first."""
    named = {position: unit for position in positions if (unit := unit_of(table.names[position]))}
    if "year" not in named.values():
        return []
    found: dict[str, int] = {}
    for (position, unit), column in zip(named.items(), table.columns(list(named)), strict=True):
        if _holds(unit, column):
            found.setdefault(unit, position)
    if found.keys() >= {"month", "week"} and "day" not in found and _are_weeks_of_months(table, found):
        return []
    parts = next(([found[unit] for unit in form] for form in _FORMS if found.keys() >= set(form)), [])
    return [] if len(parts) == 2 and _counts_on(named[parts[1]], *table.columns(parts)) else parts


def as_one_time(columns: Sequence[Column]) -> Column:
    """The parts are told by their names, or else are taken as the year, the month and the day."""
    if len(columns) == 1:
        return columns[0]
    for column in columns:
        if column.marked_rows(is_date).mean() > 0.5:
            return column  # the others hold a time of day, which does not count
    if (units := _units(columns)) is not None:
        dates = combine(columns, lambda *cells: _date(dict(zip(units, cells, strict=True))))
        if any(map(is_date, dates.values)):
            return dates
    joined = combine(columns, lambda *cells: " ".join(cells))  # as "3 March" beside "2025"
    if not any(map(is_date, joined.values)):
        raise UserError("columns_make_no_date", names=[column.name for column in columns])
    return joined


def _units(columns: Sequence[Column]) -> list[str] | None:
    named = [unit_of(column.name) for column in columns]
    unused = (unit for unit in ("year", "month", "day") if unit not in named)
    units = [unit or next(unused, "") for unit in named]
    if sorted(units) not in map(sorted, _FORMS):
        return None
    return units if any(_number("year", value) for value in columns[units.index("year")].values) else None


def _holds(unit: str, column: Column) -> bool:
    is_filled = column.marked_rows(bool)
    fits = column.marked_rows(lambda value: _number(unit, value) is not None)
    return bool(fits.sum() > 0.85 * is_filled.sum())


def _are_weeks_of_months(table: Table, found: dict[str, int]) -> bool:
    months, weeks = table.columns([found["month"], found["week"]])
    return len(months.values) > 2 and all((_number("week", week) or 0) <= _WEEKS_IN_A_MONTH for week in weeks.values)


def _counts_on(unit: str, years: Column, counts: Column) -> bool:
    """Whether `counts` run on into the next year, as a study's months do, and do not start again."""
    by_year = defaultdict(list)
    for pair in combine([years, counts], lambda year, count: f"{year} {count}").values:
        if match := re.fullmatch(r"(\d{2,4}) (\d{1,6})", pair):
            by_year[int(match[1])].append(int(match[2]))
    in_order = [count for year in sorted(by_year) for count in sorted(by_year[year])]
    if len(by_year) < 2:
        return {_RANGES[unit][-1], _RANGES[unit].stop} <= set(in_order)
    return in_order == sorted(in_order) and len(set(in_order)) > len(by_year)


def _number(unit: str, text: str) -> int | None:
    if unit == "year":
        return full_year(text) if re.fullmatch(r"(19|20)?\d\d", text) else None
    if match := re.fullmatch(r"(?i)(?:[qwm]|wk|week)? ?(\d{1,3})(?:\.0)?", text):
        return int(match[1]) if int(match[1]) in _RANGES[unit] else None
    return month_number(text) if unit == "month" else None


def _date(cells: dict[str, str]) -> str:
    """As ISO 8601 writes it. Cells that make no date come back as text that is none, to be named as a bad row."""
    parts = {unit: number for unit, text in cells.items() if (number := _number(unit, text)) is not None}
    if len(parts) < len(cells):
        return " | ".join(cells.values()) if any(cells.values()) else ""
    year = parts["year"]
    if "week" in parts:
        return f"{year}-W{parts['week']:02}"
    if "quarter" in parts:
        return f"{year}-{3 * parts['quarter'] - 2:02}"
    if "month" in parts:
        return f"{year}-{parts['month']:02}" + (f"-{parts['day']:02}" if "day" in parts else "")
    return str(datetime.date(year, 1, 1) + datetime.timedelta(parts["day"] - 1))
