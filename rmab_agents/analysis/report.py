"""A backtest as one self-contained HTML page. It shows groups of arms, and never an id."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rmab_agents.analysis import doubts, findings, groups, pages, verdicts, wording
from rmab_agents.analysis.chains import FittedChains
from rmab_agents.analysis.model import Model
from rmab_agents.storage import PathLike
from rmab_gym.checks import Array

_BANDS = ("lowest fifth", "second", "third", "fourth", "highest fifth")
_LEAST_IN_A_BAND = 10
_MOST_ROWS = 10  # groups of one feature


class Simulated(NamedTuple):
    """The later periods inside the fitted model. Rewards are as in `Backtest.reward`."""

    reward: float
    random_reward: float
    budget: int
    n_periods: int
    n_reached: Array  # `[arms]`, under the index policy


class Material(NamedTuple):
    """What the page shows beside the backtest's own figures."""

    fitted: Model  # on the periods before the split
    current: Model  # the same with the later rows too
    visits: verdicts.Visits
    simulated: Simulated


def write(path: PathLike, result: dict[str, Any], material: Material) -> None:
    """`result` is `Backtest.to_dict()`. Its notes and the reader's warnings are kept out, as they may quote ids."""
    model, log = material.fitted, material.current.log
    read = set(map(model.words.say, model.log.warnings))
    found = findings.findings(material.current)
    rewards = model.rewards if isinstance(model, FittedChains) else np.zeros(0)
    check = doubts.contrast(log, rewards) if model.contact == "learned" and not model.effect_warnings else None
    pages.write(
        path,
        "report.html",
        model,
        result=result,
        rivals={name: model.words.say(text) for name, text in verdicts.RIVALS.items()},
        span=[log.clock.label(period) for period in (log.period.min(), log.period.max())],
        n_arms=model.n_arms,
        worth=list(zip(model.states, rewards, strict=True)),
        bands=_forecast_bands(material.visits),
        findings=found,
        summary=wording.summary(model, found),
        check=None if check is None else check.estimate,
        reach=_reach(material, log.during(start=model.last_period + 1).working_budget()),
        n_simulated=material.simulated.n_periods,
        doubts_the_effect=bool(model.effect_warnings),
        most_rows=_MOST_ROWS,
        least_arms=groups.LEAST_ARMS,
        warnings=[warning for warning in model.warnings if warning not in read and not doubts.quotes_an_id(warning)],
        n_reading_warnings=len(read) + sum(map(doubts.quotes_an_id, model.warnings)),
    )


def _forecast_bands(visits: verdicts.Visits) -> list[dict[str, Any]]:
    """The held-out visits in fifths by forecast, or nothing if a fifth would hold too few."""
    parts = np.array_split(np.argsort(visits.forecast, kind="stable"), len(_BANDS))
    if len(parts[-1]) < _LEAST_IN_A_BAND:
        return []
    return [
        {"name": name, "forecast": visits.forecast[part].mean(), "found": visits.worth[part].mean()}
        for name, part in zip(_BANDS, parts, strict=True)
    ]


def _reach(material: Material, budget: int) -> dict[str, Any] | None:
    """By group: who is on a trial list, and who gets the contacts in the log and in the simulation."""
    model, log, simulated = material.current, material.current.log, material.simulated.n_reached
    if log.is_closed.all():
        return None
    plan, tried, is_open = model.plan(budget), log.attempts()[:, 0], ~log.is_closed
    arms = pd.DataFrame(
        {
            "n_arms": 1,
            "listed": pd.Index(model.arms).isin(plan["arm"]),
            "logged": tried / max(1, tried.sum()),
            "simulated": simulated / max(1, simulated.sum()),
            "never": (simulated == 0) & ~material.fitted.log.is_closed,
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
        "date": plan.attrs["date"],
        "n_open": len(arms),
        "n_listed": len(plan),
        "n_never": int(arms["never"].sum()),
        "tables": tables,
    }
