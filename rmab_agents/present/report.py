"""A backtest as one self-contained HTML page. It shows groups of arms, and never an id."""

from typing import Any

import numpy as np
import pandas as pd

from rmab_agents.analysis import groups
from rmab_agents.analysis.backtests import verdicts
from rmab_agents.analysis.backtests.judging import Judgement
from rmab_agents.analysis.findings import Findings
from rmab_agents.analysis.plans.plan import make_plan
from rmab_agents.notes import say_warnings
from rmab_agents.options import PlanOptions
from rmab_agents.present import pages
from rmab_agents.present.summary import summary
from rmab_agents.storage import PathLike

_BANDS = ("lowest fifth", "second", "third", "fourth", "highest fifth")
_LEAST_IN_A_BAND = 10
_MOST_ROWS = 10  # groups of one feature


def write(path: PathLike, result: dict[str, Any], judged: Judgement) -> None:
    """`result` is `Backtest.to_dict()`. Its notes and the reader's warnings are kept out, as they may quote ids."""
    family, log, found = judged.fitted, judged.current.log, Findings.of(judged.current)
    shown = [note for note in family.doubts if note not in family.log.noted and "arm" not in note.facts]
    pages.write(
        path,
        "report.html",
        family,
        result=result,
        rivals={name: family.words.say(text) for name, text in verdicts.RIVALS.items()},
        span=[log.clock.label(period) for period in (log.period.min(), log.period.max())],
        n_arms=family.n_arms,
        worth=list(zip(family.states, family.rewards, strict=True)),
        bands=_forecast_bands(judged.visits),
        findings=found.to_dict(),
        summary=summary(family, found),
        check=family.direct_effect(log) if family.contact == "learned" and not family.effect_doubts else None,
        reach=_reach(judged, log.during(start=family.last_period + 1).working_budget()),
        n_simulated=judged.simulated.n_periods,
        doubts_the_effect=bool(family.effect_doubts),
        most_rows=_MOST_ROWS,
        least_arms=groups.LEAST_ARMS,
        warnings=say_warnings(shown, family.words),
        n_reading_warnings=len(family.doubts) - len(shown),
    )


def _forecast_bands(visits: verdicts.Visits) -> list[dict[str, Any]]:
    """Cut the held-out visits into fifths by forecast, unless a fifth would hold too few."""
    parts = np.array_split(np.argsort(visits.forecast, kind="stable"), len(_BANDS))
    if len(parts[-1]) < _LEAST_IN_A_BAND:
        return []
    return [
        {"name": name, "forecast": visits.forecast[part].mean(), "found": visits.worth[part].mean()}
        for name, part in zip(_BANDS, parts, strict=True)
    ]


def _reach(judged: Judgement, budget: int) -> dict[str, Any] | None:
    """Count by group who is on a trial list, and who gets the contacts in the log and in the simulation."""
    family, log, simulated = judged.current, judged.current.log, judged.simulated.n_reached
    if log.is_closed.all():
        return None
    plan, tried, is_open = make_plan(family, PlanOptions(budget=budget)), log.attempts()[:, 0], ~log.is_closed
    arms = pd.DataFrame(
        {
            "n_arms": 1,
            "listed": pd.Index(family.arms).isin(plan.listed.index),
            "logged": tried / max(1, tried.sum()),
            "simulated": simulated / max(1, simulated.sum()),
            "never": (simulated == 0) & ~judged.fitted.log.is_closed,
        }
    )[is_open]
    groupings = groups.by_feature(log, _MOST_ROWS) or (
        {} if log.has_amounts else {"state last found": groups.by_last_state(log)}
    )
    tables = {
        name: arms.groupby(groups.large_enough(group[is_open]), observed=True)
        .sum()
        .reset_index(names="group")
        .to_dict("records")
        for name, group in groupings.items()
    }
    return {
        "date": family.clock.label(plan.start),
        "n_open": len(arms),
        "n_listed": len(plan.listed),
        "n_never": int(arms["never"].sum()),
        "tables": tables,
    }
