"""What a contact is expected to collect, where it empties a stock. No Torch is needed here.

Arm i gains λ_i(t) in period t, and a share exp(−δ_i) of its stock lasts each period. So after a wait of k it holds

    G = m · Σ_{j < k} λ_i(t − j) · exp(−δ_i · j)

less what a full store turns away. log λ is a sum over the calendar's columns. Their weights and log δ are linear in the
arm's features, plus a part of its own. m is a product of random effects, which are tracked as collections come in.
An amount with the mean μ has the variance φ · μ^1.5, as a Tweedie law's with many zeros and a long tail.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rmab_agents.inference.model.calendar import CONSTANT, Calendar
from rmab_agents.inference.model.population import EACH_ARM, EVERYONE, Features
from rmab_agents.jit import compiled
from rmab_gym.checks import Array

#: The places of log δ and of the calendar's constant among an arm's weights. Its other columns follow.
SPOILAGE, LEVEL = 0, 1
#: An inflow is forgotten once this many times 1 / δ periods have passed.
_FORGOTTEN = 12.0
_LARGEST_LOG = 50.0
#: In an effect that arms share, an amount counts as at most this many standard deviations above its forecast.
_OUTLIER = 10.0


class Collections(NamedTuple):
    """The contacts that followed another of the same arm, in the order of their periods."""

    arm: Array
    period: Array
    wait: Array
    amount: Array

    def take(self, which: Array) -> "Collections":
        return Collections(*(field[which] for field in self))


class Credibility(NamedTuple):
    """A kind of random effect: the ratio of what was collected to what was expected, drawn towards 1.

    Each collection counts for 1 / √expected in both sums, which maximises the Tweedie quasi-likelihood.
    """

    sharers: int  # `EVERYONE`, `EACH_ARM`, or a column of the features' labels
    strength: float  # the weight of the prior, added to both sums
    memory: float  # the periods in which the sums decay to 1 / e


class StockTrack(NamedTuple):
    """What a pass through the collections leaves."""

    forecasts: Array  # `[collections]`, each from the periods before its own
    sums: Array  # `[3, arms, effects]`: collected, expected, and the period that they are for


@dataclass(frozen=True, eq=False)
class Stocks:
    """`coefficients` is `[1 + features' columns, weights]`, and `own` is `[arms, weights]`.

    Attributes:
        capacity: the most that a store holds, or infinity.
        dispersion: φ.
        error: the variance that the fit leaves in the logarithm of an arm's inflow, beside its random effects.
        balance: scales every forecast so that those of the fitted log add up to its total, which this variance,
            with its small weight on large amounts, does not ensure.
    """

    calendar: Calendar
    coefficients: Array
    own: Array
    capacity: float = np.inf
    dispersion: float = 1.0
    error: float = 0.0
    balance: float = 1.0
    effects: tuple[Credibility, ...] = ()

    def weights(self, features: Features) -> Array:
        """`[arms, weights]`."""
        return features.design @ self.coefficients + self.own

    def inflows(self, weights: Array, arm: Array, period: Array, wait: Array) -> tuple[Array, Array]:
        """G at m = 1, `[queries]`, and the slopes of its logarithm in the arm's weights, `[queries, weights]`."""
        if not len(arm):
            return np.zeros(0), np.zeros((0, weights.shape[1]))
        periods = np.arange((period - wait).min(), period.max() + 1)
        table = np.stack(
            [self.calendar.column(column, periods, 0 * periods) for column in columns_of(self.calendar)], axis=1
        )
        return _inflows(weights, table, arm, period - periods[0], wait)

    def track(self, features: Features, collections: Collections, inflows: Array) -> StockTrack:
        arm, period, _, amount = collections
        slots, (strength, memory) = self._slots(features), self._priors
        reach = (
            np.array([np.inf if one.sharers == EACH_ARM else _OUTLIER for one in self.effects]) * self.dispersion**0.5
        )
        forecasts, sums = _track(slots, strength, memory, reach, self.capacity, arm, period, inflows, amount)
        return StockTrack(self.balance * forecasts, sums[:, slots])

    def multipliers(self, sums: Array, period: int) -> tuple[Array, Array]:
        """From a track's `sums`: each arm's m in `period`, and the variance of its logarithm in each effect."""
        strength, memory = self._priors
        collected, expected = sums[:2] * np.exp(-np.maximum(period - sums[2], 0) / memory) + strength
        variances = np.log1p(self.dispersion / np.sqrt(collected * expected))
        return self.balance * (collected / expected).prod(axis=1), variances

    @property
    def _priors(self) -> Array:
        return np.ascontiguousarray(np.reshape(self.effects, (-1, 3)).T[1:], float)

    def _slots(self, features: Features) -> Array:
        """`[arms, effects]`: where each arm's sums are kept. Arms with a blank label share one."""
        n_arms = len(features.columns)
        shared = {EVERYONE: np.zeros(n_arms, np.int64), EACH_ARM: np.arange(n_arms)}
        slots, n_slots = np.empty((n_arms, len(self.effects)), np.int64), 0
        for kind, (sharers, *_) in enumerate(self.effects):
            slots[:, kind] = n_slots + (shared[sharers] if sharers < 0 else features.labels[:, sharers] + 1)
            n_slots = slots[:, kind].max() + 1
        return slots


