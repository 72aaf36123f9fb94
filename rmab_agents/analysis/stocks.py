"""Stocks fitted to a log of amounts."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from rmab_agents.analysis.fitted import Fitted
from rmab_agents.inference.stocks.law import SPOILAGE, Collections, Stocks, StockTrack
from rmab_agents.reading.contact_log import ContactLog, Transitions
from rmab_agents.reading.entries import Entries
from rmab_gym.checks import Array

SLIP_OPENING = "The amount of"
_SLIP, _LEAST_COMPARED = 5, 30


@dataclass(frozen=True, repr=False, eq=False)
class FittedStocks(Fitted):
    """Each arm is a stock that a contact empties."""

    stocks: Stocks

    @cached_property
    def weights(self) -> Array:
        return self.stocks.weights(self.features)

    @property
    def spoilage(self) -> Array:
        """`[arms]`, δ."""
        return np.exp(self.weights[:, SPOILAGE])

    @cached_property
    def track(self) -> StockTrack:
        collections = collections_of(self.log)
        return self.stocks.track(self.features, collections, self.stocks.inflows(self.weights, *collections[:3])[0])

    @property
    def forecasts(self) -> Array:
        return self.track.forecasts[np.argsort(np.argsort(self.log.transitions().period, kind="stable"))]

    def worth(self, rows: Entries | Transitions) -> Array:
        return rows.amount

    def _for_more_arms(self, for_all: Callable[[Array], Array]) -> Self:
        return replace(self, stocks=replace(self.stocks, own=for_all(self.stocks.own)))


def slips(log: ContactLog) -> list[str]:
    """A warning of an amount that dwarfs all others."""
    seen = log.seen
    others = seen.amount[(seen.amount > 0) & (seen.amount < seen.amount.max(initial=0))]
    if len(others) < _LEAST_COMPARED or seen.amount.max() <= _SLIP * others.max():
        return []
    arm, when = log.arms[seen.arm[seen.amount.argmax()]], log.clock.label(seen.period[seen.amount.argmax()])
    return [
        f"{SLIP_OPENING} {seen.amount.max():,.10g} for {arm!r} at {when} is over {_SLIP} times any other."
        " If it is a slip or a code, correct it or name it in --missing."
    ]


def collections_of(log: ContactLog) -> Collections:
    moves = log.transitions()
    return Collections(moves.arm, moves.period, moves.gap + 1, moves.amount).take(
        np.argsort(moves.period, kind="stable")
    )
