"""What more or fewer contacts would bring."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from rmab_agents.analysis.fitted import Fitted
from rmab_agents.analysis.plans.request import Request, rules_of, setting_of
from rmab_agents.analysis.plans.simulation import Simulation
from rmab_agents.analysis.plans.workdays import Workdays
from rmab_agents.inference.filter.scoring import NINETY
from rmab_agents.reading.table import as_list, warnings_in
from rmab_gym import checks

KEYWORDS = ("exclude", "drop_after", "max_age", "only_roster", "by", "periods", "workdays", "fair", "pilot")
_DAYS, _N_RUNS = 91, 12
_OF_THE_USUAL = (0.5, 0.75, 1, 1.25, 1.5, 2)
_CAVEAT = (
    "These totals are simulated inside the fitted model. They and their intervals assume that it is right, and that"
    " arms neither join nor leave."
)


def capacity(model: Fitted, budgets: Iterable[int] | str | None, request: Request, seed: int) -> pd.DataFrame:
    """The work of `Model.capacity`. Every budget meets the same arms and the same failures."""
    notes, clock = [_CAVEAT], model.clock
    workdays = Workdays.of(model.log) if request.workdays is None else Workdays.named(request.workdays, clock)
    n_periods = max(3, round(clock.periods_in(_DAYS) * np.mean(workdays.is_worked)))
    request = replace(request, periods=request.periods or n_periods)
    setting = setting_of(model, request, notes, workdays)
    teams = setting.teams(request)
    usual = setting.model.log.working_budget() / (1 if teams is None else teams.nunique())
    asked = _as_budgets(budgets, usual)
    if budgets is None and request.max_age is not None:  # of the default ones, only those that can keep it
        free = replace(request, max_age=None)
        can_keep = [
            n for n in asked if not replace(rules_of(setting, free, n, []), max_age=request.max_age).broken_promise()
        ]
        asked = can_keep or asked[-1:]
    rules = [rules_of(setting, request, budget, notes) for budget in asked]
    simulation = Simulation(setting.model, setting.arms, setting.periods, rules[len(rules) // 2].budget)
    seeds = np.random.SeedSequence(checks.whole_number("--seed", seed, 0)).spawn(_N_RUNS)
    runs = np.array([[simulation.run(one, np.random.default_rng(each))[:2] for each in seeds] for one in rules])
    total, margin = (
        runs[..., 0].mean(axis=1),
        NINETY * np.sqrt(runs[..., 0].var(axis=1, ddof=1) + runs[..., 1].mean(axis=1)),
    )
    low = np.maximum(total - margin, 0 if setting.model.worth(setting.model.log.seen).min() >= 0 else -np.inf)
    table = pd.DataFrame({"budget": asked, "expected_total": total, "total_low": low, "total_high": total + margin})
    n_contacts = pd.Series([one.budget * len(setting.periods) for one in rules])
    table["per_extra_contact"] = table["expected_total"].diff() / n_contacts.diff().replace(0, np.nan)
    notes = list(dict.fromkeys(map(model.words.say, notes)))
    first, last = map(clock.label, setting.periods[[0, -1]])
    table.attrs = {"simulated": True, "date": first, "last_date": last, "n_periods": len(setting.periods)}
    table.attrs |= {
        "period": clock.unit,
        "by": request.by,
        "objective": model.objective,
        "words": model.words._asdict(),
    }
    table.attrs |= {"notes": notes, "warnings": warnings_in(notes)}
    return table


def _as_budgets(budgets: Iterable[int] | str | None, usual: float) -> list[int]:
    if budgets is None:
        return sorted({max(1, round(share * usual)) for share in _OF_THE_USUAL})
    numbers = as_list(budgets)
    if not numbers or not all(number.isdecimal() and int(number) for number in numbers):
        raise ValueError(f"--budgets must be whole numbers of at least 1, such as 6,8,10; got {budgets!r}")
    return sorted(set(map(int, numbers)))
