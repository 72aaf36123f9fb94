"""Stocks as the plain arrays of a saved file, checked as they are read back."""

import numpy as np

from rmab_agents.inference.model.calendar import Calendar
from rmab_agents.inference.model.packing import Arrays
from rmab_agents.inference.model.population import EACH_ARM, Features
from rmab_agents.inference.stocks.law import Credibility, Stocks, columns_of
from rmab_agents.storage import DamagedArray, entry


def pack_stocks(stocks: Stocks) -> Arrays:
    """A file holds only finite numbers, so a store with no limit has the capacity 0."""
    return {
        "cycles": np.array(stocks.calendar.cycles),
        "coefficients": stocks.coefficients,
        "own": stocks.own,
        "scales": np.array([np.nan_to_num(stocks.capacity, posinf=0), stocks.dispersion, stocks.error, stocks.balance]),
        "effects": np.reshape(stocks.effects, (-1, 3)),
    }


def unpack_stocks(arrays: Arrays, features: Features) -> Stocks:
    calendar = Calendar(tuple(entry(arrays, "cycles", (None,)).tolist()))
    (n_arms, n_rows), n_weights = features.design.shape, 1 + len(columns_of(calendar))
    effects = tuple(Credibility(int(who), *rest) for who, *rest in entry(arrays, "effects", (None, 3)).tolist())
    if not all(EACH_ARM <= one.sharers < features.labels.shape[1] and min(one[1:]) > 0 for one in effects):
        raise DamagedArray("a random effect is out of range")
    capacity, dispersion, error, balance = entry(arrays, "scales", (4,)).tolist()
    weights = entry(arrays, "coefficients", (n_rows, n_weights)), entry(arrays, "own", (n_arms, n_weights))
    return Stocks(calendar, *weights, capacity or np.inf, dispersion, error, balance, effects)
