"""Stocks as they are once fitted to a log of amounts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rmab_agents.families.base import Family
from rmab_agents.inference.stocks.law import SPOILAGE, Collections, Stocks, StockTrack
from rmab_agents.reading.contact_log import ContactLog
from rmab_gym.checks import Array


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class FittedStocks(Family):
    """Each arm is a stock that a contact empties."""

    stocks: Stocks

    @cached_property
    def weights(self) -> Array:
        return self.stocks.weights(self.features)

    @property
    def spoilage(self) -> Array:
        """The rate at which each arm's stock spoils in a period."""
        return np.exp(self.weights[:, SPOILAGE])

    @cached_property
    def track(self) -> StockTrack:
        collections = collections_of(self.log)
        return self.stocks.track(self.features, collections, self.stocks.inflows(self.weights, *collections[:3])[0])


def collections_of(log: ContactLog) -> Collections:
    """Return the log's repeat visits in order of time."""
    moves = log.transitions()
    collections = Collections(moves.arm, moves.period, moves.gap + 1, moves.amount)
    return collections.take(np.argsort(moves.period, kind="stable"))
