"""Fit on the first part of a log, and judge on the rest (Artman et al., section 3.5)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from rmab_agents.agents.baselines import RandomAgent, WhittleAgent
from rmab_agents.agents.core.base import Agent
from rmab_agents.agents.core.loop import play
from rmab_agents.analysis import doubts, verdicts
from rmab_agents.analysis import report as reporting
from rmab_agents.analysis.fitted import sightings_of
from rmab_agents.analysis.fitting import fit
from rmab_agents.analysis.model import Model
from rmab_agents.analysis.wording import EFFECT_CAVEAT
from rmab_agents.inference.filter.posterior import Posterior
from rmab_agents.inference.filter.scoring import log_chances
from rmab_agents.inference.fit.estimator import Estimator
from rmab_agents.inference.fit.scope import Scope
from rmab_agents.inference.model.population import Features
from rmab_agents.inference.model.sightings import Layout
from rmab_agents.inference.samplers.particles import one_thread
from rmab_agents.reading.contact_log import ContactLog
from rmab_agents.reading.log import as_log
from rmab_agents.reading.table import as_list
from rmab_agents.storage import PathLike
from rmab_gym.checks import Array

_SIMULATED_STEPS = 400
_N_COUNTED = _SIMULATED_STEPS // 2 - 1  # the steps after the burn-in
_FIT_SHARE = 0.8  # of a backtest's time, roughly
_CAVEATS = [
    "The simulated rewards come from the fitted model, not from the world. They assume that the model is right,"
    " which flatters any policy planned on it.",
    EFFECT_CAVEAT,
]


@dataclass(frozen=True)
class Backtest:
    """The result of `backtest`.

    Attributes:
        log_loss: per held-out transition, lower being better, for the `model`, for one `pooled` chain, for
            each arm's own `history` and for the states' `frequency`.
        reward: the mean worth of the state found per visit. `top_half`, `bottom_half` and `logged` are the log's
            visits, halved by the model's expected reward. `simulated` and `simulated_random` are the index
            policy and random contact inside the fitted model; under "maintain" they are per arm and period.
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
        reporting.check_target(report)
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
        seed=seed,
        progress=lambda share: advance_to(_FIT_SHARE * share),
    )
    about_the_part = f" (This is about the rows before {log.clock.label(start)}.)"
    model = replace(model, warnings=[text + about_the_part * (text not in log.warnings) for text in model.warnings])

    later = model.updated(_known_in_time(log, start), []).posterior
    seen = np.bincount(before.state[before.state >= 0], minlength=len(log.states)) + 0.5
    laws = {
        "model": later.track.laws[later.sightings.period >= start],
        "pooled": _pooled_laws(log, model.layout, start)[every.period >= start],
        "history": _history_laws(log, seen / seen.sum(), start)[every.period >= start],
        "frequency": np.tile(seen / seen.sum(), (len(held_out.arm), 1)),
    }
    losses = {name: -log_chances(law, held_out.state) for name, law in laws.items()}
    log_loss = {name: float(loss.mean()) for name, loss in losses.items()}

    paid, forecast, own = model.rewards[held_out.state], laws["model"] @ model.rewards, laws["history"] @ model.rewards
    visits = verdicts.Visits(held_out.arm, held_out.period, paid, forecast, own, held_out.gap)
    ranking = verdicts.rank(visits)
    forecast_gain = verdicts.mean_of(losses["history"] - losses["model"], visits.arm, visits.period)
    verdict = verdicts.decide(ranking, forecast_gain, model.n_transitions)
    if objective == "maintain":
        check = doubts.contrast(log, model.rewards)
        verdict = verdicts.for_maintaining(verdict, contact, None if check is None else check.estimate)

    order = np.lexsort((np.random.default_rng(seed).random(len(paid)), forecast))
    bottom, top = np.array_split(paid[order], 2)
    current, recent = model.updated(log.during(start=start), []), log.during(start=start)
    budget = min(recent.budget(), int(np.count_nonzero(~model.log.is_closed)))
    env = model.make_env(budget=budget, horizon=_SIMULATED_STEPS)
    planner = WhittleAgent(env, seed)
    unindexable = planner.keep_warnings()
    simulated, contacts = _simulate(planner, model, seed)
    reward = {
        "top_half": float(top.mean()),
        "bottom_half": float(bottom.mean()),
        "logged": float(paid.mean()),
        "simulated": simulated,
        "simulated_random": _simulate(RandomAgent(env, seed), model, seed)[0],
    }
    notes = [*_CAVEATS, *(f"In the simulation, {text}." for text in unindexable)]
    if objective == "maintain":
        notes.append(
            "The visits test the forecast of states. A plan ranks by the gain from contact, which no log can test."
            " The logged reward is that of those visited, so it cannot be set against the simulated mean of all arms."
        )
    checked = {}
    if audited and not log.is_closed.all():
        checked = current.plan(
            recent.working_budget(), log=log.keeping(log.visits.period == last), audit=audited
        ).attrs["audit"]
    judged = *verdict, ranking.to_dict(), verdicts.interval(forecast_gain)
    result = Backtest(log.clock.label(start), len(paid), budget, log_loss, reward, notes, model, *judged, checked)
    if report is not None:
        material = reporting.Material(model, current, visits, contacts, _N_COUNTED)
        reporting.write(report, result.to_dict(), material)
    advance_to(1.0)
    return result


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


def _pooled_laws(log: ContactLog, layout: Layout, start: int) -> Array:
    """`[transitions, states]` under the one chain that best fits all the arms before `start`."""
    sightings, features = sightings_of(log, layout), Features.none(len(log.arms))
    estimator = Estimator(layout, features, Scope(identical=True, changes=False))
    with one_thread():
        estimator.fit(sightings.take(sightings.period < start))
    return Posterior.shared(estimator.population(), features, sightings).track.laws


def _history_laws(log: ContactLog, common: Array, start: int) -> Array:
    """`[transitions, states]`: each arm's own frequencies so far, shrunk to `common` as best suits the fitted part."""
    seen = log.seen
    found = np.eye(len(common))[seen.state]
    totals = found.cumsum(axis=0) - found
    totals -= totals[np.searchsorted(seen.arm, seen.arm)]
    later = totals.any(axis=1)
    totals, state, is_fitted = totals[later], seen.state[later], seen.period[later] < start

    def laws(weight: float) -> Array:
        return (totals + weight * common) / (totals.sum(axis=1, keepdims=True) + weight)

    return laws(max(np.geomspace(0.25, 1024, 13), key=lambda w: log_chances(laws(w), state)[is_fitted].sum()))


def _simulate(agent: Agent, model: Model, seed: int) -> tuple[float, Array]:
    """After a burn-in: the reward per arm reached, or per arm and step under "maintain"; and each arm's visits."""
    steps = play(agent, agent.env, agent.env.reset(seed=seed)[0], _SIMULATED_STEPS - 1)
    reward, reached = 0.0, np.zeros(model.n_arms)
    is_open = ~model.log.is_closed
    for step in islice(steps, _SIMULATED_STEPS // 2, None):
        reward += step.reward
        reached[is_open] += step.observation["mask"]
    n_paid = max(reached.sum(), 1e-9) if model.objective == "collect" else is_open.sum() * _N_COUNTED
    return float(reward / n_paid), reached
