"""What a plan is asked for, and the caseload and rules that follow from it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rmab_agents.analysis import groups, surprises
from rmab_agents.analysis.fitted import Fitted
from rmab_agents.analysis.plans import caseload, remarks
from rmab_agents.analysis.plans.assignment import read_assignment
from rmab_agents.analysis.plans.rules import Rules
from rmab_agents.analysis.plans.updating import Details, News, brought_up_to_date
from rmab_agents.analysis.plans.workdays import EVERY_DAY, Workdays, days_never_logged
from rmab_agents.reading.lists import ids_to_exclude
from rmab_agents.reading.options import for_newer_log
from rmab_agents.reading.strays import MAX_SPAN
from rmab_agents.reading.table import WARNING, as_list, some, tidy
from rmab_gym import checks
from rmab_gym.checks import Array

MAX_PERIODS = 1000


@dataclass(frozen=True, kw_only=True)
class Request:
    """`Model.plan` describes each."""

    news: News
    date: Any = None
    exclude: Any = ()
    drop_after: int | None = None
    max_age: int | None = None
    only_roster: bool = False
    by: str | None = None
    periods: int | None = None
    workdays: str | Sequence[str] | None = None
    keep: str | Sequence[str] | None = ()
    form: bool = False
    audit: str | Sequence[str] | None = ()
    fair: str | None = None
    pilot: Any = None

    def __post_init__(self) -> None:
        for flag, value, least in (
            ("--drop-after", self.drop_after, 1),
            ("--max-age", self.max_age, 0),
            ("--periods", self.periods, 1),
        ):
            if value is not None:
                checks.whole_number(flag, value, least)
        if (self.periods or 1) > MAX_PERIODS:
            raise ValueError(f"--periods can be at most {MAX_PERIODS:,}, not {self.periods:,}")
        if self.only_roster and self.news.roster is None:
            raise ValueError("--only-roster needs a --roster")
        if self.by is not None and self.fair is not None and tidy(self.by).casefold() == tidy(self.fair).casefold():
            raise ValueError(f"--by already sets the contacts of each {self.by}, so --fair cannot; give one of them")

    def named(self, flag: str) -> list[str]:
        """The columns that a flag names."""
        value = getattr(self, flag)
        return [] if value is None else [tidy(value)] if flag in ("by", "fair") else list(dict.fromkeys(as_list(value)))


class Setting(NamedTuple):
    """Where a plan starts from."""

    model: Fitted  # with the news
    arms: pd.DataFrame  # the `caseload.records` of those that may be listed
    columns: dict[str, pd.DataFrame]  # each that was named: the `text` and `number` of every arm that has one
    periods: Array
    workdays: Workdays

    def group(self, name: str) -> pd.Categorical:
        """Numbers are cut as in the whole log, so that every table has the same bands."""
        return groups.of_values(self.columns[name].reindex(self.model.arms))[self.arms["number"].to_numpy()]

    def teams(self, request: Request) -> pd.Series | None:
        """Spellings that differ only in case are one team."""
        for name in request.named("by"):
            given = self.columns[name]["text"]
            return given.groupby(given.map(str.casefold)).transform("first").rename(name)
        return None


def setting_of(model: Fitted, request: Request, notes: list[str], workdays: Workdays = EVERY_DAY) -> Setting:
    """`workdays` hold unless the request names others."""
    flags = {name: flag for flag in ("keep", "audit", "fair", "by") for name in request.named(flag)}
    asked = None if request.date is None else model.clock.period_of(request.date, "--date")
    model, details = brought_up_to_date(model, request.news, notes, np.inf if asked is None else asked, tuple(flags))
    model, latest = surprises.caught_up(model, notes), model.last_period
    start = latest + 1 if asked is None else asked
    if not latest <= start <= latest + MAX_SPAN:
        raise ValueError(
            f"--date {model.clock.label(start)} is {'before' if start < latest else 'too long after'} the log's last"
            f" contact, {model.clock.label(latest)}; plan for a time soon after it (rmab backtest judges the past)"
        )
    workdays = workdays if request.workdays is None else Workdays.named(request.workdays, model.clock)
    periods = workdays.following(start, request.periods or 1)
    notes += remarks.late_rows(model) if asked is None else []
    notes += [f"{WARNING}{text}" for text in model.effect_warnings]
    notes += days_never_logged(model.log, periods)
    columns = {name: _column(name, flag, details, model) for name, flag in flags.items()}
    return Setting(model, _open_cases(model, request, details, columns, periods, notes), columns, periods, workdays)


def rules_of(setting: Setting, request: Request, budget: int | dict[str, int], notes: list[str]) -> Rules:
    teams = caseload.teams_of(setting.arms, setting.teams(request), budget, notes)
    fair = None if request.fair is None else np.unique(setting.group(tidy(request.fair)).codes, return_inverse=True)[1]
    rules = Rules(teams, setting.workdays, request.max_age, fair)
    if cause := rules.broken_promise():
        raise ValueError(cause)
    if request.workdays is None:  # deadlines still allow for the days off that the log shows
        as_logged = replace(rules, workdays=Workdays.of(setting.model.log))
        if not (cause := as_logged.broken_promise()):
            return as_logged
        notes.append(f"{WARNING}if staff work on the log's weekdays only, {cause}.")
    return rules


def _column(name: str, flag: str, details: Details, model: Fitted) -> pd.DataFrame:
    """From the roster or the newer log, or failing those, from the model's features."""
    values = pd.concat([table[table["feature"] == name] for table in (details.values, model.log.traits)])
    if values.empty:
        raise ValueError(
            f"--{flag} {name!r} is not a filled column of the roster or the log that was given, and the model"
            " holds only its features; give a --roster or a --log that has it"
        )
    return values.drop_duplicates("arm").set_index("arm")[["text", "number"]]


def _open_cases(
    model: Fitted,
    request: Request,
    details: Details,
    columns: dict[str, pd.DataFrame],
    periods: Array,
    notes: list[str],
) -> pd.DataFrame:
    arms, options = caseload.records(model), for_newer_log(model.read_options, request.news.overrides)
    excluded = set(ids_to_exclude(request.exclude, options, model.arms, notes))
    if unknown := sorted(excluded - set(model.arms)):
        notes.append(f"{len(unknown)} id(s) to exclude are not in the log, so check their spelling: {some(unknown)}.")
    reasons = {"whose case is closed": model.log.is_closed, "named in --exclude": arms.index.isin(excluded)}
    if request.only_roster:
        reasons["not on the roster"] = ~arms.index.isin(details.on_roster)
    if request.pilot is not None:
        reasons["in the pilot's usual group"] = ~read_assignment(request.pilot, model).of(model.arms).to_numpy()
    if len(periods) == 1:
        reasons["already seen in this period"] = (arms["last_contact"] >= periods[0]) & arms["was_reached"]
    if request.drop_after is not None:
        reasons[f"not seen for more than {request.drop_after} period(s)"] = (
            periods[0] - arms["last_seen"] > request.drop_after
        )
    arms = caseload.without(arms, reasons, notes)
    for name in request.named("by"):
        if len(strays := arms.index.difference(columns[name].index)):
            notes.append(
                f"{WARNING}{len(strays):,} open arm(s) have no {name}, so nobody will contact them: {some(strays)}."
                " Give them one in the roster."
            )
            arms = caseload.without(arms, {f"with no {name}": arms.index.isin(strays)}, [])
    return arms
