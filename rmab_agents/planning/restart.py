"""Closed forms for arms that restart on contact and pay nothing otherwise."""

import numpy as np
from numpy.typing import ArrayLike

from rmab_agents.planning.beliefs import Forecast
from rmab_agents.planning.chains import HiddenArms
from rmab_gym import checks
from rmab_gym.checks import Array


class RestartArms:
    """Arms that are always reached, with `curves[arm, node]` the reward of a contact at `ages[node]`."""

    def __init__(self, curves: Array, ages: Array) -> None:
        self._curves = np.ascontiguousarray(curves.T)
        self._cycles = ages[:, None] + 1.0

    def indices(self) -> tuple[Array, Array]:
        """Whittle indices `[arms, nodes]`, and which arms are indexable: all of them."""
        curves, cycles = self._curves, self._cycles
        rates, scratch = np.zeros_like(curves), np.empty_like(curves)
        for ahead in range(1, len(curves)):
            slopes = np.subtract(curves[ahead:], curves[:-ahead], out=scratch[ahead:])
            slopes /= cycles[ahead:] - cycles[:-ahead]
            np.maximum(rates[:-ahead], slopes, out=rates[:-ahead])
        indices = np.full_like(curves, -np.inf)
        for curve, cycle in zip(curves, cycles[:, 0], strict=True):
            np.multiply(rates, -cycle, out=scratch)
            scratch += curve
            np.maximum(indices, scratch, out=indices)
        return indices.T, np.ones(curves.shape[1], bool)

    def demand(self, price: float) -> tuple[float, float]:
        """Reward and contacts per step, summed over arms that each pay `price` for a contact."""
        best = ((self._curves - price) / self._cycles).argmax(axis=0)
        paid = self._curves[best, np.arange(len(best))]
        work = (paid > price) / self._cycles[best, 0]
        return float(paid @ work), float(work.sum())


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
    forecast = Forecast(nothing, nothing, flat, flat, nothing, nothing, np.ones((*flat.shape, 1)))
    return HiddenArms(forecast, ages, reach).indices()[0].reshape(paid.shape)
