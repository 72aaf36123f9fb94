"""The agents that `compare` knows by name, and how any entrant is made ready for a run."""

import copy
import random
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import numpy as np

from rmab_agents.agents import baselines
from rmab_agents.agents.core.base import Agent
from rmab_agents.agents.lp_update import LPUpdateAgent
from rmab_agents.agents.rivals import UCWhittleAgent, WIQLAgent
from rmab_gym import checks
from rmab_gym.problem import has_dynamics, problem_of

DEFAULT_AGENTS = ("rb-stein", "rb-stein-paper", "whittle", "myopic", "round-robin", "random")
AGENTS = (*DEFAULT_AGENTS, "lp-update", "uc-whittle", "wiql", "ppo")
ORACLES = ("whittle", "myopic", "lp-update")

_GLOBAL_STREAMS = threading.Lock()


@contextmanager
def own_global_streams() -> Iterator[None]:
    """PPO seeds and draws from process-wide generators. Keep other threads' runs off them, and put them back."""
    import torch

    with _GLOBAL_STREAMS, torch.random.fork_rng(devices=[]):
        before = random.getstate(), np.random.get_state()  # noqa: NPY002
        try:
            yield
        finally:
            random.setstate(before[0])
            np.random.set_state(before[1])  # noqa: NPY002


def labelled(agents: Sequence[Any] | Mapping[str, Any]) -> dict[str, Any]:
    if isinstance(agents, Mapping):
        entrants = dict(agents)
    else:
        listed = [name.strip() for name in agents.split(",")] if isinstance(agents, str) else agents
        entrants = {a if isinstance(a, str) else getattr(a, "__qualname__", type(a).__name__): a for a in listed}
        if len(entrants) < len(listed):
            raise ValueError("two agents have the same name; list each once, or pass a dict of labels to agents")
    for label, entrant in entrants.items():
        _check_entrant(label, entrant)
    return entrants


def _check_entrant(name: str, entrant: Any) -> None:
    if isinstance(entrant, str):
        checks.one_of("an agent's name", entrant, AGENTS)
    elif not (callable(entrant) or hasattr(entrant, "predict")):
        raise ValueError(f"agent {name!r} must be a name, an object with predict, or a function of (env, seed)")


def able_to_run(entrants: dict[str, Any], env: gym.Env[Any, Any], by_default: bool) -> dict[str, Any]:
    """On a replay, the oracles are left out of the default agents, and refused if they were asked for."""
    oracles = [label for label, entrant in entrants.items() if isinstance(entrant, str) and entrant in ORACLES]
    if oracles and not by_default:
        problem_of(env)
    return {label: entrant for label, entrant in entrants.items() if has_dynamics(env) or label not in oracles}


def build(entrant: Any, env: gym.Env[Any, Any], seed: int, ppo_steps: int) -> Any:
    """An agent for one run. An object is copied, so that no run is changed by another."""
    if isinstance(entrant, str):
        return _trained_ppo(env, seed, ppo_steps) if entrant == "ppo" else _named(entrant)(env, seed=seed)
    if isinstance(entrant, type) or not hasattr(entrant, "predict"):
        return entrant(env, seed=seed)
    return _copy_for(entrant, env, seed)


def _named(name: str) -> Any:
    if name.startswith("rb-stein"):
        from rmab_agents.agents.rb_stein.stein import RBStein

        return RBStein if name == "rb-stein" else RBStein.paper
    return {
        "whittle": baselines.WhittleAgent,
        "myopic": baselines.MyopicAgent,
        "round-robin": baselines.RoundRobinAgent,
        "random": baselines.RandomAgent,
        "lp-update": LPUpdateAgent,
        "uc-whittle": UCWhittleAgent,
        "wiql": WIQLAgent,
    }[name]


def _copy_for(agent: Any, env: gym.Env[Any, Any], seed: int) -> Any:
    if isinstance(agent, Agent):
        return agent.copy_for(env, seed)
    if hasattr(agent, "policy") and hasattr(agent, "get_env") and not hasattr(agent, "observe"):
        return agent  # Stable-Baselines3's predict keeps nothing, and its models hold open files
    try:
        return copy.deepcopy(agent)
    except (TypeError, RuntimeError) as error:
        if hasattr(agent, "observe"):
            raise ValueError(
                f"a learner must be copied for each run ({error}); pass a function of (env, seed)"
            ) from error
        return agent


def _trained_ppo(env: gym.Env[Any, Any], seed: int, n_steps: int) -> Any:
    """PPO with a short discount, short rollouts and normalised rewards, trained on copies of this run's arms."""
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    copies = VecNormalize(DummyVecEnv([lambda: copy.deepcopy(env)] * 4), norm_obs=False, gamma=0.9)
    model = PPO("MultiInputPolicy", copies, n_steps=128, batch_size=128, gamma=0.9, seed=seed + 1_000_000, device="cpu")
    return model.learn(n_steps)
