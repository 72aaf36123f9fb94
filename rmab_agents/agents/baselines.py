"""Agents that do not learn."""

from collections.abc import Mapping
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np

from rmab_agents.agents.core.base import Agent, IndexAgent
from rmab_agents.agents.core.planned import PlannedAgent
from rmab_agents.planning.beliefs import Dynamics
from rmab_agents.planning.planner import IndexTable, index_table, limiting_indices
from rmab_gym import Problem
from rmab_gym.checks import Array
from rmab_gym.problem import problem_of
from rmab_gym.simulator import Observation


class _Oracle(PlannedAgent):
    """Plans on the env's true dynamics, and again whenever the env draws new arms."""

    _policy: ClassVar[str]
    _plan: tuple[Problem, IndexTable] | None = None

    def __init__(self, env: gym.Env[Any, Any], seed: int | None = None, **keywords: Any) -> None:
        super().__init__(env, seed, **keywords)
        problem_of(self.env)  # refuses a replay now, rather than at the first step

    def _table(self) -> IndexTable:
        problem = problem_of(self.env)
        if self._plan is None or self._plan[0] is not problem:
            self._plan = problem, index_table(Dynamics.of(problem), self.budget, self._policy)
        return self._plan[1]


class WhittleAgent(_Oracle):
    """The Whittle index policy on the true dynamics: what a learner can hope to approach."""

    _policy = "whittle"
    _limits: tuple[Problem, Array] | None = None

    def indices(self, obs: Mapping[str, Any]) -> Array:
        """As `whittle_indices` gives them, where states are always seen.

        Arms whose indices are infinite are still contacted in order of what they stand to gain.
        """
        ranking, problem = super().indices(obs), problem_of(self.env)
        if problem.observability != "full":
            return ranking
        if self._limits is None or self._limits[0] is not problem:
            self._limits = problem, limiting_indices(Dynamics.of(problem))
        limits = self._limits[1][np.arange(self.n_arms), self._checked(obs)["last_state"]]
        return np.where(np.isnan(limits), ranking, limits)


class MyopicAgent(_Oracle):
    """Contacts the arms with the largest one-step gain from contact, on the true dynamics.

    Where a contact pays only through the next state, the gain looks one step ahead.
    """

    _policy = "myopic"


class RoundRobinAgent(IndexAgent):
    """Contacts the arms that have waited longest, so a failed contact is tried again. Its index is the age."""

    def _indices(self, observation: Observation) -> tuple[Array, bool]:
        return observation["age"].astype(float), False


class RandomAgent(Agent):
    """Contacts `budget` arms uniformly at random, whatever `deterministic` says."""

    def act(self, observation: Observation, deterministic: bool) -> Array:
        return self.rng.choice(self.n_arms, self.budget, replace=False)
