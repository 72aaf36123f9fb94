"""From what `compare` was given to an env for each seed, and what can be said of that env."""

import copy
import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from rmab_agents.notes import UserError, info, say_all
from rmab_agents.options import as_rewards
from rmab_gym.env import BanditEnv, MultiActionEnv, RestartEnv
from rmab_gym.families import FAMILIES, RESTART_FAMILIES
from rmab_gym.problem import Problem, has_dynamics, rules_of
from rmab_gym.replay import ReplayEnv

Env = gym.Env[Any, Any]
EnvMaker = Callable[[int], Env]
#: A user's family of arms: from a seed and keywords to an env or a problem.
ProblemMaker = Callable[..., Env | Problem]

DEFAULT_ENV, DEFAULT_STEPS = "RMAB-CRE-v0", 1000
_SIMULATION_KEYWORDS = ("n_arms", "n_states", "family", "unlabeled_prob", "contact_prob")


def env_maker(
    env: str | Env | Problem | ProblemMaker, steps: int | None, keywords: dict[str, Any], notes: list[str]
) -> EnvMaker:
    if "replay" in keywords:
        if env != DEFAULT_ENV or keywords.keys() & _SIMULATION_KEYWORDS:
            raise UserError("replay_gives_the_arms")
        env, keywords = _replay_env(notes, **keywords), {}
    if env == DEFAULT_ENV and callable(keywords.get("family")):
        env, keywords = keywords["family"], {name: value for name, value in keywords.items() if name != "family"}
    if isinstance(env, Problem):
        env, keywords = _id_for(env), {"problem": env} | keywords
    if callable(env):
        return partial(_draw, env, keywords, steps or DEFAULT_STEPS)
    if not isinstance(env, str):
        if keywords:
            raise ValueError(
                f"{', '.join(keywords)} can be given only with an env id, not with an env that is already made"
            )
        return partial(_copy, env)
    env = "RMAB-TwoProcess-v0" if env == "two-process" else env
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
        raise UserError("panel_too_short", horizon=inner.horizon, steps=steps)
    return steps or inner.horizon


def without_adapters(env: Env) -> Env:
    """`env` with the spaces that our agents use. Its other wrappers stay, and it is changed in place."""
    if not isinstance(env, gym.Wrapper):
        return env
    is_adapter = _is_adapter(env)
    env.env = without_adapters(env.env)
    return env.env if is_adapter else env


def _is_adapter(env: gym.Wrapper[Any, Any, Any, Any]) -> bool:
    """Whether this very wrapper changes the actions' space, or the observation's beyond adding keys."""
    outer, inner = env.observation_space, env.env.observation_space
    only_adds = (
        isinstance(outer, gym.spaces.Dict)
        and isinstance(inner, gym.spaces.Dict)
        and all(key in outer.spaces and outer[key].shape == space.shape for key, space in inner.items())
    )
    return env.action_space != env.env.action_space or not (only_adds or outer == inner)


def identity(env: Env) -> Any:
    """All that decides a run in `env`, or None if it has wrappers: what those do is beyond a hash."""
    while isinstance(env, gym.wrappers.OrderEnforcing | gym.wrappers.PassiveEnvChecker):
        env = env.env
    if type(env) is ReplayEnv:
        return env.rules, env.panel, env.edges
    if type(env) in (BanditEnv, RestartEnv, MultiActionEnv) and isinstance(env, BanditEnv):
        return env.problem, env.settings.shows_last_state, env.horizon
    return None


def title_of(env: Env) -> str:
    rules, settings = rules_of(env), getattr(env.unwrapped, "settings", None)
    kind = "recorded" if settings is None else "given" if settings.is_given else settings.family
    return f"{rules.n_arms} {kind} arms, {rules.n_states} states, budget {rules.budget}"


def _replay_env(
    notes: list[str], replay: Any, rewards: Any = None, budget: Any = None, groups: Any = None, **options: Any
) -> Env:
    from rmab_agents.reading.panels import read_panel

    panel = read_panel(replay, **options)
    paid = as_rewards(rewards, panel.labels, may_list_others=not panel.bins)
    prices = ", ".join(f"{worth:g} for {label!r}" for worth, label in zip(paid, panel.labels, strict=True))
    notes += say_all([*panel.notes, info("replay_pays", prices=prices)])
    form: dict[str, Any] = (
        {"states": panel.values} if panel.bins is None else {"amounts": panel.values, "bins": panel.bins}
    )
    return gym.make("RMAB-Replay-v0", **form, rewards=paid, budget=budget, groups=groups)


def _make(spec: Any, keywords: dict[str, Any], seed: int) -> Env:
    keywords = {"instance_seed": seed, **keywords}
    return gym.make(spec, **keywords)


def _id_for(problem: Problem) -> str:
    return "RMAB-v0" if problem.costs is None else "RMAB-MultiAction-v0"


def _draw(family: ProblemMaker, keywords: dict[str, Any], n_steps: int, seed: int) -> Env:
    """Keywords that the family does not take go to the env of its problem."""
    takes = inspect.signature(family).parameters
    takes_any = any(one.kind is one.VAR_KEYWORD for one in takes.values())
    own = {name: value for name, value in keywords.items() if takes_any or name in takes}
    made = family(np.random.default_rng([seed, 3]) if next(iter(takes), "") == "rng" else seed, **own)
    rest = {name: value for name, value in keywords.items() if name not in own}
    if isinstance(made, Problem):
        rest.setdefault("horizon", n_steps)
        return gym.make(_id_for(made), problem=made, **rest)
    if not isinstance(made, gym.Env):
        raise ValueError(f"a family must return an env or an rmab_gym.Problem, not a {type(made).__name__}")
    if rest:
        raise ValueError(f"the function that makes the env takes no {', '.join(rest)}; give it those parameters")
    return made


def _copy(env: Env, seed: int) -> Env:
    return copy.deepcopy(env)
