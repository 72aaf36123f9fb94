"""What a plan says of itself: why each arm is listed, and what to check."""

import numpy as np
import pandas as pd

from rmab_agents.analysis.fitted import Fitted
from rmab_agents.analysis.plans.reach import Reach
from rmab_agents.analysis.words import counted
from rmab_agents.reading.states import UNLABELED
from rmab_agents.reading.strays import first_late_period
from rmab_agents.reading.table import some

#: An arm unseen for this many of the log's usual gaps may be a closed case.
_STALE_GAPS = 10
#: Failures are spoken of once they leave less than these shares of the usual chance: in a reason, and in a note.
_LOWERED, _SUNK = 0.9, 0.5
_ROUNDING = 1e-6


def reasons(model: Fitted, listed: pd.DataFrame, rule: str) -> list[str]:
    """For the rows of a schedule. `rule` is what may have put an arm ahead of its turn."""
    found = model.worth(model.log.seen)
    ratios = listed["expected_reward"] / (found.mean() if found.any() and found.min() >= 0 else np.nan)
    texts = []
    for row, index, ratio in zip(listed.itertuples(), listed["index"], ratios, strict=True):
        wait = counted(row.wait, model.clock.unit)
        parts = [
            f"planned {wait} before" if row.was_planned else f"waited {wait}" if row.was_reached else "never reached"
        ]
        if row.of_usual < _LOWERED or row.n_failed > 2:
            parts.append(
                f"no answer to {counted(row.n_failed, 'failed attempt')}, so the chance to reach is {row.chance:.0%}"
            )
        texts.append("; ".join([*parts, rule if row.is_forced else _why(model, index, ratio)]))
    return texts


def _why(model: Fitted, index: float, times_usual: float) -> str:
    """`times_usual` is the expected reward over the mean of the log's visits, or NaN if that says nothing."""
    if (model.contact, model.objective) == ("none", "maintain"):
        return "among the longest waits"
    if index < -_ROUNDING:
        return "fills the budget, though it could wait"
    if model.objective == "maintain":
        return "among those a contact should help most"
    if np.isnan(times_usual):
        return "among the best to visit now"
    if times_usual >= 1.05:
        return f"expect {times_usual:.1f} times the usual visit"
    return "no more than the usual visit, but among the best left"


def on_the_list(model: Fitted, listed: pd.DataFrame) -> list[str]:
    notes = []
    if n_early := np.count_nonzero(listed["index"] < -_ROUNDING):
        notes.append(f"{n_early} of these have a negative index: the model expects more from leaving them for now.")
    if n_late := listed.attrs["n_overdue"]:
        notes.append(
            f"{n_late} more arms are at or past --max-age than the budget can reach; the longest waits go first."
        )
    return notes + _untried_waits(model, listed)


def late_rows(model: Fitted) -> list[str]:
    """A note on a few last rows that carry the plan's date far past the rest of the log."""
    periods, label = model.log.period, model.clock.label
    is_late = periods >= first_late_period(periods)
    if not is_late.any():
        return []
    return [
        f"The plan's date follows {np.count_nonzero(is_late)} row(s) dated up to {label(periods.max())}, though the"
        f" others end at {label(periods[~is_late].max())}. If they are slips or bookings, correct or remove them."
    ]


def stale_arms(model: Fitted, arms: pd.DataFrame) -> list[str]:
    """A note on the open arms that the log lost sight of long before its end."""
    unseen = model.last_period - arms["last_seen"][arms["last_state"] != UNLABELED]
    usual = 1 + np.median(model.gaps if len(model.gaps) else model.last_period - model.last_seen)
    stale = unseen[unseen > _STALE_GAPS * usual].sort_values(ascending=False)
    if stale.empty:
        return []
    return [
        f"{len(stale):,} arm(s) went unseen for the log's last {stale.min():,} {model.clock.unit}(s) or more:"
        f" {some(stale.index)}. If they are closed cases, leave them out with --drop-after or --exclude."
    ]


def sunk_arms(reach: Reach, arms: pd.DataFrame, period: int) -> list[str]:
    sunk = arms.index[reach.of_usual(period)[arms["number"]] < _SUNK]
    if sunk.empty:
        return []
    return [
        f"{len(sunk):,} arm(s) rank lower for now, since their last attempts failed: {some(sunk)}."
        " Check how to reach them."
    ]


def _untried_waits(model: Fitted, listed: pd.DataFrame) -> list[str]:
    """A note on the listed arms that have waited far longer than nearly any visit in the log did."""
    if model.is_summarised or not len(model.gaps):
        return []
    longest, seen = (
        1 + int(np.quantile(model.gaps, 0.99)),
        listed[(listed["last_state"] != UNLABELED) & ~listed["was_planned"]],
    )
    if not (n_beyond := np.count_nonzero(seen["period"] - seen["last_seen"] > 2 * longest)):
        return []
    return [
        f"{n_beyond} of these have waited over {counted(2 * longest, model.clock.unit)}, far longer than nearly"
        " any wait in the log. Their expected rewards are guesses, and may lie outside the ranges shown."
    ]
