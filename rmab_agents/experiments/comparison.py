"""Several agents on the same instances."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import gymnasium as gym
import joblib
import numpy as np
from rich.console import Console
from rich.progress import track

from rmab_agents import storage
from rmab_agents.agents.recorder import bound_of
from rmab_agents.experiments import instances, roster
from rmab_agents.experiments.instances import EnvMaker
from rmab_agents.experiments.results import Comparison
from rmab_agents.experiments.runs import Run, RunStore, run_once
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
    if jobs != -1:
        checks.whole_number("jobs (or -1 for one per core)", jobs, 1)
    if isinstance(seeds, int | np.integer):
        seeds = range(checks.whole_number("seeds", seeds, 1))
    seeds = [checks.whole_number("a seed", seed, 0) for seed in seeds]
    entrants = _labelled(agents)
    if not seeds or not entrants or len(set(seeds)) < len(seeds):
        raise ValueError("give at least one agent and one seed, and no seed twice")
    notes: list[str] = []
    make_env = instances.env_maker(env, steps, env_keywords, notes)

    store = None if out is None else RunStore(Path(out) / "runs")
    bounds, paths = [], {}
    for seed in seeds:
        instance = make_env(seed)
        if redraws(instance):
            raise ValueError("compare needs arms that stay the same through a run; give instance_seed a number")
        steps = instances.run_length(instance, steps)
        entrants = roster.able_to_run(entrants, instance, by_default=agents is roster.DEFAULT_AGENTS)
        bounds.append(bound_of(instance))
        if store is not None and (inputs := instances.identity(instance)) is not None:
            for label, entrant in entrants.items():
                if isinstance(entrant, str):
                    paths[label, seed] = store.path(entrant, seed, inputs, steps, entrant == "ppo" and ppo_steps)

    runs = {key: run for key, path in paths.items() if store and (run := store.load(path))}
    notes += [f"{len(runs)} finished runs were read from {Path(out or '') / 'runs'}."] if runs else []
    wanted = [(label, seed) for label in entrants for seed in seeds if (label, seed) not in runs]
    with _workers(jobs, scheduler) as parallel:
        call = joblib.delayed(_keyed_run)
        finished = parallel(call(key, make_env, entrants[key[0]], key[1], steps, ppo_steps) for key in wanted)
        bar = Console(stderr=True)
        for key, run in track(finished, "Runs", len(wanted), console=bar, disable=not progress_bar, transient=True):
            runs[key] = run
            if store is not None and key in paths:
                store.save(paths[key], run)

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

        write_outputs(result, Path(out))
    return result


def _in_sample(label: str, is_sure: bool) -> str:
    seen = "trained on this panel, so it" if is_sure else "came trained. If that was on these periods, it"
    return f"{label} {seen} has seen the rewards that it is scored on. A fair test trains on earlier periods only."


def _keyed_run(key: tuple[str, int], *arguments: Any) -> tuple[tuple[str, int], Run]:
    return key, run_once(*arguments)


def _labelled(agents: Sequence[Any] | Mapping[str, Any]) -> dict[str, Any]:
    if isinstance(agents, Mapping):
        entrants = dict(agents)
    else:
        listed = [name.strip() for name in agents.split(",")] if isinstance(agents, str) else agents
        entrants = {a if isinstance(a, str) else getattr(a, "__qualname__", type(a).__name__): a for a in listed}
        if len(entrants) < len(listed):
            raise ValueError("two agents have the same name; list each once, or pass a dict of labels to agents")
    for label, entrant in entrants.items():
        roster.check_entrant(label, entrant)
    return entrants


@contextmanager
def _workers(jobs: int, scheduler: str | None) -> Iterator[joblib.Parallel]:
    """A `Parallel` that hands over each result as it finishes."""
    if scheduler is None:
        yield joblib.Parallel(jobs, return_as="generator_unordered", batch_size=1)
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError('a scheduler needs Dask; install the extra: pip install ".[dask]"') from None
    try:
        client = Client(scheduler, timeout=10)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"no Dask scheduler answers at {scheduler}; check the address and that it is running"
        ) from error
    with client, joblib.parallel_config(backend="dask"):
        yield joblib.Parallel(-1, return_as="generator_unordered", batch_size=1)
