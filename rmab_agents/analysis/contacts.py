"""One period's contact list."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rmab_agents.agents.core.selection import check_max_age, choose
from rmab_agents.analysis import surprises, wording
from rmab_agents.analysis.fitted import FittedArms, unusable_values
from rmab_agents.analysis.forecasts import Outlook
from rmab_agents.planning.planner import leading_indices
from rmab_agents.reading.lists import ids_to_exclude, read_roster
from rmab_agents.reading.log import ContactLog, as_log, read_table
from rmab_agents.reading.options import ReadOptions, for_newer_log
from rmab_agents.reading.states import UNLABELED
from rmab_agents.reading.strays import MAX_SPAN, first_late_period
from rmab_agents.reading.table import some, warnings_in
from rmab_gym import checks
from rmab_gym.checks import Array

#: An arm unseen for this many of the log's usual gaps may be a closed case.
_STALE_GAPS = 10


class Request(NamedTuple):
    budget: int
    date: Any
    exclude: Any
    drop_after: int | None
    max_age: int | None


def plan(model: FittedArms, request: Request, log: Any, roster: Any, read_options: dict[str, Any]) -> pd.DataFrame:
    """The work of `Model.plan`."""
    budget = checks.whole_number("--budget", request.budget, 1)
    notes: list[str] = []
    asked = None if request.date is None else model.clock.period_of(request.date, "--date")
    model = _brought_up_to_date(model, log, roster, read_options, np.inf if asked is None else asked, notes)
    latest = model.last_period
    today = latest + 1 if asked is None else asked
    if not latest <= today <= latest + MAX_SPAN:
        raise ValueError(
            f"--date {model.clock.label(today)} is {'before' if today < latest else 'too long after'} the log's last"
            f" contact, {model.clock.label(latest)}; plan for a time soon after it (rmab backtest judges the past)"
        )
    notes += _late_rows(model) if asked is None else []
    options = for_newer_log(model.read_options, read_options)
    arms = _open_cases(_records(model, today), request, options, notes)
    if budget > len(arms):
        notes.append(f"The budget is {budget}, but only {len(arms)} arms are open.")
        budget = len(arms)
    max_age = check_max_age(request.max_age, len(arms), budget)

    outlook, number, age = Outlook(model, today), arms["number"].to_numpy(), arms["age"].to_numpy()
    indices, indexable = np.zeros(len(arms)), True
    if (model.contact, model.objective) != ("none", "maintain"):  # otherwise a contact changes nothing
        dynamics, kind = outlook.dynamics(number, model.contact_prob[number])
        n_wanted = budget if max_age is None else len(arms)
        indices, indexable = leading_indices(
            dynamics, kind, outlook.origin[number], outlook.gap[number], budget, n_wanted
        )
    if not indexable:
        notes.append("Some arms are not indexable: they have no Whittle index, and are ranked by a Lagrangian one.")
    chosen = choose(indices, age, np.random.default_rng(today % (1 << 32)).random(len(arms)), budget, max_age)
    if n_early := np.count_nonzero(indices[chosen] < -1e-6):
        notes.append(f"{n_early} of these have a negative index: the model expects more from leaving them for now.")
    if max_age is not None and (n_late := np.count_nonzero(np.delete(age, chosen) >= max_age)):
        notes.append(
            f"{n_late} more arms are at or past --max-age than the budget can reach; the longest waits go first."
        )

    reward, listed = outlook.reward(number[chosen]), arms.iloc[chosen]
    best_left = -np.inf if max_age is None else np.delete(indices, chosen).max(initial=-np.inf)
    is_due = indices[chosen].astype(np.float32) < np.float32(best_left)  # at the precision of `choose`
    if request.drop_after is None:
        notes += _stale_arms(model, arms, today)
    notes += _untried_waits(model, listed)
    contacts = pd.DataFrame(
        {
            "rank": np.arange(1, len(chosen) + 1),
            "arm": listed.index,
            "last_contact": [
                model.clock.label(row.last_contact) if row.was_reached else "" for row in listed.itertuples()
            ],
            "last_state": [model.states[state] if state >= 0 else "" for state in listed["last_state"]],
            "expected_reward": reward.mean,
            "reward_low": reward.lower,
            "reward_high": reward.upper,
            "index": indices[chosen],
            "reason": _reasons(model, listed, indices[chosen], reward.mean, is_due),
        }
    )
    contacts.attrs.update(date=model.clock.label(today), notes=notes, warnings=warnings_in(notes))
    return contacts


def _reasons(model: FittedArms, listed: pd.DataFrame, indices: Array, rewards: Array, is_due: Array) -> list[str]:
    usual = model.rewards[model.log.state[model.log.state != UNLABELED]].mean()
    ratios = rewards / (usual if usual > 0 and model.rewards.min() >= 0 else np.nan)
    waits = [row.age + 1 if row.was_reached else None for row in listed.itertuples()]
    return [wording.reason(model, *facts) for facts in zip(waits, indices, ratios, is_due, strict=True)]


def _brought_up_to_date(
    model: FittedArms, log: Any, roster: Any, overrides: dict[str, Any], today: float, notes: list[str]
) -> FittedArms:
    """`model` with the rows of `log` up to `today`, and with the arms and features of `roster`."""
    if log is None and (stray := overrides.keys() - (set() if roster is None else {"arm", "encoding", "decimal"})):
        raise ValueError(f"{', '.join(sorted(stray))} can be given only with a newer log (--log)")
    if "features" in overrides:
        raise ValueError("a plan uses the features that the model was fitted with; to change them, fit again")
    options, n_known, fitted_to = for_newer_log(model.read_options, overrides), model.n_arms, model.last_period
    known = unusable_values(model.log, model.encoding)
    if log is not None:
        newer = as_log(log, overrides) if isinstance(log, ContactLog) else read_table(log, options, model.log)
        notes += [*newer.notes, f"Read {newer.rows['total']:,} row(s) of the newer log."]
        if n_later := np.count_nonzero(newer.period > today):
            notes.append(f"{n_later} contact(s) in it come after the plan's date, and were not used.")
            newer = newer.during(stop=today + 1).without_idle_arms()
        model = model.updated(newer, notes)
    if roster is not None:
        ids, traits, _, remarks = read_roster(roster, options, model.arms)
        notes += remarks
        if absent := [name for name in options.described if name not in set(traits["feature"])]:
            notes.append(f"The roster gives no value for {', '.join(absent[:10])}.")
        model = model.updated(replace(model.log.take(np.zeros(0, int)), arms=ids, traits=traits), notes)
    notes += [note for note in unusable_values(model.log, model.encoding) if note not in known]
    if new := sorted(model.arms[n_known:]):
        notes.append(f"{len(new)} new arm(s) were added: {', '.join(new[:10])}{', ...' * (len(new) > 10)}.")
    return model if log is None else surprises.caught_up(model, fitted_to, notes)


def _records(model: FittedArms, today: int) -> pd.DataFrame:
    """By id. The age counts from the last contact that reached the arm, or if none did, from its first row."""
    log, (last_state, last_seen) = model.log, model.log.last_sightings()
    reached = log.last_rows(log.contacted & (log.state != UNLABELED))
    last_contact, was_reached = np.full(model.n_arms, model.last_period), np.zeros(model.n_arms, bool)
    np.minimum.at(last_contact, log.arm, log.period)
    last_contact[reached.arm], was_reached[reached.arm] = reached.period, True
    columns = {"last_state": last_state, "last_contact": last_contact, "was_reached": was_reached}
    waits = {"age": today - last_contact - 1, "unseen": today - last_seen - 1}
    return pd.DataFrame({"number": np.arange(model.n_arms)} | columns | waits, index=model.arms)


def _late_rows(model: FittedArms) -> list[str]:
    """A note on a few last rows that carry the plan's date far past the rest of the log."""
    periods, label = model.log.period, model.clock.label
    is_late = periods >= first_late_period(periods)
    if not is_late.any():
        return []
    return [
        f"The plan's date follows {np.count_nonzero(is_late)} row(s) dated up to {label(periods.max())}, though the"
        f" others end at {label(periods[~is_late].max())}. If they are slips or bookings, correct or remove them."
    ]


