"""Figures on RB-Stein's posterior, for TensorBoard. No decision sees them."""

from typing import Any

import gymnasium as gym
import numpy as np

from rmab_agents.planning.beliefs import Dynamics
from rmab_gym.checks import Array
from rmab_gym.problem import has_dynamics, problem_of


def of_the_posterior(believed: Dynamics, env: gym.Env[Any, Any]) -> dict[str, float]:
    """Means over the entries of P0 and of a contact's rows: their posterior standard deviation, and their error."""
    entries = _entries(believed)
    found = {"train/posterior_spread": float(entries.std(axis=1).mean())}
    if has_dynamics(env):
        truth = _entries(Dynamics.of(problem_of(env)))
        found["train/transition_error"] = float(np.abs(entries.mean(axis=1) - truth[:, 0]).mean())
    return found


def _entries(dynamics: Dynamics) -> Array:
    return np.concatenate([dynamics.passive, dynamics.active], axis=2)
