"""The suite's problems, each drawn from a seed and its number. docs/benchmarks.md lists what is drawn."""

from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from rmab_gym import Problem
from rmab_gym.checks import Array

# The kinds of contact, which the problems take in turn.
_CONTACTS = ("restart", "none", "restart", "learned")

Rng = np.random.Generator


class DrawnProblem(NamedTuple):
    problem: Problem
    shape: str
    n_steps: int

    def make_env(self, seed: int) -> gym.Env[Any, Any]:
        """Every seed has the same arms."""
        return gym.make("RMAB-v0", problem=self.problem, horizon=self.n_steps)

    def to_dict(self) -> dict[str, Any]:
        sizes = {name: getattr(self.problem, name) for name in ("contact", "n_arms", "n_states", "budget")}
        return sizes | {"shape": self.shape, "steps": self.n_steps}


def draw_problem(seed: int, number: int) -> DrawnProblem:
    """The same problem however many others are drawn."""
    rng, contact = np.random.default_rng([seed, number]), _CONTACTS[number % len(_CONTACTS)]
    n_arms, n_states = round(_log_uniform(rng, 12, 200)), int(rng.integers(2, 6))
    budget = max(1, round(n_arms / _log_uniform(rng, 3, 20)))
    one_round, shape = n_arms / budget, str(rng.choice(list(_SHAPES)))

    # A contact that restarts an arm undoes its rises. Otherwise the arm must fall by itself.
    fall = _log_uniform(rng, 0.02, 0.5) if contact == "restart" else _log_uniform(rng, 0.7, 3)
    typical_pace = _log_uniform(rng, 0.2, 1.5) * np.sqrt(n_states - 1) / one_round
    pace = typical_pace * rng.lognormal(0, rng.uniform(0.2, 1.3), (n_arms, 1, 1))
    passive = _one_step(pace * _SHAPES[shape](rng, n_arms, n_states, fall))

    worth, is_noisy = _worth(rng, n_states, may_spoil=contact == "restart"), rng.random() < 0.5
    problem = Problem(
        passive,
        _active(rng, contact, passive),
        np.stack([worth * (contact == "learned"), worth]),
        budget,
        unlabeled_prob=is_noisy * rng.uniform(0, 0.3),
        contact_prob=1 - is_noisy * rng.uniform(0, 0.4),
        contact=contact,
    )
    return DrawnProblem(problem, shape, round(_log_uniform(rng, 10, 80) * one_round))


def _climbing(rng: Rng, n_arms: int, n_states: int, fall: float) -> Array:
    """Up a state at a time, and now and then back to the bottom."""
    to_the_bottom = np.eye(n_states)[0] * fall / (n_states - 1)
    return np.eye(n_states, k=1) + _around_one(rng, n_arms) * to_the_bottom


def _wandering(rng: Rng, n_arms: int, n_states: int, fall: float) -> Array:
    """A state up or a state down."""
    return np.eye(n_states, k=1) + _around_one(rng, n_arms) * fall * np.eye(n_states, k=-1)


def _bursts(rng: Rng, n_arms: int, n_states: int, fall: float) -> Array:
    """Up to any higher state at once, and down a state at a time."""
    jumps = np.triu(np.tile(rng.dirichlet(np.ones(n_states)) + 0.05, (n_states, 1)), k=1)
    return jumps / jumps[0].sum() + _around_one(rng, n_arms) * fall * np.eye(n_states, k=-1)


def _kinds(rng: Rng, n_arms: int, n_states: int, fall: float) -> Array:
    """Two to four kinds of arm, each with sparse moves of its own."""
    kinds = rng.gamma(0.7, 2 / n_states, (rng.integers(2, 5), n_states, n_states)) + 0.01
    return (np.triu(kinds) + fall * np.tril(kinds))[rng.integers(len(kinds), size=n_arms)]


def _ceilings(rng: Rng, n_arms: int, n_states: int, fall: float) -> Array:
    """Wandering, below a highest state that is each arm's own. Few moves pass it."""
    is_above = np.arange(n_states) > rng.integers(n_states, size=(n_arms, 1, 1))
    return _wandering(rng, n_arms, n_states, fall) * np.where(np.triu(is_above.repeat(n_states, axis=1)), 0.02, 1)


#: Each gives the rates of moves at a pace of 1, `[arms, states, states]`. Diagonals are ignored.
_SHAPES: dict[str, Callable[[Rng, int, int, float], Array]] = {
    "climbing": _climbing,
    "wandering": _wandering,
    "bursts": _bursts,
    "kinds": _kinds,
    "ceilings": _ceilings,
}


def _one_step(rates: Array) -> Array:
    """The chains that make a step's first move at these rates, and no second one."""
    stays = np.eye(rates.shape[-1])
    rates = rates * (1 - stays)
    total = rates.sum(axis=-1, keepdims=True)
    return np.exp(-total) * stays - np.expm1(-total) * rates / total


def _active(rng: Rng, contact: str, passive: Array) -> Array:
    n_arms, n_states, _ = passive.shape
    if contact == "none":
        return passive
    if contact == "restart":
        leftovers = rng.dirichlet(20 * 0.15 ** np.arange(n_states), n_arms)
        return np.broadcast_to((leftovers if rng.random() < 0.5 else np.eye(n_states)[:1])[:, None], passive.shape)
    # With a chance of its own, which may depend on its state, an arm is lifted before its passive move.
    mean, evenness = rng.uniform(0.15, 0.6), _log_uniform(rng, 1.5, 10)
    response = rng.beta(mean * evenness, (1 - mean) * evenness, (n_arms, 1, 1)) * rng.uniform(0.5, 1, (n_states, 1))
    lifted = np.minimum(np.arange(n_states) + rng.integers(1, n_states), n_states - 1)
    return (1 - response) * passive + response * passive[:, lifted]


def _worth(rng: Rng, n_states: int, may_spoil: bool) -> Array:
    """Concave or convex in the state, from 0 to 1. What spoils is worth little in the last state."""
    worth = np.linspace(0, 1, n_states) ** _log_uniform(rng, 0.5, 3)
    if may_spoil and n_states > 2 and rng.random() < 0.2:
        worth[-1] = rng.uniform(0, worth[-2])
    return worth / worth.max()


def _around_one(rng: Rng, n_arms: int) -> Array:
    return rng.lognormal(0, rng.uniform(0.1, 1), (n_arms, 1, 1))


def _log_uniform(rng: Rng, low: float, high: float) -> float:
    return float(low * (high / low) ** rng.random())
