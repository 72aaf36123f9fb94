"""Several agents on the same instances."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from rmab_agents import storage
from rmab_agents.agents.core.recorder import bound_of
from rmab_agents.experiments import instances, roster
from rmab_agents.experiments.instances import ProblemMaker
from rmab_agents.experiments.results import Comparison
from rmab_agents.experiments.runs import Key, Run, Runner, Task
from rmab_agents.experiments.sweeps import Point, Sweep, points_of
from rmab_agents.planning.bounds import upper_bound
from rmab_gym import checks
from rmab_gym.checks import Array
from rmab_gym.problem import Problem, Rules, has_dynamics, redraws, rules_of

_BUDGET, _FRUGAL = "rollout/budget_used", 0.9
_NEGLIGIBLE = 1e-4  # the weight of the steps after a run


def compare(
    env: str | gym.Env[Any, Any] | Problem | ProblemMaker = "RMAB-CRE-v0",
    agents: Sequence[Any] | Mapping[str, Any] = roster.DEFAULT_AGENTS,
    *,
    steps: int | None = None,
    seeds: int | Sequence[int] = 5,
    sweep: Mapping[str, Sequence[Any]] | Sequence[Point] | None = None,
    deterministic: bool = False,
    discount: float | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    out: storage.PathLike | None = None,
    ppo_steps: int = 50_000,
    progress_bar: bool = False,
    **env_keywords: Any,
) -> Any:
    """Run every agent on the same instances, once per seed. The result is a `Comparison`, or with `sweep` a `Sweep`.

    Args:
        env: an id or a family, made with `env_keywords` and each seed as its `instance_seed`; an env or a `Problem`,
            whose arms serve every seed; or a family of your own: a function from a seed and `env_keywords` to either.
        agents: a list, or a mapping from labels. Each is a name (rb-stein, rb-stein-paper, whittle, myopic,
            round-robin, random, lagrange, lp-update, uc-whittle, wiql, neural-index, ppo), a class or function of
            `(env, seed=...)`, or any object with `predict`.
        steps: the default is 1,000, or all of a replay.
        seeds: how many, counted from 0, or which.
        sweep: values of env keywords, as in {"n_arms": [10, 50]}: every combination. Or a list of points.
        deterministic: is passed to each agent's `predict`.
        discount: RB-Stein, Whittle and Lagrange plan for it, if given by name or class. Each agent's discounted total
            is set against its own bound.
        jobs: local processes, −1 for one per core.
        scheduler: the address of a Dask scheduler to run on instead.
        out: a folder for the plot, the CSV files and the TensorBoard runs. Finished runs of named agents are
            kept there too, and are not made again.
        ppo_steps: how long "ppo" trains on each instance before its run.
        env_keywords: those of `gym.make`; or `replay`, a log that has every arm in every period, with `amounts`,
            `rewards`, `budget` and the keywords of `read_log`.
    """
    if steps is not None:
        checks.whole_number("steps", steps, 2)
    checks.whole_number("ppo_steps", ppo_steps, 1)
    runner = Runner(jobs, scheduler, out, progress_bar)
    if isinstance(seeds, int | np.integer):
        seeds = range(checks.whole_number("seeds", seeds, 1))
    seeds = [checks.whole_number("a seed", seed, 0) for seed in seeds]
    entrants = roster.labelled(agents)
    if not seeds or not entrants or len(set(seeds)) < len(seeds):
        raise ValueError("give at least one agent and one seed, and no seed twice")
    trial = _Trial(
        env,
        entrants,
        agents is roster.DEFAULT_AGENTS,
        seeds,
        steps,
        ppo_steps,
        deterministic,
        None if discount is None else checks.discount(discount),
    )
    points = [{}] if sweep is None else points_of(sweep, env_keywords)
    try:
        setups = [trial.set_up(env_keywords | point) for point in points]  # so that a bad value fails before any run
    except TypeError as error:
        if not any(f"argument {name!r}" in str(error) for name in points[0]):
            raise
        raise ValueError(f"the env does not take all of {', '.join(points[0])}, which sweep names") from None
    if len({tuple(setup.entrants) for setup in setups}) > 1:  # only some points have costs, and all take their agents
        trial = replace(trial, entrants=next(one.entrants for one in setups if "lagrange" in one.entrants))
        setups = [trial.set_up(env_keywords | point) for point in points]
    results = [setup.result(runner.run_all(setup.tasks, setup.notes)) for setup in setups]
    result = results[0][0] if sweep is None else Sweep(points, [comparison for comparison, _ in results])
    if out is not None:
        from rmab_agents.experiments import outputs

        if isinstance(result, Sweep):
            outputs.write_sweep(result, Path(out))
        else:
            outputs.write_outputs(*results[0], Path(out))
    return result


@dataclass(frozen=True)
class _Trial:
    """What all the points of a sweep share."""

    env: Any
    entrants: dict[str, Any]
    by_default: bool
    seeds: list[int]
    steps: int | None
    ppo_steps: int
    deterministic: bool
    discount: float | None

    def set_up(self, keywords: dict[str, Any]) -> "_Setup":
        notes: list[str] = []
        make_env, bounds, tasks = instances.env_maker(self.env, self.steps, keywords, notes), [], {}
        totals = []
        for seed in self.seeds:
            instance = make_env(seed)
            if redraws(instance):
                raise ValueError("compare needs arms that stay the same through a run; give instance_seed a number")
            entrants = roster.able_to_run(self.entrants, instance, self.by_default)
            bounds.append(bound_of(instance))
            if seed == self.seeds[0]:
                has_costs = has_dynamics(instance) and rules_of(instance).rewards.min() < 0
                n_steps, players = (
                    instances.run_length(instance, self.steps),
                    _with_references(entrants, has_costs, rules_of(instance)),
                )
            if self.discount is not None and bounds[-1] is not None:
                horizon = None if self.discount**n_steps < _NEGLIGIBLE else n_steps
                instance.reset(seed=seed)  # a wrapper may give the first states
                totals.append(upper_bound(instance, self.discount, getattr(instance.unwrapped, "start", None), horizon))
            for label, entrant in players.items():
                given = make_env, instances.identity(instance), entrant, seed, n_steps, self.ppo_steps
                tasks[label, seed] = Task(*given, deterministic=self.deterministic, discount=self.discount or 1.0)
        return _Setup(instance, entrants, players, self.seeds, bounds, tasks, notes, self.discount, totals)


def _with_references(entrants: dict[str, Any], has_costs: bool, rules: Rules) -> dict[str, Any]:
    """Where rewards can be negative, a share of the bound says little, so the two ends of the suite's scale run too."""
    named = [entrant for entrant in entrants.values() if isinstance(entrant, str)]
    return entrants | {f"\0{name}": name for name in _references(rules) if has_costs and name not in named}


