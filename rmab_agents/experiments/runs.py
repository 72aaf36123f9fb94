"""Runs of agents on instances: one, or many on processes or a cluster, with a folder that keeps the finished ones."""

import hashlib
import multiprocessing
import os
import threading
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import joblib
import numpy as np
from rich.console import Console
from rich.progress import track

import rmab_agents
import rmab_gym
from rmab_agents import storage
from rmab_agents.agents.core.base import Agent
from rmab_agents.agents.core.loop import play
from rmab_agents.agents.core.planned import PlannedAgent
from rmab_agents.agents.core.recorder import curves_of, is_paid_as_it_is
from rmab_agents.experiments import instances, roster
from rmab_agents.experiments.expectation import expected_rewards
from rmab_agents.experiments.instances import EnvMaker
from rmab_gym import checks
from rmab_gym.checks import Array
from rmab_gym.problem import problem_of

#: An agent's label and the number of an instance.
Key = tuple[str, int]
_FACTS = ("warnings", "has_resets", "has_other_rewards")


class Task(NamedTuple):
    """A run to make.

    Attributes:
        instance: `instances.identity` of the env.
        n_expected: if above 0, steps are scored at their expected reward, and this many episodes are averaged.
    """

    make_env: EnvMaker
    instance: Any
    entrant: Any
    seed: int
    n_steps: int
    ppo_steps: int
    n_expected: int = 0
    deterministic: bool = False
    discount: float = 1.0


class Run(NamedTuple):
    """`has_resets` and `has_other_rewards` each mean that the arms' long-run bound does not apply."""

    rewards: Array
    curves: dict[str, Array]  # by TensorBoard tag, each `[steps]`
    warnings: list[str]
    has_resets: bool = False
    has_other_rewards: bool = False


def run_once(task: Task) -> Run:
    """The reward at each step. A run gets one thread, so workers don't fight and all give the same numbers."""
    from rmab_agents.inference.samplers.particles import one_thread

    env, entrant = task.make_env(task.seed), task.entrant
    maker = entrant.func if isinstance(entrant, partial) else entrant
    if isinstance(maker, str | Agent) or (isinstance(maker, type) and issubclass(maker, Agent)):
        env = instances.without_adapters(env)
    is_ours = isinstance(entrant, str) and entrant != "ppo"  # and so has generators of its own
    with one_thread(), nullcontext() if is_ours else roster.own_global_streams(task.seed):
        agent = roster.build(entrant, env, task.seed, task.ppo_steps, task.discount)
        if isinstance(agent, Agent):  # which only now shows, if a function made it
            agent.env = env = instances.without_adapters(env)
        notes = agent.keep_warnings() if isinstance(agent, PlannedAgent) else []
        if task.n_expected:
            starts = (env.reset(seed=None if repeat else task.seed)[0] for repeat in range(task.n_expected))
            episodes = (play(agent, env, start, task.n_steps, task.deterministic) for start in starts)
            return Run(
                np.mean([list(expected_rewards(problem_of(env), steps)) for steps in episodes], axis=0), {}, notes
            )
        rewards, figures, ends, is_plain, n_trimmed = [], [], [], True, 0
        for step in play(agent, env, env.reset(seed=task.seed)[0], task.n_steps, task.deterministic):
            rewards.append(step.reward)
            figures.append(curves_of(agent, step) | agent.take_recorded() if isinstance(agent, Agent) else {})
            ends.append(step.done)
            n_trimmed += bool(step.info.get("dropped"))
            is_plain &= is_paid_as_it_is(env, step)
    if n_trimmed and isinstance(agent, Agent):  # a network that picks each arm alone is expected to
        notes.append(f"in {n_trimmed:,} steps it asked for more than a budget allows, and was cut down by lot")
    tags = dict.fromkeys(tag for one in figures for tag in one)
    curves = {tag: np.array([one.get(tag, np.nan) for one in figures]) for tag in tags}
    return Run(np.array(rewards), curves, notes, any(ends[:-1]), not is_plain)


