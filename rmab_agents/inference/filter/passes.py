"""The compiled passes along sightings, in which each arm holds weights over the shared particles.

Before a sighting, weights ← keep · weights + (1 − keep) · prior, since the arm may have been drawn anew. The
sighting then multiplies them by its law under each particle. Laws are read from a table, between the two knots
on either side of the sighting's shift. The particles must be a whole number of lanes, and no index is checked.
"""

from typing import Any, NamedTuple

import numba
import numpy as np

from rmab_agents.jit import compiled
from rmab_agents.lanes import LANES, aligned, fill, load, prefetch, store, total
from rmab_gym.checks import Array

# Weights below this would be subnormal after one more sighting, where arithmetic is slow.
_LEAST = 1e-100
# Keeps one very surprising sighting from throwing a random effect far.
_RARE = 1e-4


class RandomEffects(NamedTuple):
    """Gaussian AR(1) numbers that add to the shift. Each sighting has one of each kind."""

    slots: Array  # `[arms, kinds]`: the number of the arm's effect of each kind, or −1 for none
    values: Array  # `[sightings, kinds]`: what that effect is multiplied by
    variances: Array  # `[kinds]`, in the long run
    rates: Array  # `[kinds]`: a random effect decays by exp(−rate) in each period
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
    effects: RandomEffects,
    weights: Array,
    tracked: Array,
) -> tuple[Array, Array, Array]:
    """Forecast each sighting from the periods before its own, then learn from it.

    Args:
        table: `[keys, states, knots, particles]`.
        position: each sighting's shift before the random effects, counted in knots that are `spacing` apart.
        priors: `[arms or 1, particles]`, for an arm drawn anew.
        weights, tracked: the weights and the random effects of `Beliefs`, which are changed in place.

    Returns:
        Each sighting's law `[sightings, states]`, the sum of its random effects, and its Fisher information about
        the shift.
    """
    _, n_states, n_knots, n_particles = table.shape
    n_kinds = len(effects.variances)
    laws, effect = np.empty((len(arm), n_states)), np.zeros(len(arm))
    score, information = np.zeros(len(arm)), np.zeros(len(arm))
    mean, variance, changed = tracked[0], tracked[1], tracked[2]
    order, first = np.argsort(period, kind="mergesort"), 0
    while first < len(order):
        now, last = period[order[first]], first
        while last < len(order) and period[order[last]] == now:
            last += 1
        for n in order[first:last]:
            for kind in range(n_kinds):
                slot = effects.slots[arm[n], kind]
                if slot >= 0:
                    if changed[slot] != now:
                        kept = np.exp(-min(effects.rates[kind] * (now - changed[slot]), 50.0))
                        mean[slot] *= kept
                        variance[slot] = kept**2 * variance[slot] + (1 - kept**2) * effects.variances[kind]
                        changed[slot] = now
                    effect[n] += effects.values[n, kind] * mean[slot]
            at = position[n] + min(max(effect[n], -effects.limit), effects.limit) / spacing
            below, above, share = _between(at, n_knots)

            own, key, prior, upper = arm[n], keys[n], arm[n] % len(priors), fill(share)
            stays, renews = fill(keep[n]), fill(1 - keep[n])
            for d in range(0, n_particles, LANES):
                store(weights, (own, d), stays * load(weights, (own, d)) + renews * load(priors, (prior, d)))
            for found in range(n_states):
                low = high = fill(0.0)
                for d in range(0, n_particles, LANES):
                    low = low + load(weights, (own, d)) * load(table, (key, found, below, d))
                    high = high + load(weights, (own, d)) * load(table, (key, found, above, d))
                rise = total(high - low)
                laws[n, found] = total(low) + share * rise
                slope = rise / spacing / (laws[n, found] + _RARE)
                information[n] += slope * rise / spacing
                if found == state[n]:
                    score[n] = slope
            scale = fill(1 / laws[n, state[n]])
            for d in range(0, n_particles, LANES):
                low, high = load(table, (key, state[n], below, d)), load(table, (key, state[n], above, d))
                store(weights, (own, d), load(weights, (own, d)) * (low + upper * (high - low)) * scale + fill(_LEAST))

        # Only now do the effects hear of this period: a Kalman step for each sighting, linearised at its forecast.
        for n in order[first:last]:
            moved, total_variance = -effect[n], 0.0
            for kind in range(n_kinds):
                slot = effects.slots[arm[n], kind]
                if slot >= 0:
                    moved += effects.values[n, kind] * mean[slot]
                    total_variance += effects.values[n, kind] ** 2 * variance[slot]
            for kind in range(n_kinds):
                slot = effects.slots[arm[n], kind]
                if slot >= 0:
                    gain = effects.values[n, kind] * variance[slot] / (1 + information[n] * total_variance)
                    mean[slot] += gain * (score[n] - information[n] * moved)
                    variance[slot] *= 1 - gain * effects.values[n, kind] * information[n]
        first = last
    return laws, effect.clip(-effects.limit, effects.limit), information


class Slopes(NamedTuple):
    """The log-likelihood and its gradient in each input of `backward`."""

    value: float
    table: Array  # in its logarithm, which makes it the expected number of sightings in each entry
    position: Array
    keep: Array
    priors: Array


def backward(table: Array, keys: Array, firsts: Array, keep: Array, position: Array, priors: Array) -> Slopes:
    """The forward-backward algorithm, at shifts that are given.

    Args:
        table: `[keys, knots, particles]`, the law of the state that was found.
        firsts: `[arms + 1]`, where each arm's sightings begin.
        priors: `[arms or 1, 2, particles]`, at the start and for an arm drawn anew.
    """
    by_table = aligned(table.shape)  # NumPy asks for large pages, which makes a large table several times as fast
    by_table[:] = 0
    return _backward(table, keys, firsts, keep, position, priors, by_table)


@compiled
def _backward(
    table: Array, keys: Array, firsts: Array, keep: Array, position: Array, priors: Array, by_table: Array
) -> Slopes:
    _, n_knots, n_particles = table.shape
    by_priors = np.zeros_like(priors)
    by_position, by_keep = np.zeros(len(keys)), np.zeros(len(keys))
    longest, least, value = np.diff(firsts).max(), fill(_LEAST), 0.0
    held, scales = np.empty((longest + 1, n_particles)), np.empty(longest + 1)
    ahead = np.empty(n_particles)  # the chance of the later sightings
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
            soon = max(n - 1, 0)
            soon_key, (soon_below, soon_above, _) = keys[soon], _between(position[soon], n_knots)
            for d in range(0, n_particles, LANES):
                prefetch(by_table, (soon_key, soon_below, d))
                prefetch(by_table, (soon_key, soon_above, d))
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


@numba.njit(inline="always")
def _follow(table: Array, keys: Array, keep: Array, position: Array, priors: Array, held: Array, scales: Array) -> None:
    """Fill `held` with an arm's weights at the start and after each sighting. `scales` normalises them."""
    _, n_knots, n_particles = table.shape
    held[0], scales[0] = priors[0], 1
    for step in range(len(keys)):
        below, above, share = _between(position[step], n_knots)
        key, upper, law = keys[step], fill(share), fill(0.0)
        stays, renews = fill(keep[step] * scales[step]), fill(1 - keep[step])
        soon = min(step + 1, len(keys) - 1)
        soon_key, (soon_below, soon_above, _) = keys[soon], _between(position[soon], n_knots)
        for d in range(0, n_particles, LANES):
            prefetch(table, (soon_key, soon_below, d))
            prefetch(table, (soon_key, soon_above, d))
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
