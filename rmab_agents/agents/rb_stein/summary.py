"""RB-Stein's posterior in a form for people to read."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from rmab_agents.inference.model.gaps import GapModel
from rmab_agents.planning.beliefs import Dynamics
from rmab_agents.planning.estimates import Estimate
from rmab_gym.checks import Array

# What counts as near an end of the range, as a share of the interval's width. A curve gets there only if several
# moves never happen, so its draws stay further off.
_NEAR_FOR_CHANCES, _NEAR_FOR_CURVES = 0.25, 0.5


@dataclass(frozen=True)
class PosteriorSummary:
    """Each `Estimate` has the fields `mean`, `lower` and `upper`.

    Attributes:
        passive, active: `[arms, states, states]`.
        curves: the expected reward of reaching an arm, `[arms, ages]` where a contact restarts it and
            `[arms, last state, ages]` otherwise.
        gaps: the law of the unlabeled transitions.
        contact_prob: `[arms]`.
    """

    passive: Estimate
    active: Estimate
    curves: Estimate
    gaps: GapModel
    contact_prob: Array


def summarise(batches: Iterable[Dynamics], gaps: GapModel, level: float, n_ages: int) -> PosteriorSummary:
    """From batches of arms whose particles are posterior draws."""
    parts, reach = [], []
    for draws in batches:
        worth, curves = draws.contact_values(draws.unlabeled_kernel())[0][..., None], []
        paid = draws.rewards[:, 1, :, None, None]
        for _ in range(n_ages):
            curves.append(draws.active @ worth)
            worth = draws.passive @ worth
        stacked = np.concatenate(curves, axis=-1)
        active = np.broadcast_to(draws.active, draws.passive.shape)
        arrays = draws.passive, active, stacked[:, :, 0] if stacked.shape[2] == 1 else stacked
        least, most = (
            extreme(paid, axis=(1, 2, 3)).reshape(-1, *[1] * (arrays[2].ndim - 2)) for extreme in (np.min, np.max)
        )
        edges = (0, 1, _NEAR_FOR_CHANCES), (0, 1, _NEAR_FOR_CHANCES), (least, most, _NEAR_FOR_CURVES)
        parts.append(
            [_to_the_edge(Estimate.of(array, level), *ends) for array, ends in zip(arrays, edges, strict=True)]
        )
        reach.append(draws.contact_prob)
    passive, active_, curves_ = (Estimate(*np.concatenate(batch, axis=1)) for batch in zip(*parts, strict=True))
    return PosteriorSummary(passive, active_, curves_, gaps, np.concatenate(reach))


def summarise_each_action(batches: list[Dynamics], gaps: GapModel, level: float, n_ages: int) -> PosteriorSummary:
    """`active` and `curves` get a second axis, for the actions from 1 on."""
    n_actions, parts = batches[0].rewards.shape[1], []
    for action in range(1, n_actions):
        alone = (
            replace(
                one, active=np.split(one.active, n_actions - 1, axis=2)[action - 1], rewards=one.rewards[:, [0, action]]
            )
            for one in batches
        )
        parts.append(summarise(alone, gaps, level, n_ages))
    active, curves = (
        Estimate(*np.stack([getattr(part, name) for part in parts], axis=2)) for name in ("active", "curves")
    )
    return replace(parts[0], active=active, curves=curves)


def _to_the_edge(estimate: Estimate, least: Array | int, most: Array | int, near: float) -> Estimate:
    """An interval that all but touches an end of its range is taken to it, as Jeffreys' is at a count of 0.

    No draw is ever at the end, but the truth often is: some moves never happen.
    """
    mean, lower, upper = estimate
    reach = near * (upper - lower)
    return Estimate(mean, np.where(lower - least < reach, least, lower), np.where(most - upper < reach, most, upper))