@dataclass(frozen=True)
class Runner:
    """Where runs are made and kept. The fields are `compare`'s arguments."""

    jobs: int
    scheduler: str | None
    out: storage.PathLike | None
    progress_bar: bool

    def __post_init__(self) -> None:
        if self.jobs != -1:
            checks.whole_number("jobs (or -1 for one per core)", self.jobs, 1)

    def run_all(self, tasks: Mapping[Key, Task], notes: list[str]) -> dict[Key, Run]:
        """Runs that an earlier call finished are read and not made again, so that an interrupted sweep resumes."""
        paths = {key: path for key, task in tasks.items() if (path := self._path(task))}
        runs = {key: run for key, path in paths.items() if (run := _load(path))}
        notes += [f"{len(runs)} finished runs were read from {Path(self.out or '') / 'runs'}."] if runs else []
        wanted = [key for key in tasks if key not in runs]
        with self._workers() as parallel:
            finished = parallel(joblib.delayed(_keyed_run)(key, tasks[key]) for key in wanted)
            bar, is_quiet = Console(stderr=True), not self.progress_bar
            for key, run in track(finished, "Runs", len(wanted), console=bar, disable=is_quiet, transient=True):
                runs[key] = run
                if key in paths:
                    storage.save_archive(
                        paths[key],
                        "run",
                        {name: getattr(run, name) for name in _FACTS},
                        {"rewards": run.rewards} | run.curves,
                    )
        return runs

    def _path(self, task: Task) -> Path | None:
        """A hash of all that decides the run. There is none for an agent or a wrapper that is the user's own."""
        if self.out is None or task.instance is None or not isinstance(task.entrant, str):
            return None
        inputs = task._asdict() | {"make_env": None, "ppo_steps": task.entrant == "ppo" and task.ppo_steps}
        return Path(self.out) / "runs" / f"{task.entrant}-{task.seed}-{joblib.hash((_code_version(), inputs))[:16]}.npz"

    @contextmanager
    def _workers(self) -> Iterator[joblib.Parallel]:
        """A `Parallel` that hands over each result as it finishes."""
        if self.scheduler is None:
            yield joblib.Parallel(
                self.jobs, return_as="generator_unordered", batch_size=1, initializer=_end_with_parent
            )
            return
        try:
            from distributed import Client
        except ImportError:
            raise ValueError('a scheduler needs Dask; install the extra: pip install ".[dask]"') from None
        try:
            client = Client(self.scheduler, timeout=10)
        except (OSError, ValueError) as error:
            raise ValueError(
                f"no Dask scheduler answers at {self.scheduler}; check the address and that it is running"
            ) from error
        with client, joblib.parallel_config(backend="dask"):
            yield joblib.Parallel(-1, return_as="generator_unordered", batch_size=1)


def _end_with_parent() -> None:
    """In a worker. A parent that is killed has no chance to stop it."""
    parent = getattr(multiprocessing.parent_process(), "pid", None)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if parent is not None and os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


def _keyed_run(key: Key, task: Task) -> tuple[Key, Run]:
    return key, run_once(task)


def _load(path: Path) -> Run | None:
    if not path.exists():
        return None
    try:
        with storage.load_archive(path, "run") as (facts, arrays):
            curves = {tag: curve for tag, curve in arrays.items() if tag != "rewards"}
            return Run(storage.entry(arrays, "rewards", (None,)), curves, *(facts[name] for name in _FACTS))
    except ValueError:
        warnings.warn(f"{path} cannot be read, so that run is made again", RuntimeWarning, stacklevel=2)
        return None


@cache
def _code_version() -> str:
    """A hash of both packages' source: an edited agent must not be credited with an older one's runs."""
    folders = (Path(package.__path__[0]) for package in (rmab_gym, rmab_agents))
    sources = (path.read_bytes() for folder in folders for path in sorted(folder.rglob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()
