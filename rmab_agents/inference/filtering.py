"""The compiled passes along sightings, in which each arm holds weights over shared draws of the chain.

Before a sighting, weights ← keep · weights + (1 − keep) · prior, since the arm may have been drawn anew. The
sighting then multiplies them by its law under each draw. Laws are read from a table, between the two knots
on either side of the sighting's shift. The draws must be a whole number of lanes, and no index is checked.
"""

from typing import Any, NamedTuple

import numba
import numpy as np

from rmab_agents.lanes import LANES, compiled, fill, load, store, total
from rmab_gym.checks import Array

# Weights below this would be subnormal after one more sighting, where arithmetic is slow.
_LEAST = 1e-100
# Keeps one very surprising sighting from throwing a level far.
_RARE = 1e-4


class Levels(NamedTuple):
    """Gaussian AR(1) numbers that add to the shift. Each sighting has one of each kind."""

    slots: Array  # `[arms, kinds]`: the number of the arm's level of each kind, or −1 for none
    values: Array  # `[sightings, kinds]`: what that level is multiplied by
    variances: Array  # `[kinds]`, in the long run
    rates: Array  # `[kinds]`: a level decays by exp(−rate) in each period
    limit: float  # on the size of their sum


@compiled
def forward(
    table: Array,
    keys: Array,
    arm: Array,
    state: Array,
    period: Array,
    keep: Array,
    position: Array,
    spacing: float,
    priors: Array,
    weights: Array,
    levels: Levels,
) -> tuple[Array, Array, Array, Array, Array]:
    """Forecast each sighting from the periods before its own, then learn from it. `weights` is changed in place.

    Args:
        table: `[keys, states, knots, draws]`.
        position: each sighting's shift before the levels, counted in knots that are `spacing` apart.
        priors, weights: `[arms or 1, draws]` for an arm drawn anew, and `[arms, draws]`.

    Returns:
        Each sighting's law `[sightings, states]`, the sum of its levels before and after its own period was seen,
        and its Fisher information about the shift; and each level's mean, variance and period of last change,
        `[3, levels]`.
    """
    _, n_states, n_knots, n_draws = table.shape
    n_kinds = len(levels.variances)
    laws, level, revised = np.empty((len(arm), n_states)), np.zeros(len(arm)), np.zeros(len(arm))
    score, information = np.zeros(len(arm)), np.zeros(len(arm))
    tracked = np.zeros((3, levels.slots.max() + 1 if n_kinds else 0))
    mean, variance, changed = tracked[0], tracked[1], tracked[2]
    changed[:] = -1e18
    order, first = np.argsort(period, kind="mergesort"), 0
    while first < len(order):
        now, last = period[order[first]], first
        while last < len(order) and period[order[last]] == now:
            last += 1
        for n in order[first:last]:
            for kind in range(n_kinds):
                slot = levels.slots[arm[n], kind]
                if slot >= 0:
                    if changed[slot] != now:
                        kept = np.exp(-min(levels.rates[kind] * (now - changed[slot]), 50.0))
                        mean[slot] *= kept
                        variance[slot] = kept**2 * variance[slot] + (1 - kept**2) * levels.variances[kind]
                        changed[slot] = now
                    level[n] += levels.values[n, kind] * mean[slot]
            at = position[n] + min(max(level[n], -levels.limit), levels.limit) / spacing
            below, above, share = _between(at, n_knots)

            own, key, prior, upper = arm[n], keys[n], arm[n] % len(priors), fill(share)
            stays, renews = fill(keep[n]), fill(1 - keep[n])
            for d in range(0, n_draws, LANES):
                store(weights, (own, d), stays * load(weights, (own, d)) + renews * load(priors, (prior, d)))
            for found in range(n_states):
                low = high = fill(0.0)
                for d in range(0, n_draws, LANES):
                    low = low + load(weights, (own, d)) * load(table, (key, found, below, d))
                    high = high + load(weights, (own, d)) * load(table, (key, found, above, d))
                rise = total(high - low)
                laws[n, found] = total(low) + share * rise
                slope = rise / spacing / (laws[n, found] + _RARE)
                information[n] += slope * rise / spacing
                if found == state[n]:
                    score[n] = slope
            scale = fill(1 / laws[n, state[n]])
            for d in range(0, n_draws, LANES):
                low, high = load(table, (key, state[n], below, d)), load(table, (key, state[n], above, d))
                store(weights, (own, d), load(weights, (own, d)) * (low + upper * (high - low)) * scale + fill(_LEAST))

        # Only now do the levels hear of this period: a Kalman step for each sighting, linearised at its forecast.
        for n in order[first:last]:
            moved, doubt = -level[n], 0.0
            for kind in range(n_kinds):
                slot = levels.slots[arm[n], kind]
                if slot >= 0:
                    moved += levels.values[n, kind] * mean[slot]
                    doubt += levels.values[n, kind] ** 2 * variance[slot]
            for kind in range(n_kinds):
                slot = levels.slots[arm[n], kind]
                if slot >= 0:
                    gain = levels.values[n, kind] * variance[slot] / (1 + information[n] * doubt)
                    mean[slot] += gain * (score[n] - information[n] * moved)
                    variance[slot] *= 1 - gain * levels.values[n, kind] * information[n]
        for n in order[first:last]:
            for kind in range(n_kinds):
                slot = levels.slots[arm[n], kind]
                if slot >= 0:
                    revised[n] += levels.values[n, kind] * mean[slot]
        first = last
    limit = levels.limit
    return laws, level.clip(-limit, limit), revised.clip(-limit, limit), information, tracked


class Slopes(NamedTuple):
    """The log-likelihood and its gradient in each input of `backward`."""

    value: float
    table: Array  # in its logarithm, which makes it the expected number of sightings in each entry
    position: Array
    keep: Array
    priors: Array


