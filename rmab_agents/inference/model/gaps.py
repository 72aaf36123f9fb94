"""Gap models: exponential families for the number of unlabeled transitions, fitted exactly.

Each family's mean is its sufficient statistic, so the maximum-likelihood fit matches the observed mean.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rmab_gym import checks
from rmab_gym.checks import Array
from rmab_gym.problem import truncated_poisson

GAP_FAMILIES = ("truncated-poisson", "poisson", "geometric")


@dataclass(frozen=True)
class GapModel:
    """The law of a gap k in each of several groups, such as arms or from-states.

    Attributes:
        family: "poisson" or "geometric" on k ≥ 0, or "truncated-poisson": k is 0 except with probability
            `share`, when it is Poisson conditioned on 1 ≤ k ≤ `limit`.
        share: `[groups]`, the chance that k > 0.
        rate: `[groups]`, the Poisson rate, or the mean of the geometric.
        limit: the longest gap in `law`.
    """

    family: str
    share: Array
    rate: Array
    limit: int

    @classmethod
    def fit(
        cls,
        gaps: ArrayLike,
        groups: ArrayLike | None = None,
        family: str = "truncated-poisson",
        limit: int | None = None,
    ) -> "GapModel":
        """Maximum likelihood from `gaps` and the group of each. By default `limit` is too far out to matter.

        A group with no data gets the fit of all the data.
        """
        lengths = checks.finite_array("gaps", gaps)
        labels = np.zeros_like(lengths) if groups is None else checks.finite_array("groups", groups)
        if (
            lengths.ndim != 1
            or labels.shape != lengths.shape
            or any(((x < 0) | (x % 1 > 0)).any() for x in (lengths, labels))
        ):
            raise ValueError("gaps and groups must be equally long lists of whole numbers, none below 0")
        longest = max(1, int(lengths.max(initial=0)))
        limit = 3 * longest + 30 if limit is None else checks.whole_number("limit", limit, longest)
        sums = [
            np.bincount(labels.astype(int), x, 1) for x in (np.ones_like(lengths), lengths > 0, lengths, lengths**2)
        ]
        return cls.from_sums(np.stack(sums, axis=1), family, limit, pooled=False)

    @classmethod
    def from_sums(cls, sums: Array, family: str, limit: int, pooled: bool) -> "GapModel":
        """The fit to `sums`, `[groups, 4]`: the count, the count above 0, Σ k and Σ k².

        If `pooled`, each group's statistics are first drawn towards those of all the groups.
        """
        checks.one_of("family", family, GAP_FAMILIES)
        count, above_zero, total, squares = sums.T
        if family == "truncated-poisson":
            mean = group_means(above_zero, total, squares, pooled, default=1.0)
            share = group_means(count, above_zero, above_zero, pooled)
            return cls(family, share, _truncated_rate(mean, limit), limit)
        mean = group_means(count, total, squares, pooled)
        share = mean / (1 + mean) if family == "geometric" else -np.expm1(-mean)
        return cls(family, share, mean, max(limit, int(20 * mean.max() + 10)))

    def law(self) -> Array:
        """`[groups, k]`: the chances of k = 0, 1, ..., `limit`, or of 0 alone where no gap is ever longer."""
        if not self.share.any():
            return np.ones((len(self.share), 1))
        if self.family == "geometric":
            beyond = self.share[:, None] ** np.arange(self.limit)
            beyond = beyond / beyond.sum(axis=1, keepdims=True)
        else:
            beyond = truncated_poisson(np.maximum(self.rate, 1e-300), self.limit)
        return np.hstack([1 - self.share[:, None], self.share[:, None] * beyond])


def group_means(count: Array, total: Array, squares: Array, pooled: bool, default: float = 0.0) -> Array:
    """Each group's mean. If `pooled`, it is drawn to the common mean as far as chance explains the spread."""
    n = count.sum()
    if n == 0:
        return np.full(len(count), default)
    common = total.sum() / n
    own = np.where(count > 0, total / np.maximum(count, 1), common)
    if not pooled:
        return own
    # A one-way analysis of variance, by the method of moments.
    variance = max(squares.sum() / n - common**2, 1e-12)
    excess = count @ (own - common) ** 2 - (np.count_nonzero(count) - 1) * variance
    between = np.clip(excess / max(n - count @ count / n, 1), 0, 0.8 * variance)
    return common + (own - common) * count * between / (count * between + variance - between)


def success_rates(tried: Array, reached: Array) -> Array:
    """Each arm's chance of being reached. It is never 0, or an arm that failed at first would not be tried again."""
    return group_means(tried, reached, reached, pooled=True, default=1.0).clip(0.02, 1)


def _truncated_rate(mean: Array, limit: int) -> Array:
    """The rate whose Poisson, conditioned on 1 ≤ k ≤ `limit`, has `mean`: Newton's method on its logarithm."""
    lengths, log_rate = np.arange(1, limit + 1), np.log(mean)
    target = np.clip(mean, 1 + 1e-9, limit - 1e-9)  # at either end the exact rate is 0 or infinite
    for _ in range(100 if limit > 1 else 0):
        law = truncated_poisson(np.exp(log_rate), limit)
        fitted = law @ lengths
        if np.abs(target - fitted).max() < 1e-11 * limit:
            break
        variance = (law * (lengths - fitted[:, None]) ** 2).sum(axis=1)
        log_rate += np.clip((target - fitted) / variance, -1, 1)
    return np.exp(log_rate)
