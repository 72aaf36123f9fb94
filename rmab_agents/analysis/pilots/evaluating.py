"""What a pilot found."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rmab_agents.analysis import pages
from rmab_agents.analysis.fitted import Fitted
from rmab_agents.analysis.pilots import outcomes
from rmab_agents.analysis.plans.assignment import LIST, USUAL, read_assignment
from rmab_agents.analysis.plans.updating import News, brought_up_to_date
from rmab_agents.analysis.verdicts import Verdict, interval
from rmab_agents.planning.estimates import Estimate
from rmab_agents.reading.states import UNLABELED
from rmab_agents.reading.table import warnings_in
from rmab_agents.storage import PathLike
from rmab_gym.checks import Array

#: The groups' contacts are unlike by this share, and their losses by this many points; and by two standard errors.
_UNLIKE_CONTACTS, _UNLIKE_LOSSES = 0.1, 0.05
#: A closing round tries this share of each group's open arms, within this share of the pilot's length.
_WHOLE_ROUND, _SHORT = 0.9, 1 / 3
#: A gain below this share of the usual is too small to work for.
_NEGLIGIBLE = 0.02


@dataclass(frozen=True)
class PilotResult:
    """The result of `evaluate_pilot`.

    Attributes:
        gain: of the list over the usual practice, for each arm: a `mean`, and a 90% interval from `lower` to `upper`.
            It is in what was collected over the pilot, or under "maintain" in the worth of the closing state.
        gain_per_contact: the same for the amount per attempt; or under "maintain", `gain` over the list's attempts.
        usual: the mean outcome under the usual practice, which `gain` adds to.
        groups: for "list" and "usual": `n_arms`, `n_contacts`, `share_lost` and the plain `mean` outcome.
        verdict: "useful", "unclear" or "no better", with a sentence of why in `reason`.
        closing: the date from which visits counted as the closing round.
    """

    verdict: str
    reason: str
    gain: dict[str, float]
    gain_per_contact: dict[str, float]
    usual: float
    groups: dict[str, dict[str, float]]
    start: str
    end: str
    closing: str | None
    objective: str
    words: dict[str, str]
    notes: list[str]
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        return dict(vars(self))


def evaluate_pilot(
    model: Fitted, log: Any, pilot: Any, *, closing: Any = None, report: PathLike | None = None, **read_options: Any
) -> PilotResult:
    """Compare a pilot's groups as they were assigned, allowing for each arm's history before the start.

    Only the model's rows are used, and nothing that was fitted to them.

    Args:
        log: the rows of both groups since the start, or None if the model holds them.
        pilot: what `assign_pilot` returned, or its file.
        closing: under "maintain", the first date of the closing round. By default it is found from the log.
        report: an HTML file to write the result to.
    """
    if report is not None:
        pages.check_target(report)
    notes: list[str] = []
    model = brought_up_to_date(model, News(log, read_options.pop("roster", None), read_options), notes)[0]
    assignment, label = read_assignment(pilot, model), model.clock.label
    start, stop = assignment.start, model.last_period + 1
    if stop <= start:
        raise ValueError(
            f"the log ends at {label(stop - 1)}, before the pilot's start at {label(start)}; give the rows since then"
        )
    model = model.updated(model.log.keeping(np.zeros(0, int)).among(list(assignment.follows_list.index), []), [])
    follows_list = assignment.of(model.arms).to_numpy()
    # An arm that was known at the start, and was not assigned, takes no part.
    was_known = np.isin(np.arange(model.n_arms), model.log.arm[model.log.period < start])
    takes_part = pd.Index(model.arms).isin(assignment.follows_list.index) | ~was_known

    doubts: list[str] = []
    if model.objective == "collect":
        if closing is not None:
            raise ValueError("--closing is for a model fitted with --objective maintain; leave it out")
        last, outcome, is_lost = stop, outcomes.collected(model, start, stop), model.log.is_closed
    else:
        last = _closing_round(model, follows_list, takes_part, start, closing, doubts)
        outcome = _closing_states(model, start, last)
        is_lost = np.isnan(outcome)
    arms = pd.DataFrame({"outcome": outcome, "contacts": outcomes.attempts(model, start, last), "lost": is_lost})
    groups = {name: _described(arms[takes_part & (follows_list == (name == LIST))]) for name in (LIST, USUAL)}
    counts = takes_part & ~np.isnan(outcome)
    if np.bincount(follows_list[counts], minlength=2).min() < 2:
        raise ValueError(
            "a group has fewer than two arms with an outcome; give the rows of both groups, to the pilot's end"
        )

    given = follows_list[counts], outcomes.history(model, start, stop - start)[counts]
    usual, gain = outcomes.compare(outcome[counts], *given)
    per_contact = _per_contact(arms[counts], gain, model.objective, *given)
    unlike_effort = _unlike_contacts(groups)
    verdict = _verdict(model, usual, gain, per_contact, groups, bool(doubts), bool(unlike_effort))
    of_the_test = list(map(model.words.say, doubts + unlike_effort + _unlike_losses(groups)))
    of_the_rows = list(map(model.words.say, warnings_in(notes)))  # which may quote ids
    result = PilotResult(
        verdict.word,
        model.words.say(verdict.reason),
        interval(gain),
        interval(per_contact),
        usual,
        groups,
        label(start),
        label(stop - 1),
        None if model.objective == "collect" else label(last),
        model.objective,
        model.words._asdict(),
        list(map(model.words.say, notes)),
        of_the_test + of_the_rows,
    )
    if report is not None:
        pages.write(
            report, "pilot.html", model, result=result.to_dict(), warnings=of_the_test, n_others=len(of_the_rows)
        )
    return result


def _closing_round(
    model: Fitted, follows_list: Array, takes_part: Array, start: int, given: Any, doubts: list[str]
) -> int:
    """Its first period: by default, the latest from which nearly all of each group were tried."""
    last_row = np.full(model.n_arms, start - 1)
    np.maximum.at(last_row, model.log.arm, model.log.period)
    groups = [last_row[takes_part & ~model.log.is_closed & (follows_list == which)] for which in (False, True)]
    latest = min(int(np.quantile(rows, 1 - _WHOLE_ROUND, method="lower")) if len(rows) else start for rows in groups)
    earliest = model.last_period + 1 - max(1, int(_SHORT * (model.last_period + 1 - start)))
    first = max(latest, earliest) if given is None else model.clock.period_of(given, "--closing")
    if not start <= first <= model.last_period:
        raise ValueError(
            f"--closing must lie between {model.clock.label(start)} and {model.clock.label(model.last_period)}"
        )
    if first > latest:
        doubts.append(
            f"The log has no closing round: many arms were not visited from {model.clock.label(first)} on. The list"
            " chooses whom it sees, so this comparison may be biased. Visit all of both groups, and evaluate again."
        )
    elif given is None:  # a round that takes several periods began before that quantile
        first = max(earliest, first - int(np.ceil((model.last_period - first) * (1 - _WHOLE_ROUND) / _WHOLE_ROUND)))
    return first


def _closing_states(model: Fitted, start: int, first: int) -> Array:
    """A case that closed in a known state keeps it."""
    ends = model.log.entries.last(model.log.entries.closed & (model.log.period >= start))
    has_ended = np.isin(np.arange(model.n_arms), ends.arm[ends.state != UNLABELED]) & model.log.is_closed
    return np.where(has_ended, outcomes.last_found(model, start, np.inf), outcomes.last_found(model, first, np.inf))


def _described(arms: pd.DataFrame) -> dict[str, float]:
    counts = {"n_arms": len(arms), "n_contacts": int(arms["contacts"].sum())}
    return counts | {"share_lost": float(arms["lost"].mean()), "mean": float(arms["outcome"].mean())}


def _per_contact(arms: pd.DataFrame, gain: Estimate, objective: str, follows_list: Array, history: Array) -> Estimate:
    """A ratio of means is compared through its first-order expansion."""
    means = arms.groupby(follows_list).transform("mean")
    effort = np.maximum(means["contacts"].to_numpy(), 1e-9)
    if objective == "maintain":
        return Estimate(*np.divide(gain, max(effort[follows_list][0], 1 / len(arms))))
    ratio = means["outcome"].to_numpy() / effort
    linear = ratio + (arms["outcome"].to_numpy() - ratio * arms["contacts"].to_numpy()) / effort
    return outcomes.compare(linear, follows_list, history).gain


def _unlike_contacts(groups: dict[str, dict[str, float]]) -> list[str]:
    ours, theirs = (one["n_contacts"] / one["n_arms"] for one in groups.values())
    error = np.sqrt(sum(one["n_contacts"] / one["n_arms"] ** 2 for one in groups.values()))
    if abs(ours - theirs) <= max(_UNLIKE_CONTACTS * max(ours, theirs), 2 * error):
        return []
    return [
        f"The groups got unlike numbers of contacts: {ours:,.1f} for each arm on the list, and {theirs:,.1f} for the"
        " others. So the gain is partly that of effort; see the gain for each contact."
    ]


def _unlike_losses(groups: dict[str, dict[str, float]]) -> list[str]:
    ours, theirs = (one["share_lost"] for one in groups.values())
    error = np.sqrt(sum(one["share_lost"] * (1 - one["share_lost"]) / one["n_arms"] for one in groups.values()))
    if abs(ours - theirs) <= max(_UNLIKE_LOSSES, 2 * error):
        return []
    return [
        f"The groups lost unlike shares of their arms: {ours:.0%} on the list, and {theirs:.0%} of the others."
        " Those who remain may differ, which could bias the gain."
    ]


def _verdict(
    model: Fitted,
    usual: float,
    gain: Estimate,
    per_contact: Estimate,
    groups: dict[str, dict[str, float]],
    lacks_a_round: bool,
    has_unlike_effort: bool,
) -> Verdict:
    amount, (mean, lower, upper) = model.words.amount, map(float, gain)
    what = "collected" if model.objective == "collect" else "ended with a score of"
    share = f", or {abs(mean) / usual:.0%}" if usual > 0 else ""
    said = (
        f"Following the list {what} {amount(abs(mean))} {'more' if mean >= 0 else 'less'} for each arm than the usual"
        f" practice{share} (90% interval {amount(lower, '+')} to {amount(upper, '+')})"
    )
    if lacks_a_round or (model.objective == "collect" and not groups[USUAL]["n_contacts"]):
        return Verdict(
            "unclear", f"{said}, but the groups were not both visited in the same way, so that proves nothing."
        )
    if model.objective == "maintain" and _unlike_losses(groups):  # those who were lost have no outcome
        return Verdict("unclear", f"{said}, but the groups lost unlike shares of their arms, which may be the cause.")
    ours, theirs = (one["n_contacts"] / one["n_arms"] for one in groups.values())
    tried_harder = has_unlike_effort and ours > theirs
    if lower > 0 and tried_harder and (model.objective == "maintain" or per_contact.lower <= 0):
        return Verdict("unclear", f"{said}, but the list's group also got more contacts, which may be the cause.")
    if lower > 0:
        return Verdict("useful", f"{said}.")
    if upper <= _NEGLIGIBLE * abs(usual) and (tried_harder or not has_unlike_effort):
        return Verdict("no better", f"{said}, so the list {'did worse' if upper < 0 else 'adds little or nothing'}.")
    return Verdict("unclear", f"{said}, so this pilot cannot tell which is better.")
