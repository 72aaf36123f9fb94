"""One agent's run on one instance, and the folder that keeps finished runs."""

import hashlib
import warnings
from contextlib import nullcontext
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import joblib
import numpy as np

import rmab_agents
import rmab_gym
from rmab_agents import storage
from rmab_agents.agents.base import Agent
from rmab_agents.agents.loop import play
from rmab_agents.agents.planned import PlannedAgent
from rmab_agents.experiments import instances, roster
from rmab_agents.experiments.instances import EnvMaker
from rmab_gym.checks import Array


class Run(NamedTuple):
    rewards: Array
    warnings: list[str]


def run_once(make_env: EnvMaker, entrant: Any, seed: int, n_steps: int, ppo_steps: int) -> Run:
    """The reward at each step. A run gets one thread, so workers don't fight and all give the same numbers."""
    from rmab_agents.inference.particles import one_thread

    env = make_env(seed)
    maker = entrant.func if isinstance(entrant, partial) else entrant
    if isinstance(maker, str | Agent) or (isinstance(maker, type) and issubclass(maker, Agent)):
        env = instances.without_adapters(env)
    with one_thread(), roster.own_global_streams() if entrant == "ppo" else nullcontext():
        agent = roster.build(entrant, env, seed, ppo_steps)
        notes = agent.keep_warnings() if isinstance(agent, PlannedAgent) else []
        rewards = [step.reward for step in play(agent, env, env.reset(seed=seed)[0], n_steps)]
    return Run(np.array(rewards), notes)


class RunStore:
    """Finished runs, each under a hash of all that decides it, so that an interrupted sweep resumes."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def path(self, name: str, seed: int, *inputs: Any) -> Path:
        return self._folder / f"{name}-{seed}-{joblib.hash((_code_version(), name, seed, inputs))[:16]}.npz"

    def load(self, path: Path) -> Run | None:
        if not path.exists():
            return None
        try:
            with storage.load_archive(path, "run") as (facts, arrays):
                return Run(storage.entry(arrays, "rewards", (None,)), facts["warnings"])
        except ValueError:
            warnings.warn(f"{path} cannot be read, so that run is made again", RuntimeWarning, stacklevel=2)
            return None

    def save(self, path: Path, run: Run) -> None:
        storage.save_archive(path, "run", {"warnings": run.warnings}, {"rewards": run.rewards})


@cache
def _code_version() -> str:
    """A hash of both packages' source: an edited agent must not be credited with an older one's runs."""
    folders = (Path(package.__path__[0]) for package in (rmab_gym, rmab_agents))
    sources = (path.read_bytes() for folder in folders for path in sorted(folder.rglob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()
