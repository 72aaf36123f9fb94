"""Fit on the first part of a log, and judge on the rest (Artman et al., section 3.5)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from rmab_agents.analysis import doubts, pages, rivals, verdicts
from rmab_agents.analysis import report as reporting
from rmab_agents.analysis.chains import FittedChains
from rmab_agents.analysis.fitting import fit
from rmab_agents.analysis.model import Model
from rmab_agents.analysis.plans import caseload
from rmab_agents.analysis.plans.rules import Rules
from rmab_agents.analysis.plans.simulation import Simulation
from rmab_agents.analysis.plans.workdays import EVERY_DAY
from rmab_agents.analysis.wording import EFFECT_CAVEAT
from rmab_agents.reading.contact_log import ContactLog
from rmab_agents.reading.log import as_log
from rmab_agents.reading.table import as_list
from rmab_agents.storage import PathLike
from rmab_gym.budget import Group
from rmab_gym.checks import Array

_MOST_SIMULATED = 400  # working periods
_FIT_SHARE = 0.8  # of a backtest's time, roughly
_CAVEAT = (
    "The simulated rewards come from the fitted model, not from the world. They assume that the model is right,"
    " which flatters any policy planned on it."
)


@dataclass(frozen=True)
class Backtest:
    """The result of `backtest`.

    Attributes:
        log_loss: per held-out transition, lower being better, for the `model`, for one `pooled` chain, for
            each arm's own `history` and for the states' `frequency`. For amounts it is half the Tweedie deviance,
            over the dispersion.
        reward: the mean worth of the state found per visit. `top_half`, `bottom_half` and `logged` are the log's
            visits, halved by the model's expected reward. `simulated` and `simulated_random` are the index
            policy and random contact over the same periods inside the fitted model; under "maintain" they are
            per arm and period.
        model: the fit to the periods before the split.
        verdict: "useful", "unclear" or "no better", with a sentence of why in `reason`.
        ranking: the `worth` of the visits that each rule picks within a period, and the model's `gain` over each
            rival as a `mean` and a 90% interval from `lower` to `upper`.
        log_loss_gain: the same for how far the model's log loss is below that of each arm's own history.
        audit: as a plan's, for each column that was named.
    """

    split: str
    n_held_out: int
    budget: int
    log_loss: dict[str, float]
    reward: dict[str, float]
    notes: list[str]
    model: Model
    verdict: str
    reason: str
    ranking: dict[str, Any]
    log_loss_gain: dict[str, float]
    audit: dict[str, Any]

    def to_dict(self) -> dict[str, Any]:
        fields = {name: value for name, value in vars(self).items() if name != "model"}
        return fields | {
            "n_fitted": self.model.n_transitions,
            "words": self.model.words._asdict(),
            "objective": self.model.objective,
            "warnings": self.model.warnings,
        }


def backtest(
    log: Any,
    split: Any = None,
    *,
    contact: str = "restart",
    pooling: str = "partial",
    rewards: Any = None,
    objective: str = "collect",
    season: str | float | None = None,
    svgd_steps: int | None = None,
    randomised: bool = False,
    noun: str | None = None,
    unit: str | None = None,
    seed: int = 0,
    audit: str | Sequence[str] = (),
    report: PathLike | None = None,
    progress: Callable[[float], None] | None = None,
    **read_options: Any,
) -> Backtest:
    """Fit on the periods before `split`, by default the log's middle, and score the sightings from then on.

    `report` is an HTML file to write the result to, for people to read. `audit` names columns by which to count
    who would be listed at the log's end; the model never sees them. The other arguments are `fit`'s. The
    population is fitted before the split and never again, but each later sighting is predicted from all that came
    before its period.
    """
    if report is not None:
        pages.check_target(report)
    advance_to = progress or (lambda share: None)
    audited = as_list(audit or ())
    log = as_log(log, read_options, audited)
    if absent := [name for name in audited if name not in {*log.details["feature"], *log.traits["feature"]}]:
        raise ValueError(
            f"--audit {absent[0]!r} is not a filled column of the log or the roster; give the file or frame that has it"
        )
    first, last = int(log.period.min()), int(log.period.max())
    start = (first + last + 1) // 2 if split is None else log.clock.period_of(split, "--split")
    every = log.transitions()
    fitted, held_out = every.take(every.period < start), every.take(every.period >= start)
    if not len(fitted.arm) or len(held_out.arm) < 2:
        raise ValueError(
            f"a split at {log.clock.label(start)} leaves {len(fitted.arm)} transitions to fit and"
            f" {len(held_out.arm)} to judge; {_better_split(log, every.period)}"
        )
    before = log.during(stop=start)
    model = fit(
        before,
        contact=contact,
        pooling=pooling,
        rewards=rewards,
        objective=objective,
        season=season,
        svgd_steps=svgd_steps,
        randomised=randomised,
        noun=noun,
        unit=unit,
        seed=seed,
        progress=lambda share: advance_to(_FIT_SHARE * share),
    )
    read = set(map(model.words.say, log.warnings))
    about_the_part = f" (This is about the rows before {log.clock.label(start)}.)"
    model = replace(model, warnings=[text + about_the_part * (text not in read) for text in model.warnings])

    contest = rivals.contest(model, model.updated(_known_in_time(log, start), []), log, start)
    log_loss, paid = {name: float(loss.mean()) for name, loss in contest.losses.items()}, model.worth(held_out)
    visits = verdicts.Visits(held_out.arm, held_out.period, paid, *contest[1:], held_out.gap)
    ranking = verdicts.rank(visits)
    forecast_gain = verdicts.mean_of(contest.losses["history"] - contest.losses["model"], visits.arm, visits.period)
    verdict = verdicts.decide(ranking, forecast_gain, model.n_transitions, model.words.unit)
    if isinstance(model, FittedChains) and objective == "maintain":
        check = None if doubts.of_the_reach(log) else doubts.contrast(log, model.rewards)
        verdict = verdicts.for_maintaining(verdict, contact, None if check is None else check.estimate, randomised)

    recent, notes = log.during(start=start), [_CAVEAT, *[EFFECT_CAVEAT] * (not randomised and not log.has_amounts)]
    current, simulated = model.updated(recent, []), _simulate(model, recent, seed, notes)
    bottom, top = np.array_split(paid[np.lexsort((np.random.default_rng(seed).random(len(paid)), visits.forecast))], 2)
    reward = {"top_half": float(top.mean()), "bottom_half": float(bottom.mean()), "logged": float(paid.mean())}
    reward |= {"simulated": simulated.reward, "simulated_random": simulated.random_reward}
    if objective == "maintain":
        notes.append(
            "The visits test the forecast of states. A plan ranks by the gain from contact, which no log can test."
            " The logged reward is that of those visited, so it cannot be set against the simulated mean of all arms."
        )
    checked = {}
    if audited and not log.is_closed.all():
        last_rows = log.keeping(log.visits.period == last)
        checked = current.plan(recent.working_budget(), log=last_rows, audit=audited).attrs["audit"]
    judged = verdict.word, model.words.say(verdict.reason), ranking.to_dict(), verdicts.interval(forecast_gain), checked
    notes = list(map(model.words.say, notes))
    result = Backtest(log.clock.label(start), len(paid), simulated.budget, log_loss, reward, notes, model, *judged)
    if report is not None:
        reporting.write(report, result.to_dict(), reporting.Material(model, current, visits, simulated))
    advance_to(1.0)
    return result


def _simulate(model: Model, recent: ContactLog, seed: int, notes: list[str]) -> reporting.Simulated:
    """The periods in which `recent` has rows, at its own budget."""
    arms, periods = caseload.records(model), np.unique(recent.period)[:_MOST_SIMULATED]
    arms = arms[~model.log.is_closed | model.log.is_closed.all()]
    budget = max(1, min(recent.working_budget(), len(arms)))
    simulation = Simulation(model, arms, periods, budget)
    rules = Rules([Group("", np.arange(len(arms)), budget)], EVERY_DAY)
    runs = [simulation.run(rules, np.random.default_rng(seed), at_random) for at_random in (False, True)]
    if not simulation.outlook.is_indexable:
        notes.append("In the simulation, some arms are not indexable, and are ranked by a Lagrangian index.")
    n_periods, n_reached = int(np.ptp(periods)) + 1, np.zeros(model.n_arms)
    n_reached[arms["number"]] = runs[0].n_reached
    ours, at_random = (
        float(run.reward / (max(1, run.n_reached.sum()) if model.objective == "collect" else len(arms) * n_periods))
        for run in runs
    )
    return reporting.Simulated(ours, at_random, budget, n_periods, n_reached)


def _better_split(log: ContactLog, periods: Array) -> str:
    """Advice on a split with one of the transitions' `periods` before it, and two from it on."""
    periods = np.sort(periods)
    if len(periods) < 3 or periods[-2] == periods[0]:
        return "no --split does better, since the log has too few repeat visits in different periods; use a longer log"
    return f"choose a --split well inside {log.clock.label(periods[0] + 1)} to {log.clock.label(periods[-2])}"


def _known_in_time(log: ContactLog, start: int) -> ContactLog:
    """`log` from `start` on, less the features that came too late for their arm's first forecast."""
    seen = log.seen
    first = pd.Series(seen.period).groupby(np.array(log.arms, object)[seen.arm]).min()
    in_time = (log.traits["since"] < start) | (log.traits["since"] <= log.traits["arm"].map(first).astype(float))
    return replace(log.during(start=start), traits=log.traits[in_time])
