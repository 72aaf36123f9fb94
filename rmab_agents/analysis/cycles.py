"""The cycles that have names. A loaded model needs them, so they are apart from the fitting, which needs Torch."""

from rmab_agents.reading.contact_log import ContactLog
from rmab_agents.reading.times import YEAR

DAYS = {"week": 7.0, "year": YEAR}


def named_cycles(log: ContactLog) -> dict[str, float]:
    """The length of a week and of a year in the log's periods, where it has dates and two periods fit in them."""
    lengths = {name: round(log.clock.periods_in(n_days), 9) for name, n_days in DAYS.items()}
    return {name: length for name, length in lengths.items() if log.clock.uses_dates and length >= 2}
