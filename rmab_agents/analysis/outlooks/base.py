"""What plans and simulations ask of fitted arms, of either kind."""

import copy
from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from rmab_agents.analysis.fitted import Fitted
from rmab_agents.planning.estimates import Estimate
from rmab_gym.checks import Array


class Outlook(ABC):
    """Every arm of a model in `period`, which may be moved on. Arms are given by their numbers."""

    def __init__(self, model: Fitted, period: int, unseen_for: int) -> None:
        """An arm that was never seen is taken to have waited for `unseen_for` periods."""
        self.period, self._seen_at = period, np.full(model.n_arms, period - unseen_for)
        self._seen_at[model.log.seen.arm] = model.log.seen.period

    def copy(self) -> Self:
        """With contacts of its own."""
        twin = copy.copy(self)
        twin._seen_at = self._seen_at.copy()
        return twin

    def rank(self, arms: Array, budget: int, n_wanted: int, n_periods: int) -> None:
        """Name the arms that `indices` is for, about how many of them will be listed, and over how many periods."""
        self._ranked = arms, budget, n_wanted, n_periods

    @property
    def is_indexable(self) -> bool:
        return True

    @abstractmethod
    def indices(self, scale: Array) -> Array:
        """Times `scale` ≤ 1 where positive. The highest, as many as the budget, are exact; others may be −∞."""

    @abstractmethod
    def reward(self, arms: Array) -> Estimate:
        """The expected worth of what each of `arms` would be found to have."""

    def contact(self, arms: Array) -> None:
        """Take `arms` to be reached now, with a result that is not yet known."""
        self._seen_at[arms] = self.period

    @abstractmethod
    def drawn(self, rng: np.random.Generator) -> Self:
        """A copy to simulate, in which each arm is one draw from its posterior. The indices do not know the draw."""

    @abstractmethod
    def moments(self, arms: Array) -> tuple[Array, Array]:
        """In a simulation: the mean and the variance of the worth that each of `arms` has now."""

    def visit(self, arms: Array, rng: np.random.Generator) -> None:
        """In a simulation: reach `arms` now."""
        self.contact(arms)