def columns_of(calendar: Calendar) -> list[int]:
    """Those that have a weight. The inflow is summed over the wait, so no wave is averaged."""
    return [CONSTANT, *(column for wave in calendar.waves if not wave[2] for column in calendar.pair(*wave))]


@compiled
def held(stock: Array, capacity: float) -> Array:
    """What a store holds of `stock`: nearly all while it is under half full, and never more than `capacity`."""
    return stock / (1 + (stock / capacity) ** 4) ** 0.25


@compiled
def elasticity(stock: Array, capacity: float) -> Array:
    """The slope of log `held` in log `stock`."""
    return 1 / (1 + (stock / capacity) ** 4)


def deviance(amount: Array, mean: Array) -> Array:
    """Tweedie's, with power 1.5."""
    return 4 * (np.sqrt(amount) - np.sqrt(mean)) ** 2 / np.sqrt(mean)


def indices(stock: Array, wait: Array, spoilage: Array, capacity: float) -> Array:
    """g(k) − k · (g(k + 1) − g(k)), which is `restart_indices` on the curve of a steady inflow that left `stock`."""
    later = stock * np.expm1(-spoilage * (wait + 1)) / np.expm1(-spoilage * wait)
    return held(stock, capacity) - wait * (held(later, capacity) - held(stock, capacity))


@compiled
def _inflows(weights: Array, table: Array, arm: Array, row: Array, wait: Array) -> tuple[Array, Array]:
    totals, slopes = np.full(len(arm), 1e-100), np.zeros((len(arm), weights.shape[1]))
    for query in range(len(arm)):
        own = weights[arm[query]]
        spoilage = np.exp(own[SPOILAGE])
        for ago in range(int(min(wait[query], 1 + _FORGOTTEN / spoilage))):
            log_rate = 0.0
            for column in range(table.shape[1]):
                log_rate += own[1 + column] * table[row[query] - ago, column]
            left = np.exp(min(log_rate, _LARGEST_LOG) - spoilage * ago)
            totals[query] += left
            slopes[query, SPOILAGE] -= left * spoilage * ago
            for column in range(table.shape[1]):
                slopes[query, 1 + column] += left * table[row[query] - ago, column]
        slopes[query] /= totals[query]
    return totals, slopes


@compiled
def _track(
    slots: Array,
    strength: Array,
    memory: Array,
    reach: Array,
    capacity: float,
    arm: Array,
    period: Array,
    inflow: Array,
    amount: Array,
) -> tuple[Array, Array]:
    """A period's collections update one kind of effect after another, each on what those before it left.

    They are weighted by their forecasts. A mean that had followed the amount would give large ones too little weight.
    """
    n_kinds = slots.shape[1]
    sums = np.zeros((3, slots.max() + 1 if n_kinds else 0))
    collected, expected, dated = sums[0], sums[1], sums[2]
    dated[:] = -1e18
    stock, forecasts, others, first = inflow.copy(), np.empty(len(arm)), np.empty(len(arm)), 0
    while first < len(arm):
        last = np.searchsorted(period, period[first], side="right")
        for row in range(first, last):
            for kind in range(n_kinds):
                slot = slots[arm[row], kind]
                kept = np.exp((dated[slot] - period[row]) / memory[kind])
                collected[slot], expected[slot], dated[slot] = (
                    kept * collected[slot],
                    kept * expected[slot],
                    period[row],
                )
                stock[row] *= (collected[slot] + strength[kind]) / (expected[slot] + strength[kind])
            forecasts[row] = held(stock[row], capacity)
        for kind in range(n_kinds):
            for row in range(first, last):
                slot = slots[arm[row], kind]
                others[row] = stock[row] * (expected[slot] + strength[kind]) / (collected[slot] + strength[kind])
            for row in range(first, last):
                slot, effect = slots[arm[row], kind], stock[row] / others[row]
                mean, slope = held(stock[row], capacity), elasticity(stock[row], capacity)
                weight = slope * mean / np.sqrt(forecasts[row] * effect)
                excess = min(amount[row] / mean - 1, reach[kind] / mean**0.25)
                collected[slot] += weight * effect * max(slope + excess, 0.0)
                expected[slot] += weight * slope
            for row in range(first, last):
                slot = slots[arm[row], kind]
                stock[row] = others[row] * (collected[slot] + strength[kind]) / (expected[slot] + strength[kind])
        first = last
    return forecasts, sums
