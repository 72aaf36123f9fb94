"""Newer rows and rosters, taken into a fitted model."""

from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from rmab_agents.analysis.fitted import Fitted, unusable_values
from rmab_agents.analysis.plans.workdays import hole_before
from rmab_agents.analysis.stocks import slips
from rmab_agents.reading.contact_log import ContactLog
from rmab_agents.reading.lists import read_roster
from rmab_agents.reading.log import as_log, read_newer
from rmab_agents.reading.options import for_newer_log, stated
from rmab_agents.reading.table import WARNING, as_list, some
from rmab_agents.reading.traits import no_traits

Kind = TypeVar("Kind", bound=Fitted)
_WITHOUT_A_LOG = {"closed"}
_FOR_A_ROSTER = {"arm", "encoding", "decimal"}


class News(NamedTuple):
    """What came after a fit. `overrides` are keywords of `read_log`."""

    log: Any
    roster: Any
    overrides: dict[str, Any]


class Details(NamedTuple):
    """What the news said that the model does not keep."""

    values: pd.DataFrame  # as `traits.no_traits` describes: the roster's, or else the latest in the log
    on_roster: list[str] | None


def brought_up_to_date(
    model: Kind, news: News, notes: list[str], until: float = np.inf, carried: tuple[str, ...] = ()
) -> tuple[Kind, Details]:
    """`model` with the log's rows up to `until` and the roster's arms and features; and the columns `carried`."""
    log, roster, overrides = news.log, news.roster, stated(news.overrides)
    allowed = _WITHOUT_A_LOG | (set() if roster is None else _FOR_A_ROSTER)
    if log is None and (stray := overrides.keys() - allowed):
        raise ValueError(f"{', '.join(sorted(stray))} can be given only with a newer log (--log)")
    if "features" in overrides:
        raise ValueError("a plan uses the features that the model was fitted with; to change them, fit again")
    options, before = for_newer_log(model.read_options, overrides), model
    if "closed" in overrides:
        model = replace(model, log=model.log.closing_on(as_list(options.closed)))
    values, on_roster = [no_traits()], None
    if log is not None:
        is_read = isinstance(log, ContactLog)
        logs = [as_log(log, overrides)] if is_read else read_newer(log, options, model.log, carried)
        notes += [note for newer in logs for note in newer.notes]
        notes.append(f"Read {sum(newer.rows['total'] for newer in logs):,} row(s) of the newer log.")
        if n_later := sum(np.count_nonzero(newer.period > until) for newer in logs):
            notes.append(f"{n_later} contact(s) in it come after the plan's date, and were not used.")
        for newer in logs:
            model = model.updated(newer.during(stop=until + 1).without_idle_arms() if n_later else newer, notes)
            values.append(newer.among(model.arms, []).details)
        if logs:
            notes += hole_before(int(min(until, *(newer.period.min() for newer in logs))), before.log)
    if roster is not None:
        listed = read_roster(roster, options, model.arms, carried)
        notes += listed.notes
        if absent := [name for name in options.described if name not in set(listed.traits["feature"])]:
            notes.append(f"The roster gives no value for {', '.join(absent[:10])}.")
        no_rows = model.log.keeping(np.zeros(0, int))
        model, on_roster = model.updated(replace(no_rows, arms=listed.ids, traits=listed.traits), notes), listed.ids
        values.append(listed.details.assign(since=np.inf))

    notes += [f"{WARNING}{text}" for text in slips(model.log)]
    known = unusable_values(before.log, model.encoding)
    notes += [note for note in unusable_values(model.log, model.encoding) if note not in known]
    if new := sorted(set(model.arms) - set(before.arms)):
        notes.append(f"{len(new)} new arm(s) were added: {some(new)}.")
    latest = pd.concat(values).sort_values("since", kind="stable").drop_duplicates(["arm", "feature"], keep="last")
    return model, Details(latest, on_roster)
