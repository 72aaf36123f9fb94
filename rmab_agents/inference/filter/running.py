"""The running likelihood, in which each sighting is forecast from its arm's earlier ones, for Torch autograd."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from rmab_agents.inference.filter import passes
from rmab_agents.inference.filter.posterior import rounded
from rmab_agents.inference.model import kstep
from rmab_agents.inference.model.population import SPACING, knots_around
from rmab_agents.inference.model.sightings import NEVER, Counts, Sightings
from rmab_gym.checks import Array


class Pass(NamedTuple):
    """What the last evaluation worked out."""

    theta: Array  # `[rows, states, knots, particles]`
    slopes: passes.Slopes


class RunningLikelihood:
    """Of `sightings` whose arms all share one set of particles."""

    last: Pass

    def __init__(self, sightings: Sightings, n_arms: int) -> None:
        self.distinct, self.keys = Counts.indexed(1, rounded(sightings, np.zeros(n_arms, np.int64)))
        self.tape = kstep.Tape.of(self.distinct)
        self.firsts = np.searchsorted(sightings.arm, np.arange(n_arms + 1))
        self._waits = torch.from_numpy(sightings.waits(np.full(n_arms, NEVER)).astype(float))

    def __call__(
        self, logits: Tensor, upward: Tensor, shifts: Tensor, hazard: Tensor, priors: Tensor, moves: bool
    ) -> Tensor:
        """`logits` is `[rows, states, particles]`, `shifts` `[sightings]`, and `priors` as `Population` gives them.

        Unless the arms may be said to `move`, the shifts are all 0 and have no slope.
        """
        knots = torch.from_numpy(knots_around(shifts.detach().numpy()) if moves else np.zeros(1))
        theta = (logits[:, :, None] + upward[..., None, None] * knots[:, None]).softmax(dim=1)
        keep = (torch.log1p(-hazard) * self._waits).exp()
        return _Running.apply(theta, (shifts - knots[0]) / SPACING, keep, priors, self)


class _Running(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, theta: Tensor, position: Tensor, keep: Tensor, priors: Tensor, of: RunningLikelihood
    ) -> Tensor:
        chains, *rest = (np.ascontiguousarray(part.detach().numpy()) for part in (theta, keep, position, priors))
        flat = chains.reshape(1, *chains.shape[:2], -1)
        table = np.ascontiguousarray(kstep.laws(of.tape, flat)).reshape(-1, *chains.shape[2:])
        slopes = passes.backward(table, of.keys, of.firsts, *rest)
        by_theta = kstep.gradient(of.tape, flat, slopes.table.reshape(len(table), -1)).reshape(chains.shape)
        of.last, ctx.slopes = Pass(chains, slopes), (by_theta, slopes.position, slopes.keep, slopes.priors)
        return torch.tensor(slopes.value, dtype=torch.float64)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor | None, ...]:
        return *(weight * torch.from_numpy(slope) for slope in ctx.slopes), None
