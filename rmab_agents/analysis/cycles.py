"""The cycles that have names. A loaded model needs them, so they are apart from the fitting, which needs Torch."""

from rmab_agents.reading.contact_log import ContactLog

DAYS = {"week": 7.0, "year": 365.2425}
_PERIOD_DAYS = {"day": 1.0, "week": 7.0, "month": DAYS["year"] / 12}


def named_cycles(log: ContactLog) -> dict[str, float]:
    """The length of a week and of a year in the log's periods, where it has dates and two periods fit in them."""
    period = log.clock.period
    days = _PERIOD_DAYS[period] if isinstance(period, str) else period
    return {
        name: round(length / days, 9) for name, length in DAYS.items() if log.clock.uses_dates and length >= 2 * days
    }