def _references(rules: Rules) -> tuple[str, ...]:
    return ("random", "lagrange") if rules.has_costs else roster.REFERENCES


@dataclass(frozen=True)
class _Setup:
    """One comparison, ready to run. The `players` are the `entrants`, and any references."""

    instance: gym.Env[Any, Any]
    entrants: dict[str, Any]
    players: dict[str, Any]
    seeds: list[int]
    bounds: list[float | None]
    tasks: dict[Key, Task]
    notes: list[str]
    discount: float | None
    total_bounds: list[float]

    def result(self, runs: dict[Key, Run]) -> tuple[Comparison, dict[str, dict[str, Array]]]:
        """With each agent's curves, as means over the seeds."""
        of = {label: [runs[label, seed] for seed in self.seeds] for label in self.players}
        rewards = {label: np.stack([run.rewards for run in own]) for label, own in of.items()}
        curves = {label: _mean_curves(of[label]) for label in self.entrants}
        notes, is_replay = self.notes + self._remarks(of, curves), not has_dynamics(self.instance)
        obstacles = {
            "A wrapper changes the rewards": None in self.bounds or any(run.has_other_rewards for run in runs.values()),
            "Episodes ended inside the runs, and the arms were reset": any(run.has_resets for run in runs.values()),
        }
        causes = [cause for cause, holds in obstacles.items() if holds and not is_replay]
        notes += [f"{cause}, so no reward is set against the long-run upper bound." for cause in causes]
        bounds = np.full(len(self.seeds), np.nan) if causes else np.array(self.bounds, float)
        ends = {
            entrant: rewards[label].mean(axis=1) for label, entrant in self.players.items() if isinstance(entrant, str)
        }
        references = _references(rules_of(self.instance))
        scale = np.stack([ends[name] for name in references]) if ends.keys() >= set(references) else None
        shown = {label: rewards[label] for label in self.entrants}
        total_bound = float(np.mean(self.total_bounds)) if self.total_bounds and not causes else None
        title = instances.title_of(self.instance)
        return Comparison(shown, bounds, self.seeds, title, notes, is_replay, scale, self.discount, total_bound), curves

    def _remarks(self, of: dict[str, list[Run]], curves: dict[str, dict[str, Array]]) -> list[str]:
        notes = []
        for label, entrant in self.entrants.items():
            is_ppo = isinstance(entrant, str) and entrant == "ppo"
            if is_ppo:
                n_steps = self.tasks[label, self.seeds[0]].ppo_steps
                notes.append(f"{label} trained for {n_steps:,} steps before its run; RB-Stein learns within the run.")
            if not has_dynamics(self.instance) and (is_ppo or getattr(entrant, "num_timesteps", None)):
                notes.append(_in_sample(label, is_sure=is_ppo))
            pairs = zip(self.seeds, of[label], strict=True)
            notes += [f"{label}, seed {seed}: {text}." for seed, run in pairs for text in run.warnings][:1]
        used = {label: own[_BUDGET].mean() for label, own in curves.items() if _BUDGET in own}
        if used and min(used.values()) < _FRUGAL < max(used.values()):
            shares = ", ".join(f"{label} {share:.0%}" for label, share in used.items())
            notes.append(f"The agents used unlike shares of the budget, which may explain their rewards: {shares}.")
        return notes


def _mean_curves(runs: list[Run]) -> dict[str, Array]:
    """A figure that some run lacks in a step is NaN there."""
    tags = dict.fromkeys(tag for run in runs for tag in run.curves)
    return {tag: np.mean([run.curves.get(tag, np.nan * run.rewards) for run in runs], axis=0) for tag in tags}


def _in_sample(label: str, is_sure: bool) -> str:
    seen = "trained on this panel, so it" if is_sure else "came trained. If that was on these periods, it"
    return f"{label} {seen} has seen the rewards that it is scored on. A fair test trains on earlier periods only."
