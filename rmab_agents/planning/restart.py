"""Closed forms for arms that restart on contact and pay nothing otherwise."""

import numpy as np
from numpy.typing import ArrayLike

from rmab_agents.jit import compiled
from rmab_agents.planning.beliefs import Forecast
from rmab_agents.planning.hidden import HiddenArms
from rmab_gym import checks
from rmab_gym.checks import Array


class RestartArms:
    """Arms that are always reached, with `curves[arm, node]` the reward of a contact at `ages[node]`."""

    def __init__(self, curves: Array, ages: Array) -> None:
        self._curves = np.ascontiguousarray(curves.T)
        self._cycles = ages[:, None] + 1.0

    def indices(self) -> tuple[Array, Array]:
        """Whittle indices `[arms, nodes]`, and which arms are indexable: all of them."""
        n_arms = self._curves.shape[1]
        return _indices(self._curves, self._cycles[:, 0]).T, np.ones(n_arms, bool)

    def demand(self, price: float) -> tuple[float, float]:
        """Reward and contacts per step, summed over arms that each pay `price` for a contact."""
        best = ((self._curves - price) / self._cycles).argmax(axis=0)
        paid = self._curves[best, np.arange(len(best))]
        work = (paid > price) / self._cycles[best, 0]
        return float(paid @ work), float(work.sum())


@compiled
def _indices(curves: Array, cycles: Array) -> Array:
    """The formula of `restart_indices`, on `[nodes, arms]`."""
    n_nodes, n_arms = curves.shape
    indices = np.full_like(curves, -np.inf)
    for node in range(n_nodes):
        rate = np.zeros(n_arms)
        for later in range(node + 1, n_nodes):
            wait = cycles[later] - cycles[node]
            for arm in range(n_arms):
                rate[arm] = max(rate[arm], (curves[later, arm] - curves[node, arm]) / wait)
        for other in range(n_nodes):
            for arm in range(n_arms):
                indices[node, arm] = max(indices[node, arm], curves[other, arm] - rate[arm] * cycles[other])
    return indices


def restart_indices(curves: ArrayLike, contact_prob: ArrayLike = 1.0) -> Array:
    """Average-reward Whittle indices of restart arms, for curves of any shape.

    With g(a) the expected reward of a contact at age a, the last age repeating for ever:

        ρ(a) = max(0, max over b > a of (g(b) − g(a)) / (b − a))
        W(a) = max over b of g(b) − ρ(a) · (b + 1)

    Args:
        curves: g, `[..., ages]`, with the effect of unlabeled transitions included.
        contact_prob: the chance that a contact reaches the arm, a number or `[...]`. Below 1 there is no
            closed form, and the general solver is used.

    Returns:
        W, `[..., ages]`.
    """
    paid = checks.finite_array("curves", curves)
    if paid.size == 0 or paid.ndim == 0:
        raise ValueError(f"curves has shape {list(paid.shape)}; expected [..., ages] with at least one age")
    flat, ages = paid.reshape(-1, paid.shape[-1]), np.arange(paid.shape[-1])
    try:
        reach = np.broadcast_to(contact_prob, paid.shape[:-1]).ravel()
    except ValueError:
        raise ValueError(
            f"contact_prob has shape {list(np.shape(contact_prob))}; expected a number or {list(paid.shape[:-1])}"
        ) from None
    reach = checks.probabilities("contact_prob", reach, len(flat))
    if reach.min() == 1:
        parts = np.array_split(flat, -(-flat.size // 32_768))  # each fits in the processor's cache
        return np.concatenate([RestartArms(part, ages).indices()[0] for part in parts]).reshape(paid.shape)
    flat, nothing = flat[:, None], np.zeros((len(flat), 1, len(ages)))
    forecast = Forecast(nothing, nothing, flat, flat, nothing, np.ones((*flat.shape, 1)))
    return HiddenArms(forecast, ages, reach).indices()[0].reshape(paid.shape)
