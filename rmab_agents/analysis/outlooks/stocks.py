"""The outlook of stocks."""

from typing import Self

import numpy as np

from rmab_agents.analysis.fitted import HARDLY_ANY
from rmab_agents.analysis.outlooks.base import Outlook
from rmab_agents.analysis.stocks import FittedStocks
from rmab_agents.inference.filter.scoring import NINETY
from rmab_agents.inference.model.population import EACH_ARM
from rmab_agents.inference.stocks import law
from rmab_agents.planning.estimates import Estimate
from rmab_gym.checks import Array


class StockOutlook(Outlook):
    def __init__(self, model: FittedStocks, period: int) -> None:
        super().__init__(model, period, unseen_for=1 + int(np.quantile(model.gaps, 1 - HARDLY_ANY)))
        self.model, self._reach, self._luck = model, model.contact_prob, np.ones(model.n_arms)

    def indices(self, scale: Array) -> Array:
        arms, model = self._ranked[0], self.model
        found = law.indices(self.stock(arms), self._wait(arms), model.spoilage[arms], model.stocks.capacity)
        return found * self._reach[arms] * scale

    def reward(self, arms: Array) -> Estimate:
        stock, spread = self.stock(arms), np.sqrt(self._variances()[arms].sum(axis=1) + self.model.stocks.error)
        lower, upper = (stock * np.exp(side * NINETY * spread - spread**2 / 2) for side in (-1, 1))
        ends = stock, lower, np.maximum(upper, stock)
        return Estimate(*(law.held(one, self.model.stocks.capacity) for one in ends))

    def drawn(self, rng: np.random.Generator) -> Self:
        twin, stocks = self.copy(), self.model.stocks
        is_own = np.array([effect.sharers == EACH_ARM for effect in stocks.effects], bool)
        variances = self._variances() * [
            effect.memory > self._ranked[-1] for effect in stocks.effects
        ]  # those that last
        own, shared = variances[:, is_own].sum(axis=1) + stocks.error, variances[:, ~is_own].sum(axis=1)
        twin._luck = np.exp(
            rng.normal(size=len(own)) * np.sqrt(own) + rng.normal() * np.sqrt(shared) - (own + shared) / 2
        )
        return twin

    def moments(self, arms: Array) -> tuple[Array, Array]:
        mean = law.held(self.stock(arms) * self._luck[arms], self.model.stocks.capacity)
        return mean, self.model.stocks.dispersion * mean**1.5

    def stock(self, arms: Array) -> Array:
        """What each would hold if its store had no limit."""
        stocks, now = self.model.stocks, np.full(len(arms), self.period)
        inflows = stocks.inflows(self.model.weights, arms, now, self._wait(arms))[0]
        return inflows * stocks.multipliers(self.model.track.sums[:, arms], self.period)[0]

    def _wait(self, arms: Array) -> Array:
        return np.maximum(self.period - self._seen_at[arms], 1)

    def _variances(self) -> Array:
        return self.model.stocks.multipliers(self.model.track.sums, self.period)[1]
