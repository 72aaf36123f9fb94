"""Who follows the list in a pilot, and how large a gain that pilot could detect."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.special

from rmab_agents.analysis import findings
from rmab_agents.analysis.fitted import Fitted
from rmab_agents.analysis.pilots import outcomes
from rmab_agents.analysis.plans.assignment import LIST, USUAL
from rmab_agents.analysis.plans.request import Request, setting_of
from rmab_agents.analysis.plans.updating import News
from rmab_agents.analysis.plans.workdays import Workdays
from rmab_agents.analysis.words import counted
from rmab_agents.reading.table import WARNING, warnings_in
from rmab_agents.reading.times import YEAR
from rmab_gym import checks
from rmab_gym.checks import Array

_MONTHS, _POWER, _MOST_REHEARSALS = (1, 3, 6), 0.8, 6
#: A pilot is too small if it could detect only a gain above this share of the usual, or if a group has fewer arms.
_PLAUSIBLE, _LEAST_ARMS = 0.25, 10


def assign_pilot(
    model: Fitted,
    share: float = 0.5,
    by: str | None = None,
    seed: int = 0,
    *,
    date: Any = None,
    log: Any = None,
    roster: Any = None,
    exclude: Any = (),
    only_roster: bool = False,
    drop_after: int | None = None,
    **read_options: Any,
) -> pd.DataFrame:
    """Split the open arms at random into those that follow the list, a `share` of them, and those that do not.

    The split is even within each value of `by`, and among arms with like histories. The pilot starts on `date`, and the
    other arguments are those of `Model.plan`.

    Returns:
        A row for each arm: its `group`, "list" or "usual", and the pilot's `start`, `share` and `seed`. The frame's
        `attrs` hold `notes`, `warnings` and the gain for each arm that is `detectable` after 1, 3 and 6 months.
    """
    if not 0 < checks.finite_array("--share", share) < 1:
        raise ValueError(f"--share must be between 0 and 1, such as 0.5; got {share!r}")
    rng, notes = np.random.default_rng(checks.whole_number("--seed", seed, 0)), list[str]()
    request = Request(
        news=News(log, roster, read_options),
        date=date,
        by=by,
        exclude=exclude,
        only_roster=only_roster,
        drop_after=drop_after,
    )
    setting = setting_of(model, request, notes, Workdays.of(model.log))
    model, arms, start, teams = (
        setting.model,
        setting.arms["number"].to_numpy(),
        int(setting.periods[0]),
        setting.teams(request),
    )
    team = np.zeros(len(arms)) if teams is None else teams[setting.arms.index].factorize()[0]
    past = outcomes.history(model, start, _length(model, _MONTHS[1]))[arms]
    follows_list = np.empty(len(arms), bool)
    follows_list[np.lexsort((rng.random(len(arms)), past[:, 1], past[:, 0], team))] = _drawn_evenly(
        len(arms), share, rng
    )
    sizes = np.bincount(follows_list, minlength=2)
    if sizes.min() < 2:
        raise ValueError(model.words.say(f"{len(arms)} open arm(s) are too few for a pilot at a share of {share:g}"))

    detectable = [
        {"months": months} | _detectable(model, arms, sizes, start, _length(model, months)) for months in _MONTHS
    ]
    notes = [model.words.say(note) for note in (*_advice(model, sizes, start, detectable), *notes)]
    columns = {
        "group": np.where(follows_list, LIST, USUAL),
        "start": model.clock.label(start),
        "share": share,
        "seed": seed,
    }
    pilot = pd.DataFrame({"arm": setting.arms.index} | columns)
    pilot.attrs = {"detectable": detectable, "notes": notes, "warnings": warnings_in(notes)}
    return pilot


def _length(model: Fitted, months: int) -> int:
    return max(1, round(model.clock.periods_in(months * YEAR / 12)))


def _drawn_evenly(n_arms: int, share: float, rng: np.random.Generator) -> Array:
    """A row of arms is cut into equal stretches, pairs at a half, and one of each goes to the smaller group."""
    smaller = min(share, 1 - share)
    stretches = np.arange(np.ceil(n_arms * smaller))
    is_drawn = np.isin(np.arange(n_arms), ((stretches + rng.random(len(stretches))) / smaller).astype(int))
    return is_drawn == (share <= 0.5)


def _detectable(model: Fitted, arms: Array, sizes: Array, start: int, length: int) -> dict[str, Any]:
    """The gain that a pilot of `length` periods finds four times in five, by rehearsals on stretches of the log.

    Where the season matters, they are the same dates in earlier years. A stretch takes at most half of the log, and
    totals are scaled up from it.
    """
    first, end, year = int(model.log.period.min()), model.last_period + 1, round(model.clock.periods_in(YEAR))
    span = max(1, min(length, (end - first) // 2))
    is_seasonal = any(season["cycle"] == "year" for season in findings.findings(model)["seasons"])
    latest = [(start - year, year)] * is_seasonal + [(end - span, span)]
    starts = next(found for last, step in latest if (found := _rehearsals(min(last, end - span), step, first, span)))
    variances, means = [], []
    for begin in starts:
        if model.objective == "collect":
            outcome = outcomes.collected(model, begin, begin + span) * length / span
            is_known = (outcomes.attempts(model, -np.inf, begin + span) > 0)[arms]
        else:  # as if the visits of one usual round, at about the stretch's end, were the closing ones
            half_round = min(model.usual_gap + 1, span)
            outcome = outcomes.last_found(model, begin + span - half_round, begin + span + half_round)
            is_known = ~np.isnan(outcome[arms])
        if len(known := arms[is_known]) > 2:
            variances.append(
                outcomes.unexplained(outcome[known], outcomes.history(model, begin, span)[known], sizes.min())
            )
            means.append(outcome[known].mean())
    if not variances:
        return {"periods": length, "gain": None, "share_of_usual": None}
    n_seen = sizes * (1 if model.objective == "collect" else model.contact_prob[arms].mean())
    n_errors = scipy.special.stdtrit(sizes.sum() - 2, [0.95, _POWER]).sum()
    gain, usual = float(n_errors * np.sqrt(np.mean(variances) * (1 / n_seen).sum())), float(np.mean(means))
    return {"periods": length, "gain": gain, "share_of_usual": gain / usual if usual > 0 else None}


def _rehearsals(last: int, step: int, first: int, span: int) -> list[int]:
    """The periods in which they start. Each has some history before it."""
    return list(range(last, first + (span - 1) // 2, -step))[:_MOST_REHEARSALS]


def _advice(model: Fitted, sizes: Array, start: int, detectable: list[dict[str, Any]]) -> list[str]:
    budget, unit = model.log.working_budget(), model.clock.unit
    n_listed = round(budget * sizes[1] / sizes.sum(), 1)
    notes = [
        f"From {model.clock.label(start)}, {sizes[1]:,} arms follow the list and {sizes[0]:,} get the usual practice."
        f" Give both the same effort: of {budget} contacts a {unit}, plan {n_listed:g} on average with --pilot,"
        " and let staff choose the rest from the usual group alone. Log the contacts of both groups, and fix the end"
        " date now."
    ]
    if model.objective == "maintain":
        notes.append(
            "Plan for a closing round: at the end, visit every arm of both groups within a short time, in the same way."
            " The states found then are the outcome."
        )
    for one in (one for one in detectable if one["gain"] is not None):
        time = counted(one["months"], "month") if model.clock.uses_dates else counted(one["periods"], unit)
        share = "" if one["share_of_usual"] is None else f", or {one['share_of_usual']:.0%} of the usual,"
        notes.append(
            f"After {time}, a gain of {model.words.amount(one['gain'])} for each arm{share} would show 4 times in 5."
        )
    shares = [one["share_of_usual"] for one in detectable if one["share_of_usual"] is not None]
    if sizes.min() < _LEAST_ARMS or min(shares, default=0) > _PLAUSIBLE:
        notes.append(
            f"{WARNING}this caseload is too small for a pilot: only a gain larger than a list is likely to bring would"
            " show. Add arms, or expect an unclear result."
        )
    return notes
