"""The cycles that have names, and those that the setting `season` allows a fit to use."""

from dataclasses import replace

import numpy as np

from rmab_agents.inference.fit.scope import Scope
from rmab_agents.inference.model.calendar import well_covered
from rmab_agents.notes import UserError
from rmab_agents.reading.contact_log import ContactLog
from rmab_agents.reading.times import YEAR

# A cycle that the log has not nearly been through cannot be told from a trend.
_LEAST_OF_A_CYCLE = 0.85
DAYS = {"week": 7.0, "year": YEAR}


def named_cycles(log: ContactLog) -> dict[str, float]:
    """Return the length of a week and of a year in the log's periods, where it has dates and two periods fit."""
    lengths = {name: round(log.clock.periods_in(n_days), 9) for name, n_days in DAYS.items()}
    return {name: length for name, length in lengths.items() if log.clock.uses_dates and length >= 2}


def scope_of(season: str | float | None, pooling: str, log: ContactLog) -> Scope:
    scope, named = Scope(identical=pooling != "partial"), named_cycles(log)
    text = ("auto" if pooling == "partial" else "none") if season is None else str(season).strip().lower()
    if pooling == "none" and (text not in ("auto", "none") or log.options.get("features")):
        raise UserError("needs_pooling")
    if text == "none" or pooling == "none":
        return replace(scope, changes=False)
    lengths = named.values() if text == "auto" else [_length(text, named)]
    span = np.ptp(well_covered(log.period)) + 1
    cycles = tuple(length for length in lengths if span >= _LEAST_OF_A_CYCLE * length)
    return replace(scope, cycles=cycles, searches=text == "auto")


def _length(text: str, named: dict[str, float]) -> float:
    if text in DAYS:
        if text not in named:
            raise UserError("season_needs_dates", season=text)
        return named[text]
    try:
        if 2 <= float(text) < 1e9:
            return float(text)
    except ValueError:
        pass
    raise UserError("bad_season", value=text)
