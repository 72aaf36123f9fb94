"""Several agents on the same instances."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from rmab_agents import storage
from rmab_agents.agents.core.recorder import bound_of
from rmab_agents.experiments import instances, roster
from rmab_agents.experiments.instances import EnvMaker
from rmab_agents.experiments.results import Comparison
from rmab_agents.experiments.runs import Runner, Task
from rmab_gym import checks
from rmab_gym.problem import has_dynamics, redraws


def compare(
    env: str | gym.Env[Any, Any] | EnvMaker = "RMAB-CRE-v0",
    agents: Sequence[Any] | Mapping[str, Any] = roster.DEFAULT_AGENTS,
    *,
    steps: int | None = None,
    seeds: int | Sequence[int] = 5,
    jobs: int = 1,
    scheduler: str | None = None,
    out: storage.PathLike | None = None,
    ppo_steps: int = 50_000,
    progress_bar: bool = False,
    **env_keywords: Any,
) -> Comparison:
    """Run every agent on the same instances, once per seed.

    Args:
        env: an id or a family, made with `env_keywords` and each seed as its `instance_seed`; an env, whose arms serve
            every seed; or a function from a seed to an env.
        agents: a list, or a mapping from labels. Each is a name (rb-stein, rb-stein-paper, whittle, myopic,
            round-robin, random, lp-update, uc-whittle, wiql, ppo), a class or function of `(env, seed=...)`, or any
            object with `predict`.
        steps: the default is 1,000, or all of a replay.
        seeds: how many, counted from 0, or which.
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
    notes: list[str] = []
    make_env = instances.env_maker(env, steps, env_keywords, notes)

    bounds, tasks = [], {}
    for seed in seeds:
        instance = make_env(seed)
        if redraws(instance):
            raise ValueError("compare needs arms that stay the same through a run; give instance_seed a number")
        steps = instances.run_length(instance, steps)
        entrants = roster.able_to_run(entrants, instance, by_default=agents is roster.DEFAULT_AGENTS)
        bounds.append(bound_of(instance))
        for label, entrant in entrants.items():
            tasks[label, seed] = Task(make_env, instances.identity(instance), entrant, seed, steps, ppo_steps)
    runs = runner.run_all(tasks, notes)

    for label, entrant in entrants.items():
        if entrant == "ppo":
            notes.append(f"{label} trained for {ppo_steps:,} steps before its run; RB-Stein learns within the run.")
        if not has_dynamics(instance) and (entrant == "ppo" or getattr(entrant, "num_timesteps", 0)):
            notes.append(_in_sample(label, is_sure=entrant == "ppo"))
        notes += [f"{label}, seed {seed}: {text}." for seed in seeds for text in runs[label, seed].warnings][:1]
    if has_dynamics(instance) and None in bounds:
        notes.append("A wrapper changes the rewards, so they are not set against the upper bound.")
    rewards = {label: np.stack([runs[label, seed].rewards for seed in seeds]) for label in entrants}
    result = Comparison(
        rewards, np.array(bounds, float), seeds, instances.title_of(instance), notes, not has_dynamics(instance)
    )
    if out is not None:
        from rmab_agents.experiments.outputs import write_outputs

        curves = {
            label: {
                tag: np.mean([runs[label, seed].curves[tag] for seed in seeds], axis=0)
                for tag in runs[label, seeds[0]].curves
            }
            for label in entrants
        }
        write_outputs(result, curves, Path(out))
    return result


def _in_sample(label: str, is_sure: bool) -> str:
    seen = "trained on this panel, so it" if is_sure else "came trained. If that was on these periods, it"
    return f"{label} {seen} has seen the rewards that it is scored on. A fair test trains on earlier periods only."
