"""Whittle indices and the indexability test, for any arms whose policies can be evaluated."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rmab_agents.jit import compiled
from rmab_gym import checks
from rmab_gym.checks import Array

# Stands in for the average reward where an arm may have several closed classes, and so no single average. Rounding
# error grows as the inverse square of its distance from 1, so it can come no nearer.
_NEAR_ONE = 1 - 2e-6
_MOST_IMPROVEMENTS = 200


class NotIndexableError(ValueError):
    """Some arm has no Whittle index. `arms` lists them, as flat positions in the batch."""

    def __init__(self, arms: list[int]) -> None:
        super().__init__(arms)
        self.arms = arms

    def __str__(self) -> str:
        return (
            f"{len(self.arms)} arm(s) are not indexable (the first is arm {self.arms[0]}): as contact gets"
            " dearer, some state returns from passive to active, so no Whittle index exists."
            " WhittleAgent ranks such arms by a Lagrangian index instead"
        )


class Evaluation(NamedTuple):
    """A policy's worth. Work counts contacts, so at a price λ a contact's advantage is reward − λ · work."""

    marginal_reward: Array  # `[arms, nodes]`: a contact now and the policy after, less the same without
    marginal_work: Array
    reward_rate: Array  # `[arms]`: per step, from the start of an episode
    work_rate: Array


class Arms(ABC):
    """A batch of two-action decision processes with `shape = (arms, nodes)`."""

    #: How far, as a share of the reward's range, a passive node may prefer contact before it counts.
    tolerance: float | Array = 1e-6

    def __init__(self, shape: tuple[int, int], scale: Array) -> None:
        self.shape = shape
        self._scale = np.where(scale > 0, scale, 1.0)
        self._policy = np.ones(shape, bool, order="F")  # with the arms contiguous, as evaluations have them

    @abstractmethod
    def evaluate(self, policy: Array) -> Evaluation:
        """The worth of contacting at the nodes where `policy` is true."""

    def indices(self) -> tuple[Array, Array]:
        """Whittle indices `[arms, nodes]`, and which arms are indexable.

        The price of a contact rises from −∞, and nodes turn passive one at a time as their advantage reaches
        zero. The arm is indexable if no passive node ever wants contact again.
        """
        policy, indices = np.ones_like(self._policy), np.empty(self.shape)
        price, regret = np.full(self.shape[0], -np.inf), np.zeros(self.shape[0])
        for _ in range(self.shape[1]):
            reward, work, _, _ = self.evaluate(policy)
            _retire_one_node(
                np.ascontiguousarray(reward.T), np.ascontiguousarray(work.T), policy.T, price, regret, indices
            )
        return indices, regret <= self.tolerance * self._scale

    def solve(self, price: float) -> Evaluation:
        """The best policy when a contact costs `price`, by policy iteration from the last one found."""
        for _ in range(_MOST_IMPROVEMENTS):
            evaluation = self.evaluate(self._policy)
            advantage = evaluation.marginal_reward - price * evaluation.marginal_work
            # The rewards' range is no measure where a huge penalty is never paid.
            size = np.abs(evaluation.marginal_reward) + np.abs(evaluation.reward_rate[:, None]) + abs(price)
            least = 1e-8 * size.clip(1e-6 * self._scale[:, None], self._scale[:, None])
            better = np.where(self._policy, -advantage, advantage) > least
            if not better.any():
                break
            self._policy ^= better
        return evaluation

    def demand(self, price: float) -> tuple[float, float]:
        """Reward and contacts per step, summed over arms that each pay `price` for a contact."""
        best = self.solve(price)
        return float(best.reward_rate.sum()), float(best.work_rate.sum())

    def lagrangian_indices(self, price: float) -> Array:
        """`price` plus a contact's advantage at that price: above it just where contact is worth it."""
        best = self.solve(price)
        return price + best.marginal_reward - price * best.marginal_work


@compiled
def _retire_one_node(reward: Array, work: Array, policy: Array, price: Array, regret: Array, indices: Array) -> None:
    """Raise each arm's price until one more node turns passive. The first three arrays are `[nodes, arms]`."""
    n_nodes, n_arms = policy.shape
    first, crossing = np.full(n_arms, -1), np.full(n_arms, np.inf)
    for node in range(n_nodes):
        for arm in range(n_arms):
            if policy[node, arm]:
                if work[node, arm] > 1e-13 and reward[node, arm] < crossing[arm] * work[node, arm]:
                    first[arm], crossing[arm] = node, reward[node, arm] / work[node, arm]
                elif first[arm] < 0:
                    first[arm] = node  # if rounding leaves no crossing, any node goes, at the same price
    for arm in range(n_arms):
        if price[arm] < crossing[arm] < np.inf:
            price[arm] = crossing[arm]
    for node in range(n_nodes):
        for arm in range(n_arms):
            advantage = reward[node, arm] - price[arm] * work[node, arm]
            if not policy[node, arm] and advantage > regret[arm]:
                regret[arm] = max(regret[arm], advantage / max(abs(work[node, arm]), 1.0))
    for arm in range(n_arms):
        indices[arm, first[arm]], policy[first[arm], arm] = price[arm], False


