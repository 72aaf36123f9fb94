"""What `--season` allows a fit to use."""

from dataclasses import replace

import numpy as np

from rmab_agents.analysis.cycles import DAYS, named_cycles
from rmab_agents.inference.fit.scope import Scope
from rmab_agents.inference.model.calendar import well_covered
from rmab_agents.reading.contact_log import ContactLog

# A cycle that the log has not nearly been through cannot be told from a trend.
_LEAST_OF_A_CYCLE = 0.85


def scope_of(season: str | float | None, pooling: str, log: ContactLog) -> Scope:
    scope, named = Scope(identical=pooling != "partial"), named_cycles(log)
    text = ("auto" if pooling == "partial" else "none") if season is None else str(season).strip().lower()
    if pooling == "none" and (text not in ("auto", "none") or log.options.get("features")):
        raise ValueError(
            "--season and --features are learned from what arms share, so they need --pooling partial or full"
        )
    if text == "none" or pooling == "none":
        return replace(scope, changes=False)
    lengths = named.values() if text == "auto" else [_length(text, named)]
    span = np.ptp(well_covered(log.period)) + 1
    cycles = tuple(length for length in lengths if span >= _LEAST_OF_A_CYCLE * length)
    return replace(scope, cycles=cycles, searches=text == "auto")


def _length(text: str, named: dict[str, float]) -> float:
    if text in DAYS:
        if text not in named:
            raise ValueError(
                f"--season {text} needs dates, and periods of at most half a {text};"
                " give the cycle as a number of periods, or choose a shorter --period"
            )
        return named[text]
    try:
        if 2 <= float(text) < 1e9:
            return float(text)
    except ValueError:
        pass
    raise ValueError(f"--season must be auto, none, week, year or a number of periods of at least 2; got {text!r}")
