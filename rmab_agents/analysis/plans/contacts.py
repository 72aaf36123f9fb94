"""A contact list, with its totals and its audit."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rmab_agents.analysis.fitted import Fitted
from rmab_agents.analysis.outlooks.kinds import outlook_of
from rmab_agents.analysis.plans import caseload, remarks
from rmab_agents.analysis.plans.audit import audit
from rmab_agents.analysis.plans.reach import Reach
from rmab_agents.analysis.plans.request import Request, Setting, rules_of, setting_of
from rmab_agents.analysis.plans.schedule import schedule
from rmab_agents.reading import forms
from rmab_agents.reading.states import UNLABELED
from rmab_agents.reading.table import as_list, warnings_in

_FIGURES = ("expected_reward", "reward_low", "reward_high", "index")


def plan(model: Fitted, budget: caseload.Budget, request: Request) -> pd.DataFrame:
    """The work of `Model.plan`."""
    budgets = caseload.as_budgets(budget, request.by)
    notes: list[str] = []
    setting = setting_of(model, request, notes)
    (model, arms, _, periods, _), rules = setting, rules_of(setting, request, budgets, notes)
    outlook, reach = outlook_of(model, int(periods[0])), Reach(model)
    n_wanted = rules.budget * len(periods) if rules.take_the_best else len(arms)
    outlook.rank(arms["number"].to_numpy(), rules.budget, n_wanted, int(np.ptp(periods)) + 1)
    listed = schedule(outlook, reach, arms, rules, periods)

    if not outlook.is_indexable:
        notes.append("Some arms are not indexable: they have no Whittle index, and are ranked by a Lagrangian one.")
    notes += remarks.stale_arms(model, arms) if request.drop_after is None else []
    notes += remarks.sunk_arms(reach, arms, int(periods[0])) + remarks.on_the_list(model, listed)
    if model.objective == "maintain" and model.contact != "none" and not model.randomised and request.pilot is None:
        notes.append(
            "This list rests on what a contact does, which a log cannot prove; rmab pilot assign starts a test."
        )
    facts = {"date": model.clock.label(periods[0]), "objective": model.objective} | _totals(listed, model)
    if rules.fair is not None:
        unfair = schedule(outlook, reach, arms, replace(rules, fair=None), periods)
        facts["fair"] = _cost_of_fairness(listed, unfair, model, notes)
    if audited := request.named("audit"):
        cases = arms.assign(n_listed=listed.index.value_counts().reindex(arms.index, fill_value=0))
        facts["audit"] = {name: audit(name, setting.group(name), cases, model.states, notes) for name in audited}
        if seen := [name for name in audited if name in model.read_options.get("features", ())]:
            notes.append(f"The model was fitted with {', '.join(seen)} in --features, so its list can follow that.")
    if request.form:
        closed = as_list(model.read_options.get("closed", ()))
        facts["choices"] = list(dict.fromkeys([*model.states, forms.NO_ANSWER, *closed]))
        facts["takes_numbers"] = model.read_options.get("states") is None
    contacts = _table(listed, setting, request)
    notes = list(map(model.words.say, notes))
    contacts.attrs = facts | {"words": model.words._asdict(), "notes": notes, "warnings": warnings_in(notes)}
    return contacts


def _table(listed: pd.DataFrame, setting: Setting, request: Request) -> pd.DataFrame:
    model, label = setting.model, setting.model.clock.label
    ahead = {"due under --max-age": request.max_age, "for its group's share under --fair": request.fair}
    rule = ", or ".join(words for words, value in ahead.items() if value is not None)
    first = {"rank": listed["rank"].to_numpy(), "arm": listed.index}
    if request.periods is not None or request.form:
        first["date"] = list(map(label, listed["period"]))
    last = {
        "last_contact": [label(row.last_contact) if row.was_reached else "" for row in listed.itertuples()],
        "last_state": [_last_found(model, row) for row in listed.itertuples()],
        **{name: listed[name].to_numpy() for name in _FIGURES},
        "reason": remarks.reasons(model, listed, rule),
    } | ({forms.RESULT: ""} if request.form else {})
    carried = {
        name: setting.columns[name]["text"].reindex(listed.index, fill_value="").to_numpy()
        for name in request.named("keep")
    }
    teams = dict.fromkeys(request.named("by"), listed["team"].to_numpy())
    if taken := [name for name in teams | carried if name in first | last]:
        raise ValueError(f"the list has a column {taken[0]!r} of its own, so --keep and --by cannot add one; rename it")
    return pd.DataFrame(first | teams | carried | teams | last)


def _last_found(model: Fitted, row: Any) -> str:
    if row.last_state == UNLABELED:
        return ""
    return (
        f"{row.last_amount:,.10g} {model.words.unit}".rstrip()
        if model.log.has_amounts
        else model.states[row.last_state]
    )


def _totals(listed: pd.DataFrame, model: Fitted) -> dict[str, Any]:
    """What the contacts are expected to reach and to find, given that some will fail."""
    parts = listed.assign(n_contacts=1, expected_reached=listed["chance"], expected_total=_found(listed))
    totals = parts.groupby(["period", "team"])[["n_contacts", "expected_reached", "expected_total"]].sum().reset_index()
    totals.insert(0, "date", totals.pop("period").map(model.clock.label))
    overall = {name: float(totals[name].sum()) for name in ("expected_reached", "expected_total")}
    return overall | {"totals": totals.to_dict("records")}


def _found(listed: pd.DataFrame) -> pd.Series:
    return listed["chance"] * listed["expected_reward"]


def _cost_of_fairness(fair: pd.DataFrame, free: pd.DataFrame, model: Fitted, notes: list[str]) -> dict[str, Any]:
    """An index is the long-run reward that a contact is worth, so a period's cost is the fall in their sum."""
    n_changed, worth = int(fair["is_for_fairness"].sum()), float(fair["free_index"].sum())
    cost = max(worth - float(fair["index"].sum()), 0.0)
    share = f", or {cost / worth:.1%} of what the contacts are worth" if worth > cost else ""
    without, amount = float(_found(free).sum()), model.words.amount
    found = f" The expected total is {amount(_found(fair).sum())}, against {amount(without)} without it."
    notes.append(
        f"--fair changed {n_changed} of the {len(fair)} places. By their indices, that is expected to cost"
        f" {amount(cost)} in the long run{share}." + found * (model.objective == "collect")
    )
    return {"n_changed": n_changed, "cost": cost, "expected_total_without": without}