class ObservedArms(Arms):
    """Arms whose state is always seen: `transitions` `[arms, 2, S, S]` and `rewards` `[arms, 2, S]`."""

    def __init__(self, transitions: Array, rewards: Array, start: Array, discount: float = 1.0) -> None:
        super().__init__(start.shape, np.ptp(rewards, axis=(1, 2)))
        # A state that every state can move to, under either action, rules out a second closed class.
        one_class = transitions.min(axis=(1, 2)).max(axis=1) > 1e-12
        self.discount = np.where(one_class | (discount < 1), discount, _NEAR_ONE)[:, None]
        self.tolerance = np.where(one_class | (discount < 1), 1e-6, 1e-3)
        self._start, self._given, self._stood_in = start, (transitions, rewards, start), self.discount[:, 0] < discount
        # A value is written rate / (1 − discount) + bias, with no bias in state 0. The rate takes that
        # bias's place among the unknowns, which keeps the equations well conditioned as the discount nears 1.
        self._equations = np.eye(self.shape[1]) - self.discount[..., None, None] * transitions
        self._equations[..., 0] = 1
        self._effect = self._equations[:, 0] - self._equations[:, 1]
        # No index depends on the rewards' offset, but rounding error would.
        self._baseline = np.quantile(rewards, 0.5, axis=(1, 2), method="lower")
        rewards = rewards - self._baseline[:, None, None]
        self._payoffs = np.stack([rewards, np.broadcast_to([[0.0], [1.0]], rewards.shape)], axis=-1)

    def evaluate(self, policy: Array) -> Evaluation:
        chosen = np.arange(self.shape[0])[:, None], policy.view(np.int8), np.arange(self.shape[1])
        unknowns = np.linalg.solve(self._equations[chosen], self._payoffs[chosen])
        marginals = self._payoffs[:, 1] - self._payoffs[:, 0] + self._effect @ unknowns
        rates = unknowns[:, 0] + (1 - self.discount) * (self._start[:, None, 1:] @ unknowns[:, 1:])[:, 0]
        return Evaluation(marginals[..., 0], marginals[..., 1], rates[:, 0] + self._baseline, rates[:, 1])

    def in_the_limit(self, indices: Array) -> Array:
        """`indices` under the average reward, for the arms where a discount stood in for it.

        A second discount, twice as far from 1, gives the limit by Richardson's extrapolation. An index that is large,
        and halves there, has no finite limit.
        """
        if not self._stood_in.any():
            return indices
        transitions, rewards, start = (array[self._stood_in] for array in self._given)
        near, far = indices[self._stood_in], ObservedArms(transitions, rewards, start, 2 * _NEAR_ONE - 1).indices()[0]
        is_infinite = (np.abs(near) > 1.5 * np.abs(far)) & (np.abs(near) > self._scale[self._stood_in, None])
        limits = indices.copy()
        limits[self._stood_in] = np.where(is_infinite, np.copysign(np.inf, near), 2 * near - far)
        return limits


def whittle_indices(transitions: ArrayLike, rewards: ArrayLike, discount: float = 1.0) -> Array:
    """The Whittle index of each state: the price of a contact at which both actions are equally good.

    Args:
        transitions: `[..., 2, states, states]`, action 0 passive.
        rewards: `[..., 2, states]`. Leading axes broadcast against those of `transitions`.
        discount: in (0, 1], where 1 means the average reward.

    Returns:
        `[..., states]`. Under the average reward, a state where the action decides the arm's fate for ever
        has an infinite index.

    Raises:
        NotIndexableError: if some arm has no index.
    """
    matrices, payoffs = (checks.finite_array("transitions", transitions), checks.finite_array("rewards", rewards))
    n_states = matrices.shape[-1] if matrices.ndim else 0
    if not n_states or matrices.shape[-3:] != (2, n_states, n_states) or payoffs.shape[-2:] != (2, n_states):
        raise ValueError(
            f"transitions has shape {list(matrices.shape)} and rewards {list(payoffs.shape)};"
            " expected [..., 2, states, states] and [..., 2, states]"
        )
    checks.discount(discount)
    batch = np.broadcast_shapes(matrices.shape[:-3], payoffs.shape[:-2])
    matrices = np.broadcast_to(matrices, (*batch, 2, n_states, n_states)).reshape(-1, 2, n_states, n_states)
    payoffs = np.broadcast_to(payoffs, (*batch, 2, n_states)).reshape(-1, 2, n_states)
    names = ("passive transitions", "active transitions")
    matrices = np.stack([checks.distributions(name, matrices[:, a]) for a, name in enumerate(names)], axis=1)

    arms = ObservedArms(matrices, payoffs, matrices[:, 1, 0], discount)
    indices, indexable = arms.indices()
    if not indexable.all():
        raise NotIndexableError(np.flatnonzero(~indexable).tolist())
    return arms.in_the_limit(indices).reshape(*batch, n_states)