@compiled
def backward(table: Array, keys: Array, firsts: Array, keep: Array, position: Array, priors: Array) -> Slopes:
    """The forward-backward algorithm, at shifts that are given.

    Args:
        table: `[keys, knots, draws]`, the law of the state that was found.
        firsts: `[arms + 1]`, where each arm's sightings begin.
        priors: `[arms or 1, 2, draws]`, at the start and for an arm drawn anew.
    """
    _, n_knots, n_draws = table.shape
    by_table, by_priors = np.zeros_like(table), np.zeros_like(priors)
    by_position, by_keep = np.zeros(len(keys)), np.zeros(len(keys))
    longest, least, value = np.diff(firsts).max(), fill(_LEAST), 0.0
    held, scales = np.empty((longest + 1, n_draws)), np.empty(longest + 1)
    ahead = np.empty(n_draws)  # the chance of the later sightings
    for arm in range(len(firsts) - 1):
        first, last, own = firsts[arm], firsts[arm + 1], arm % len(priors)
        _follow(table, keys[first:last], keep[first:last], position[first:last], priors[own], held, scales)
        ahead[:] = 1
        stays_after, renewed_after = fill(1.0), fill(0.0)  # from the gap after this sighting
        for n in range(last - 1, first - 1, -1):
            below, above, share = _between(position[n], n_knots)
            step, key, upper, stays, renews = n - first, keys[n], fill(share), fill(keep[n]), fill(1 - keep[n])
            source, drawn = min(step, 1), renews if step else fill(1.0)
            scale_before, scale = fill(scales[step]), fill(scales[step + 1])
            rise = renewed = continued = fill(0.0)
            for d in range(0, n_draws, LANES):
                before, prior = load(held, (step, d)) * scale_before, load(priors, (own, 1, d))
                future = (stays_after * load(ahead, (d,)) + renewed_after + least) * scale
                pull, law = (stays * before + renews * prior) * future, load(table, (key, below, d))
                if n_knots > 1:
                    high = load(table, (key, above, d))
                    store(by_table, (key, above, d), load(by_table, (key, above, d)) + upper * pull * high)
                    store(by_table, (key, below, d), load(by_table, (key, below, d)) + (pull - upper * pull) * law)
                    rise, law = rise + pull * (high - law), law + upper * (high - law)
                else:
                    store(by_table, (key, 0, d), load(by_table, (key, 0, d)) + pull * law)
                future = future * law
                store(ahead, (d,), future)
                store(by_priors, (own, source, d), load(by_priors, (own, source, d)) + drawn * future)
                renewed, continued = renewed + prior * future, continued + before * future
            stays_after, renewed_after = stays, renews * fill(total(renewed))
            by_position[n], by_keep[n] = total(rise), total(continued - renewed)
            value -= np.log(scales[step + 1])
    return Slopes(value, by_table, by_position, by_keep, by_priors)


@compiled
def relevance(table: Array, keys: Array, firsts: Array, keep: Array, position: Array, priors: Array) -> Array:
    """For each sighting, the chance that its arm has not been drawn anew since. The arguments are `backward`'s."""
    _, n_knots, n_draws = table.shape
    chances, longest = np.ones(len(keys)), np.diff(firsts).max()
    held, scales = np.empty((longest + 1, n_draws)), np.empty(longest + 1)
    ahead = np.empty(n_draws)  # the chance of the later sightings, and of no change
    for arm in range(len(firsts) - 1):
        first, last, own = firsts[arm], firsts[arm + 1], arm % len(priors)
        _follow(table, keys[first:last], keep[first:last], position[first:last], priors[own], held, scales)
        ahead[:] = 1
        for n in range(last - 1, first, -1):
            below, above, share = _between(position[n], n_knots)
            step, key, upper = n - first, keys[n], fill(share)
            scale, unchanged = fill(keep[n] * scales[step + 1]), fill(0.0)
            for d in range(0, n_draws, LANES):
                steady = load(ahead, (d,)) * _law(table, key, below, above, upper, d) * scale + fill(_LEAST)
                store(ahead, (d,), steady)
                unchanged = unchanged + load(held, (step, d)) * steady
            chances[n - 1] = total(unchanged) * scales[step]
    return chances


@numba.njit(inline="always")
def _follow(table: Array, keys: Array, keep: Array, position: Array, priors: Array, held: Array, scales: Array) -> None:
    """Fill `held` with an arm's weights at the start and after each sighting. `scales` normalises them."""
    _, n_knots, n_draws = table.shape
    held[0], scales[0] = priors[0], 1
    for step in range(len(keys)):
        below, above, share = _between(position[step], n_knots)
        key, upper, law = keys[step], fill(share), fill(0.0)
        stays, renews = fill(keep[step] * scales[step]), fill(1 - keep[step])
        for d in range(0, n_draws, LANES):
            weight = stays * load(held, (step, d)) + renews * load(priors, (1, d)) + fill(_LEAST)
            weight = weight * _law(table, key, below, above, upper, d)
            store(held, (step + 1, d), weight)
            law = law + weight
        scales[step + 1] = 1 / total(law)


@numba.njit(inline="always")
def _law(table: Array, key: int, below: int, above: int, upper: Any, d: int) -> Any:
    low = load(table, (key, below, d))
    return low + upper * (load(table, (key, above, d)) - low) if table.shape[1] > 1 else low


@numba.njit(inline="always")
def _between(position: float, n_knots: int) -> tuple[int, int, float]:
    below = max(0, min(int(position), n_knots - 2))
    return below, min(below + 1, n_knots - 1), min(max(position - below, 0.0), 1.0)