def _stale_arms(model: FittedArms, arms: pd.DataFrame, today: int) -> list[str]:
    """A note on the open arms that the log lost sight of long before its end."""
    unseen = arms["unseen"][arms["last_state"] != UNLABELED] - (today - model.last_period - 1)
    gaps = model.posterior.sightings.gap
    usual = 1 + np.median(gaps if len(gaps) else model.last_period - model.last_seen)
    stale = unseen[unseen > _STALE_GAPS * usual].sort_values(ascending=False)
    if stale.empty:
        return []
    return [
        f"{len(stale):,} arm(s) went unseen for the log's last {stale.min():,} {model.clock.unit}(s) or more:"
        f" {some(stale.index)}. If they are closed cases, leave them out with --drop-after or --exclude."
    ]


def _untried_waits(model: FittedArms, listed: pd.DataFrame) -> list[str]:
    """A note on the listed arms that have waited far longer than nearly any visit in the log did."""
    gaps = model.posterior.sightings.gap
    if model.is_summarised or not len(gaps):
        return []
    longest = 1 + int(np.quantile(gaps, 0.99))
    n_beyond = np.count_nonzero((listed["unseen"] >= 2 * longest) & (listed["last_state"] != UNLABELED))
    if not n_beyond:
        return []
    return [
        f"{n_beyond} of these have waited over {wording.counted(2 * longest, model.clock.unit)}, far longer than nearly"
        " any wait in the log. Their expected rewards are guesses, and may lie outside the ranges shown."
    ]


def _open_cases(arms: pd.DataFrame, request: Request, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    closed, drop_after = set(ids_to_exclude(request.exclude, options, list(arms.index), notes)), request.drop_after
    if unknown := sorted(closed - set(arms.index)):
        notes.append(
            f"{len(unknown)} id(s) to exclude are not in the log, so check their spelling: {', '.join(unknown[:10])}."
        )
    reasons = {
        "named in --exclude": arms.index.isin(closed),
        "already seen in this period": (arms["age"] < 0) & arms["was_reached"],
    }
    if drop_after is not None:
        checks.whole_number("--drop-after", drop_after, 1)
        reasons[f"not seen for more than {drop_after} period(s)"] = arms["unseen"] >= drop_after
    left_out = [f"{np.count_nonzero(which)} arm(s) {reason}" for reason, which in reasons.items() if which.any()]
    arms = arms[~np.any(list(reasons.values()), axis=0)]
    if arms.empty:
        raise ValueError(f"no arm is left to contact: {'; '.join(left_out)}")
    notes += [f"Left out: {text}." for text in left_out]
    return arms.assign(age=arms["age"].clip(lower=0))
