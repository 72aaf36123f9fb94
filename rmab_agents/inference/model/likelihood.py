"""The k-step likelihood (Artman et al., Eq. 1): Σ counts · log (θ[row] · P0^gap)[state]."""

from typing import Any

import torch
from torch import Tensor

from rmab_agents.inference.model import kstep
from rmab_agents.inference.model.sightings import Counts
from rmab_gym.checks import Array


class KStepLikelihood:
    """Maps particles `[arms, particles, rows, states]` to log-likelihoods `[arms, particles]`.

    On the CPU a compiled pass does the work. Other devices, and `compiled=False`, use plain autograd.
    """

    def __init__(self, counts: Counts, device: str = "cpu", compiled: bool = True) -> None:
        self.counts = counts
        self._largest = counts.records.max(axis=0, initial=0)
        if counts.records.min(initial=0) < 0:
            raise ValueError("a sighting has a negative state or gap")
        self._records = torch.tensor(counts.records, device=device)
        self.weights = torch.tensor(counts.weights, device=device)
        self._tape = kstep.Tape.of(counts) if compiled and self.weights.is_cpu else None

    def __call__(self, theta: Tensor) -> Tensor:
        terms = self.log_laws(theta) * self.weights[:, None]
        return terms.new_zeros(theta.shape[:2]).index_add(0, self._records[:, 0], terms)

    def tangent(self, theta: Tensor) -> Tensor:
        """A function with the likelihood's gradient at `theta` but not its value, which SVGD never reads."""
        if self._tape is None:
            return self(theta)
        self._check(theta)
        return _FusedTangent.apply(theta, self._tape, self.counts.weights)

    def log_laws(self, theta: Tensor) -> Tensor:
        """`[records, particles]`: the log-probability of each distinct sighting."""
        self._check(theta)
        if self._tape is not None:
            return _FusedLogLaws.apply(theta, self._tape)
        arm, row, gap, state = self._records.T
        law, power = theta[arm, :, row], theta[:, :, : theta.shape[-1]]
        for level in range(int(self.counts.records[:, 2].max(initial=0)).bit_length()):
            moved = (law[..., None] * power[arm]).sum(dim=-2)
            law = torch.where(((gap >> level) & 1).bool()[:, None, None], moved, law)
            power = power @ power
        return (law[torch.arange(len(state)), :, state] + kstep.FLOOR).log()

    def _check(self, theta: Tensor) -> None:
        """The compiled pass would read out of bounds where this fails."""
        n_arms, _, n_rows, n_states = theta.shape
        if (
            n_arms != self.counts.n_arms
            or n_rows < n_states
            or self._largest[1] >= n_rows
            or self._largest[3] >= n_states
        ):
            raise ValueError(
                f"particles of shape {list(theta.shape)} do not fit the sightings of {self.counts.n_arms} arms"
            )


class SharedDraws:
    """Every arm's log-likelihood `[arms, draws]` at draws `[draws, rows, states]` that all arms share.

    Each distinct sighting is worked out once per draw, however many arms had it.
    """

    def __init__(self, counts: Counts, device: str = "cpu") -> None:
        pooled, position = counts.pooled()
        self.pooled = KStepLikelihood(pooled, device)
        where = torch.stack([torch.tensor(counts.records[:, 0]), torch.tensor(position)])
        shape = (counts.n_arms, len(pooled.weights))
        matrix = torch.sparse_coo_tensor(where, torch.tensor(counts.weights), shape, check_invariants=False)
        self._matrix = (matrix.to_dense() if matrix.numel() < 16 * len(position) + 4096 else matrix.coalesce()).to(
            device
        )

    def __call__(self, draws: Tensor) -> Tensor:
        return torch.mm(self._matrix, self.pooled.log_laws(draws[None]))


def _particles_last(theta: Tensor) -> Array:
    return theta.detach().permute(0, 2, 3, 1).numpy()


class _FusedLogLaws(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, theta: Tensor, tape: kstep.Tape) -> Tensor:
        ctx.save_for_backward(theta)
        ctx.tape = tape
        return torch.from_numpy(kstep.laws(tape, _particles_last(theta))).log()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, None]:
        (theta,) = ctx.saved_tensors
        slope = kstep.gradient(ctx.tape, _particles_last(theta), weights.numpy())
        return torch.from_numpy(slope).permute(0, 3, 1, 2), None


class _FusedTangent(torch.autograd.Function):
    """Zeros, `[arms, particles]`, with the log-likelihood's gradient."""

    @staticmethod
    def forward(ctx: Any, theta: Tensor, tape: kstep.Tape, weights: Array) -> Tensor:
        ctx.slope = torch.from_numpy(kstep.gradient(tape, _particles_last(theta), weights[:, None]))
        return theta.new_zeros(theta.shape[:2])

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, None, None]:
        return ctx.slope.permute(0, 3, 1, 2) * weights[..., None, None], None, None
