"""The outlook of stocks."""

from typing import Self

import numpy as np

from rmab_agents.families.outlook import Outlook
from rmab_agents.families.stocks.fitted import FittedStocks
from rmab_agents.families.views import HARDLY_ANY
from rmab_agents.inference.filter.scoring import NINETY
from rmab_agents.inference.model.population import EACH_ARM
from rmab_agents.inference.stocks import law
from rmab_agents.planning.estimates import Estimate
from rmab_gym.checks import Array


class StockOutlook(Outlook):
    """A stock is held as the time since it was last emptied."""

    def __init__(self, family: FittedStocks, period: int) -> None:
        super().__init__(family.log, period, unseen_for=1 + int(np.quantile(family.gaps, 1 - HARDLY_ANY)))
        self.family, self._reach, self._luck = family, family.contact_prob, np.ones(family.n_arms)

    def indices(self, scale: Array) -> Array:
        arms, family = self._ranked[0], self.family
        found = law.indices(self.stock(arms), self._wait(arms), family.spoilage[arms], family.stocks.capacity)
        return found * self._reach[arms] * scale

    def reward(self, arms: Array) -> Estimate:
        stock, spread = self.stock(arms), np.sqrt(self._variances()[arms].sum(axis=1) + self.family.stocks.error)
        lower, upper = (stock * np.exp(side * NINETY * spread - spread**2 / 2) for side in (-1, 1))
        ends = stock, lower, np.maximum(upper, stock)
        return Estimate(*(law.held(one, self.family.stocks.capacity) for one in ends))

    def drawn(self, rng: np.random.Generator) -> Self:
        twin, stocks = self.copy(), self.family.stocks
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
        mean = law.held(self.stock(arms) * self._luck[arms], self.family.stocks.capacity)
        return mean, self.family.stocks.dispersion * mean**1.5

    def stock(self, arms: Array) -> Array:
        """Return what each arm would hold if its store had no limit."""
        stocks, now = self.family.stocks, np.full(len(arms), self.period)
        inflows = stocks.inflows(self.family.weights, arms, now, self._wait(arms))[0]
        return inflows * stocks.multipliers(self.family.track.sums[:, arms], self.period)[0]

    def _wait(self, arms: Array) -> Array:
        return np.maximum(self.period - self._seen_at[arms], 1)

    def _variances(self) -> Array:
        return self.family.stocks.multipliers(self.family.track.sums, self.period)[1]
