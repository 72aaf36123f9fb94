"""Arms with any number of actions, each charged a price for its cost (Hawkins, 2003; Killian et al., 2021).

An arm's node is its origin and its age. Left alone or missed, a hidden arm walks on to the next age, and the oldest age
absorbs. A sighting makes it jump to age 0 of the origin that the action and the state name. An arm that is always seen
has one age, and always jumps.
"""

from dataclasses import dataclass

import numpy as np
import scipy.optimize
import scipy.sparse

from rmab_agents.planning.beliefs import Dynamics, mixing_age
from rmab_agents.planning.relaxation import relax
from rmab_gym.checks import Array

_NEAR_ONE = 1 - 1e-6  # stands in for the average reward
_MOST_IMPROVEMENTS = 100
#: Limits on the entries of `jumps`, and on the unknowns of a linear programme.
_MOST_JUMPS, _MOST_UNKNOWNS = 20_000_000, 100_000


@dataclass(eq=False)
class PricedArms:
    """`payoffs` is `[arms, origins, ages, actions, 2]`: the reward and the cost.

    Attributes:
        jumps: `[arms, origins, ages, actions, origins]`, the chances of each new origin.
        start: `[arms, origins]`, those of the first.
        count: `[arms]`, how many like arms each stands for.
    """

    payoffs: Array
    jumps: Array
    start: Array
    count: Array
    discount: float

    def __post_init__(self) -> None:
        self._walks = (1 - self.jumps.sum(axis=-1)).clip(0)
        self._policy = np.zeros(self.payoffs.shape[:3], int)
        self._gamma = min(self.discount, _NEAR_ONE)

    @classmethod
    def of(
        cls, dynamics: Dynamics, costs: Array, oldest: int, start: Array | None = None
    ) -> tuple["PricedArms", Array]:
        """Of the first particle, with like arms as one kind; and each arm's kind. `start` has known first states."""
        parts = (
            dynamics.passive[:, 0],
            dynamics.active[:, 0],
            dynamics.rewards,
            dynamics.unlabeled,
            dynamics.contact_prob,
            costs,
        )
        traits = np.hstack([part.reshape(len(costs), -1) for part in (*parts, *([] if start is None else [start]))])
        _, first, kind, count = np.unique(traits, axis=0, return_index=True, return_inverse=True, return_counts=True)
        dynamics, costs = dynamics.select(first), costs[first]
        passive, active, (n_arms, n_actions, n_states) = (
            dynamics.passive[:, 0],
            dynamics.active[:, 0],
            dynamics.rewards.shape,
        )
        known = None if start is None else np.eye(n_states)[start[first]]
        # What a contact meets, and the chance that it gets through, `[arms, actions, ...]`.
        reach = np.outer(dynamics.contact_prob, np.arange(n_actions) > 0)[..., None, None]
        met = reach * dynamics.unlabeled_kernel()[:, :1]
        paid = (met @ dynamics.rewards[..., None] + (1 - reach) * dynamics.rewards[:, :1, :, None])[..., 0]
        if dynamics.fully_observed:
            rows = np.broadcast_to(
                active.reshape(n_arms, n_actions - 1, -1, n_states), (n_arms, n_actions - 1, n_states, n_states)
            )
            leads = met @ np.concatenate([passive[:, None], rows], axis=1) + (1 - reach) * passive[:, None]
            beliefs, first_origin = (
                np.tile(np.eye(n_states)[:, None], (n_arms, 1, 1, 1)),
                active[:, 0] if known is None else known,
            )
        else:
            heads = active if known is None else np.concatenate([active, known[:, None]], axis=1)
            n_origins, n_each = heads.shape[1], active.shape[1] // (n_actions - 1)
            named = np.arange(-1, n_actions - 1).clip(0)[:, None] * n_each + np.arange(n_states) % n_each
            leads, first_origin = (
                met @ np.eye(n_origins)[named],
                np.eye(n_origins)[[0 if known is None else -1] * n_arms],
            )
            most = max(8, _MOST_JUMPS // (n_arms * n_origins**2 * n_actions))
            by_age = [heads]
            for _ in range(min(mixing_age(dynamics, oldest), oldest, most)):
                by_age.append(by_age[-1] @ passive)
            beliefs = np.stack(by_age, axis=2)
        rewards = np.einsum("nols,nas->nola", beliefs, paid)
        payoffs = np.stack(np.broadcast_arrays(rewards, costs[:, None, None]), axis=-1)
        return cls(payoffs, np.einsum("nols,nash->nolah", beliefs, leads), first_origin, count, dynamics.discount), kind

    # For ever.

    def demand(self, price: float) -> tuple[float, float]:
        """The reward and the cost per step of the best policy at `price`: (1 − γ) times their discounted sums."""
        reward, cost = (1 - self._gamma) * self._from_the_start(self._solve(price)[0])
        return float(reward), float(cost)

    def gains(self, price: float) -> Array:
        """`[arms, origins, ages, actions]`: what each adds to the passive action, if only later ones are charged."""
        return self._gains(self._solve(price)[1] @ [1, -price], price)

    def myopic_gains(self) -> Array:
        """The same for this step and one passive step."""
        return self._gains(self._backed_up(self.payoffs[..., 0, :], 1.0)[..., 0], 0.0)

    def _solve(self, price: float) -> tuple[Array, Array]:
        """By policy iteration: the sums of the payoffs from each node, and from each node and action."""
        for _ in range(_MOST_IMPROVEMENTS):
            values = self._evaluate()
            by_action = self._backed_up(values, self._gamma)
            net, now = by_action @ [1, -price], values @ [1, -price]
            is_better = net.max(axis=-1) - now > 1e-13 * np.abs(now) + 1e-9 * np.abs(self.payoffs @ [1, -price]).min(
                axis=-1
            )
            if not is_better.any():
                break
            self._policy = np.where(is_better, net.argmax(axis=-1), self._policy)
        return values, by_action

    def _evaluate(self) -> Array:
        """Each node's value is linear in those at age 0, so one pass from the oldest age leaves a small system."""
        n_origins, gamma = self.start.shape[1], self._gamma
        chosen = (*np.indices(self._policy.shape, sparse=True), self._policy)
        rows, walks = (
            np.concatenate([gamma * self.jumps[chosen], self.payoffs[chosen]], axis=-1),
            gamma * self._walks[chosen][..., None],
        )
        rows[:, :, -1] /= 1 - walks[:, :, -1]
        for age in range(rows.shape[2] - 2, -1, -1):
            rows[:, :, age] += walks[:, :, age] * rows[:, :, age + 1]
        heads = np.linalg.solve(np.eye(n_origins) - rows[:, :, 0, :n_origins], rows[:, :, 0, n_origins:])
        return rows[..., :n_origins] @ heads[:, None] + rows[..., n_origins:]

    # For a number of steps.

    def prices(self, budget: float, n_steps: int) -> Array:
        """`[steps]`, at which the bound is least: one for each step, or if that programme is too large, one for all."""
        if self._walks.size * n_steps <= _MOST_UNKNOWNS:
            return self._step_prices(budget, n_steps)
        return self.one_price(budget, n_steps)

    def one_price(self, budget: float, n_steps: int) -> Array:
        return np.full(n_steps, relax([_Episode(self, n_steps)], budget * self._weights(n_steps).sum())[0])

    def bound(self, budget: float, prices: Array) -> float:
        """On the discounted total. Any `prices` give one."""
        values = np.zeros((*self._policy.shape, 1))
        for price in prices[::-1]:
            values = self._backed_up(values, self.discount, self.payoffs @ [[1], [-price]]).max(axis=3)
        return float(self._from_the_start(values)[0] + budget * prices @ self._weights(len(prices)))

    def gains_by_step(self, prices: Array) -> Array:
        """As `gains`, with a last axis of steps."""
        values, gains = np.zeros((*self._policy.shape, 1)), []
        for price in prices[::-1]:
            net = self._backed_up(values, self.discount, self.payoffs @ [[1], [-price]])
            values = net.max(axis=3)
            gains.append(self._gains(net[..., 0], price).astype(np.float32))
        return np.stack(gains[::-1], axis=-1)

    def totals(self, price: float, n_steps: int) -> Array:
        """The discounted reward and cost of the best policy at one price."""
        values = np.zeros((*self._policy.shape, 2))
        for _ in range(n_steps):
            by_action = self._backed_up(values, self.discount)
            values = np.take_along_axis(by_action, (by_action @ [1, -price]).argmax(axis=3)[..., None, None], axis=3)[
                ..., 0, :
            ]
        return self._from_the_start(values)

    def _step_prices(self, budget: float, n_steps: int) -> Array:
        """The duals of the budget, in the programme over the expected number of arms at each node and action."""
        nodes = np.arange(self._policy.size).reshape(self._policy.shape)
        unknown, n_nodes = np.arange(self._walks.size).reshape(self._walks.shape), self._policy.size
        older = np.concatenate([nodes[:, :, 1:], nodes[:, :, -1:]], axis=2)
        parts = (
            (self.jumps, nodes[:, None, None, None, :, 0], unknown[..., None]),
            (self._walks, older[..., None], unknown),
        )
        chances, to, source = (
            np.concatenate(column)
            for column in zip(*(map(np.ravel, np.broadcast_arrays(*part)) for part in parts), strict=True)
        )
        arriving = scipy.sparse.coo_array((chances, (to, source)), shape=(n_nodes, unknown.size))
        leaving = scipy.sparse.kron(scipy.sparse.eye_array(n_nodes), np.ones((1, unknown.shape[-1])))
        each_step, weights = scipy.sparse.eye_array(n_steps), self._weights(n_steps)
        flows = scipy.sparse.kron(each_step, leaving) - scipy.sparse.kron(
            scipy.sparse.eye_array(n_steps, k=-1), arriving
        )
        first = np.zeros(n_steps * n_nodes)
        first[nodes[:, :, 0]] = self.count[:, None] * self.start
        rewards, costs = self.payoffs.reshape(-1, 2).T
        unit = np.abs(rewards).mean() or 1.0  # the solver's tolerances are absolute
        spending = scipy.sparse.kron(each_step, costs[None])
        solution = scipy.optimize.linprog(
            -np.outer(weights, rewards / unit).ravel(), spending, np.full(n_steps, budget), flows, first
        )
        if not solution.success:
            return self.one_price(budget, n_steps)
        return (-unit * solution.ineqlin.marginals / np.maximum(weights, 1e-9)).clip(0)

    def _weights(self, n_steps: int) -> Array:
        return self.discount ** np.arange(n_steps)

    def _backed_up(self, values: Array, discount: float, payoffs: Array | None = None) -> Array:
        """From `[arms, origins, ages, k]` in the next step to `[arms, origins, ages, actions, k]` in this one."""
        older = np.concatenate([values[:, :, 1:], values[:, :, -1:]], axis=2)
        jumped = self.jumps.reshape(len(values), -1, values.shape[1]) @ values[:, :, 0]
        later = jumped.reshape(*self._walks.shape, -1) + self._walks[..., None] * older[..., None, :]
        return (self.payoffs if payoffs is None else payoffs) + discount * later

    def _gains(self, net: Array, price: float) -> Array:
        return net - net[..., :1] + price * self.payoffs[..., 1]

    def _from_the_start(self, values: Array) -> Array:
        return np.einsum("n,no,nok->k", self.count, self.start, values[:, :, 0])


@dataclass(frozen=True)
class _Episode:
    arms: PricedArms
    n_steps: int

    def demand(self, price: float) -> tuple[float, float]:
        reward, cost = self.arms.totals(price, self.n_steps)
        return float(reward), float(cost)
