"""From what `compare` was given to an env for each seed, and what can be said of that env."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym

from rmab_gym.env import BanditEnv, RestartEnv
from rmab_gym.families import FAMILIES, RESTART_FAMILIES
from rmab_gym.problem import has_dynamics, rules_of
from rmab_gym.replay import ReplayEnv
from rmab_gym.wrappers import DiscreteActions, TopScores

Env = gym.Env[Any, Any]
EnvMaker = Callable[[int], Env]

DEFAULT_ENV, DEFAULT_STEPS = "RMAB-CRE-v0", 1000
_SIMULATION_KEYWORDS = ("n_arms", "n_states", "family", "unlabeled_prob", "contact_prob")


def env_maker(env: str | Env | EnvMaker, steps: int | None, keywords: dict[str, Any], notes: list[str]) -> EnvMaker:
    if "replay" in keywords:
        if env != DEFAULT_ENV or keywords.keys() & _SIMULATION_KEYWORDS:
            raise ValueError("--replay gives the arms, so leave out --env, --model and the flags that describe them")
        env, keywords = _replay_env(notes, **keywords), {}
    if not isinstance(env, str):
        if keywords:
            raise ValueError(
                f"{', '.join(keywords)} can be given only with an env id, not with an env that is already made"
            )
        return partial(_copy, env) if isinstance(env, gym.Env) else env
    if env in FAMILIES:
        if "family" in keywords:
            raise ValueError(f"the env {env!r} is a family already; leave out family={keywords['family']!r}")
        env, keywords = (DEFAULT_ENV if env in RESTART_FAMILIES else "RMAB-v0", {"family": env} | keywords)
    known = ", ".join([*(name for name in gym.registry if name.startswith("RMAB")), *FAMILIES])
    try:
        first = gym.make(env, **keywords)
    except gym.error.UnregisteredEnv:
        first = None
    if first is None or not isinstance(first.unwrapped, BanditEnv | ReplayEnv):
        raise ValueError(f"env must be the id of an rmab_gym env, or one of {known}; got {env!r}")
    if not has_dynamics(first):
        return partial(_copy, first)
    # The spec travels to other processes, where an id of the user's own is not registered.
    return partial(_make, first.spec, {"horizon": steps or DEFAULT_STEPS} | keywords)


def run_length(env: Env, steps: int | None) -> int:
    if not isinstance(inner := env.unwrapped, ReplayEnv):
        return steps or DEFAULT_STEPS
    if steps is not None and steps > inner.horizon:
        raise ValueError(f"the panel has {inner.horizon} steps, too few for a run of {steps}; leave out --steps")
    return steps or inner.horizon


def without_adapters(env: Env) -> Env:
    """`env` with the spaces that our agents use. Its other wrappers stay, and it is changed in place."""
    if isinstance(env, DiscreteActions | TopScores | gym.wrappers.FlattenObservation):
        return without_adapters(env.env)
    if isinstance(env, gym.Wrapper):
        env.env = without_adapters(env.env)
    return env


def identity(env: Env) -> Any:
    """All that decides a run in `env`, or None if it has wrappers: what those do is beyond a hash."""
    while isinstance(env, gym.wrappers.OrderEnforcing | gym.wrappers.PassiveEnvChecker):
        env = env.env
    if type(env) is ReplayEnv:
        return env.rules, env.panel, env.edges
    if type(env) in (BanditEnv, RestartEnv) and isinstance(env, BanditEnv):
        return env.problem, env.settings.shows_last_state, env.horizon
    return None


def title_of(env: Env) -> str:
    rules, settings = rules_of(env), getattr(env.unwrapped, "settings", None)
    kind = "recorded" if settings is None else "given" if settings.is_given else settings.family
    return f"{rules.n_arms} {kind} arms, {rules.n_states} states, budget {rules.budget}"


def _replay_env(notes: list[str], replay: Any, rewards: Any = None, budget: int | None = None, **options: Any) -> Env:
    from rmab_agents.reading.options import as_rewards
    from rmab_agents.reading.panels import read_panel

    panel = read_panel(replay, **options)
    hint = "" if panel.bins else ", or list others with --states"
    paid = as_rewards(rewards, len(panel.labels), f"states {', '.join(panel.labels)}{hint}")
    prices = ", ".join(f"{worth:g} for {label!r}" for worth, label in zip(paid, panel.labels, strict=True))
    notes += [*panel.notes, f"A contact pays {prices}."]
    form: dict[str, Any] = (
        {"states": panel.values} if panel.bins is None else {"amounts": panel.values, "bins": panel.bins}
    )
    return gym.make("RMAB-Replay-v0", **form, rewards=paid, budget=budget)


def _make(spec: Any, keywords: dict[str, Any], seed: int) -> Env:
    keywords = {"instance_seed": seed, **keywords}
    return gym.make(spec, **keywords)


def _copy(env: Env, seed: int) -> Env:
    return copy.deepcopy(env)
