"""Partly observed arms, as decision processes over (origin, age).

The origin is the last seen state, or a single one after a restart. Left alone, an arm walks down its origin's
chain of ages, and a sighting sends it to the head of a chain. So a policy is evaluated by two passes along
each chain and one small linear system for the heads, in time linear in the number of ages.
"""

import numpy as np

from rmab_agents.jit import compiled
from rmab_agents.lanes import LANES, fill, load, padded, store
from rmab_agents.planning.beliefs import Forecast
from rmab_agents.planning.whittle import Arms, Evaluation
from rmab_gym.checks import Array

# The oldest age absorbs, so the average reward is taken as the limit of a discount.
_NEAR_ONE = 1 - 1e-6


class HiddenArms(Arms):
    """Arms seen only when reached. A node lasts until the next age on the grid, and the last for ever."""

    # Holding a belief fixed between grid ages is itself an error of about this size.
    tolerance = 1e-3

    def __init__(self, forecast: Forecast, ages: Array, contact_prob: Array, discount: float = 1.0) -> None:
        self._discount = discount = min(discount, _NEAR_ONE)
        n_arms, n_origins, n_ages = forecast.idle.shape
        idle, paid, reach = forecast.idle, forecast.paid, contact_prob[:, None, None]
        super().__init__((n_arms, n_origins * n_ages), np.ptp(np.stack([idle, paid]), axis=(0, 2, 3)))
        lasts = np.append(np.diff(ages), np.inf)
        # Measured from the long-run passive reward, values stay small however near 1 the discount is.
        # A huge penalty for a long wait is no such measure, since no good policy pays it.
        self._baseline = np.maximum(forecast.idle_mean[:, 0, -1], np.minimum(idle, paid)[..., 0].min(axis=1))
        baseline = self._baseline[:, None, None]

        missed = discount * (1 - reach)
        tries = (1 - missed**lasts) / (1 - missed)
        parts = (
            (forecast.idle_mean - baseline) * (1 - discount**lasts) / (1 - discount),
            discount**lasts,
            tries * (reach * paid + (1 - reach) * idle - baseline),
            missed**lasts,
            tries,
        )
        self._nodes = _in_blocks(np.stack(np.broadcast_arrays(*parts), axis=-1))
        self._jumps = _in_blocks((tries * reach * discount)[..., None] * forecast.seen)

    def evaluate(self, policy: Array) -> Evaluation:
        n_arms, (n_origins, n_ages) = self.shape[0], self._nodes.shape[1:3]
        active = padded(policy.T).reshape(n_origins, n_ages, -1)
        system = _head_equations(self._nodes, self._jumps, active).transpose(2, 0, 1)
        heads = np.linalg.solve(system[..., :n_origins], system[..., n_origins:])
        marginals = _marginals(self._nodes, self._jumps, active, padded(heads.T))
        reward, work = marginals.reshape(2, self.shape[1], -1)[..., :n_arms].mT
        rates = (1 - self._discount) * heads[:n_arms, 0]
        return Evaluation(reward, work, rates[:, 0] + self._baseline, rates[:, 1])


def _in_blocks(array: Array) -> Array:
    """`[arms, ...]` as `[blocks, ..., LANES]`."""
    wide = padded(np.moveaxis(array, 0, -1))
    return np.ascontiguousarray(np.moveaxis(wide.reshape(*array.shape[1:], -1, LANES), -2, 0))


# A node's entries: reward and discounted chance of walking on, passive then active, and the work.
_IDLE, _IDLE_ON, _PAID, _PAID_ON, _WORK = range(5)


@compiled
def _head_equations(nodes: Array, jumps: Array, active: Array) -> Array:
    """`[origins, origins + 2, arms]`: the linear system for each head's value, then its reward and its work."""
    n_origins, n_ages, n_arms = active.shape
    system, zero = np.zeros((n_origins, n_origins + 2, n_arms)), fill(0.0)
    for block in range(len(nodes)):
        arm = block * LANES
        for origin in range(n_origins):
            weight, reward, work = fill(1.0), zero, zero
            store(system, (origin, origin, arm), weight)
            for age in range(n_ages):
                acting = weight * load(active, (origin, age, arm))
                waiting, leaving = weight - acting, zero - acting
                reward = acting * load(nodes, (block, origin, age, _PAID, 0)) + reward
                reward = waiting * load(nodes, (block, origin, age, _IDLE, 0)) + reward
                work = acting * load(nodes, (block, origin, age, _WORK, 0)) + work
                for head in range(n_origins):
                    at = (origin, head, arm)
                    store(system, at, leaving * load(jumps, (block, origin, age, head, 0)) + load(system, at))
                # The tiny addend keeps the weight out of the subnormal range, where arithmetic is slow.
                weight = acting * load(nodes, (block, origin, age, _PAID_ON, 0)) + fill(1e-200)
                weight = waiting * load(nodes, (block, origin, age, _IDLE_ON, 0)) + weight
            store(system, (origin, n_origins, arm), reward)
            store(system, (origin, n_origins + 1, arm), work)
    return system


@compiled
def _marginals(nodes: Array, jumps: Array, active: Array, heads: Array) -> Array:
    """`[2, origins, ages, arms]`: each node's marginal reward and work, from the oldest age back."""
    n_origins, n_ages, n_arms = active.shape
    marginals, zero = np.empty((2, n_origins, n_ages, n_arms)), fill(0.0)
    for block in range(len(nodes)):
        arm = block * LANES
        for origin in range(n_origins):
            reward = work = zero
            for age in range(n_ages - 1, -1, -1):
                walks_on = load(nodes, (block, origin, age, _PAID_ON, 0))
                gained = walks_on * reward + load(nodes, (block, origin, age, _PAID, 0))
                worked = walks_on * work + load(nodes, (block, origin, age, _WORK, 0))
                for head in range(n_origins):
                    jump = load(jumps, (block, origin, age, head, 0))
                    gained = jump * load(heads, (0, head, arm)) + gained
                    worked = jump * load(heads, (1, head, arm)) + worked
                walks_on = load(nodes, (block, origin, age, _IDLE_ON, 0))
                reward = walks_on * reward + load(nodes, (block, origin, age, _IDLE, 0))
                work = walks_on * work + zero
                gained, worked = gained - reward, worked - work
                store(marginals, (0, origin, age, arm), gained)
                store(marginals, (1, origin, age, arm), worked)
                acts = load(active, (origin, age, arm))
                reward, work = acts * gained + reward, acts * worked + work
    return marginals
