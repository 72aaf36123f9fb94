"""Agents that do not learn."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np

from rmab_agents.agents.core.base import Agent, IndexAgent
from rmab_agents.agents.core.planned import PlannedAgent
from rmab_agents.agents.core.selection import knapsack
from rmab_agents.planning.beliefs import Dynamics
from rmab_agents.planning.planner import IndexTable, index_table, lagrange_table, limiting_indices
from rmab_gym import Problem, checks
from rmab_gym.budget import SLACK
from rmab_gym.checks import Array
from rmab_gym.problem import Rules, problem_of
from rmab_gym.simulator import Observation


class _Oracle(PlannedAgent):
    """Plans on the env's true dynamics, and again whenever the env draws new arms or is given other first states."""

    _plan: tuple[Problem, Any, IndexTable] | None = None

    def __init__(self, env: gym.Env[Any, Any], seed: int | None = None, **keywords: Any) -> None:
        super().__init__(env, seed, **keywords)
        problem_of(self.env)  # refuses a replay now, rather than at the first step

    def _table(self) -> IndexTable:
        problem = problem_of(self.env)
        has_starts = self._start is not None and problem.observability != "full"
        start: Any = (
            self._start if getattr(self, "horizon", None) else has_starts
        )  # only prices by step depend on which
        if self._plan is None or self._plan[0] is not problem or not np.array_equal(self._plan[1], start):
            self._plan = (
                problem,
                start,
                self._solve(replace(Dynamics.of(problem), has_starts=has_starts), problem.rules),
            )
        return self._plan[2]

    @abstractmethod
    def _solve(self, dynamics: Dynamics, rules: Rules) -> IndexTable: ...


class _Discounting(_Oracle):
    def __init__(
        self, env: gym.Env[Any, Any], seed: int | None = None, *, discount: float = 1.0, **keywords: Any
    ) -> None:
        super().__init__(env, seed, **keywords)
        self.discount = checks.discount(discount)

    def _keywords(self) -> dict[str, Any]:
        return super()._keywords() | {"discount": self.discount}


class LagrangeAgent(_Discounting):
    """The Lagrange policy on the true dynamics, for any actions, costs and groups. It needs no indexability.

    Each group has the price at which its bound is least. In each step a knapsack spends the budget on the actions that
    gain most, given that later ones are charged that price.

    Args:
        discount: 1 is the average reward.
        horizon: plan for episodes of so many steps, and allow for those that are left in the agent's own env.
    """

    takes_costs = True

    def __init__(
        self, env: gym.Env[Any, Any], seed: int | None = None, *, horizon: int | None = None, **keywords: Any
    ) -> None:
        super().__init__(env, seed, **keywords)
        self.horizon = None if horizon is None else checks.whole_number("horizon", horizon, 1)

    def _solve(self, dynamics: Dynamics, rules: Rules) -> IndexTable:
        return lagrange_table(replace(dynamics, discount=self.discount), rules, n_steps=self.horizon, start=self._start)

    def _keywords(self) -> dict[str, Any]:
        return super()._keywords() | {"horizon": self.horizon}


class WhittleAgent(_Discounting):
    """The Whittle index policy on the true dynamics: what a learner can hope to approach. It takes a `discount`."""

    _limits: tuple[Problem, Array] | None = None

    def _solve(self, dynamics: Dynamics, rules: Rules) -> IndexTable:
        return index_table(replace(dynamics, discount=self.discount), self.budget)

    def indices(self, obs: Mapping[str, Any]) -> Array:
        """As `whittle_indices` gives them, where states are always seen.

        Arms whose indices are infinite are still contacted in order of what they stand to gain.
        """
        ranking, problem = super().indices(obs), problem_of(self.env)
        if problem.observability != "full" or self.discount < 1:
            return ranking
        if self._limits is None or self._limits[0] is not problem:
            self._limits = problem, limiting_indices(Dynamics.of(problem))
        limits = self._limits[1][np.arange(self.n_arms), self._checked(obs)["last_state"]]
        return np.where(np.isnan(limits), ranking, limits)


class MyopicAgent(_Oracle):
    """Contacts the arms with the largest one-step gain from contact, on the true dynamics.

    Where a contact pays only through the next state, the gain looks one step ahead.
    """

    takes_costs = True

    def _solve(self, dynamics: Dynamics, rules: Rules) -> IndexTable:
        return (
            lagrange_table(dynamics, rules, "myopic", start=self._start)
            if rules.has_costs
            else index_table(dynamics, self.budget, "myopic")
        )


class RoundRobinAgent(IndexAgent):
    """Contacts the arms that have waited longest, so a failed contact is tried again. Its index is the age."""

    takes_costs = True

    def _indices(self, observation: Observation) -> tuple[Array, bool]:
        return observation["age"].astype(float), False


class RandomAgent(Agent):
    """Contacts `budget` arms uniformly at random, whatever `deterministic` says.

    Under costs, each arm draws one kind of contact that its budget could buy. They are made in a random order while
    they fit.
    """

    def act(self, observation: Observation, deterministic: bool) -> Array:
        if (costs := self.allowance.costs) is None:
            return np.concatenate(
                [self.rng.choice(arms, budget, replace=False) for _, arms, budget in self.allowance.groups]
            )
        luck, limits = self.rng.random(self.n_arms), self.allowance.limits[self.allowance.group, None] * SLACK
        drawn = 1 + (self.rng.random(costs[:, 1:].shape) * (costs[:, 1:] <= limits)).argmax(axis=1)
        return knapsack(luck[:, None] * np.maximum(costs, 1e-9) * np.eye(costs.shape[1])[drawn], luck, self.allowance)
