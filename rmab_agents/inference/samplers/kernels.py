"""Kernels between one arm's particles, and the Stein directions that they give.

Particles and scores are `[batch, rows, states, n]`. The bandwidth is each problem's median squared distance.
"""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from rmab_gym.checks import Array

KERNELS = ("imq", "rbf")
LEAST_BANDWIDTH = 1e-18


def plain_direction(theta: Tensor, score: Tensor, kernel: str) -> Tensor:
    """Σ_i [k(θ_i, θ_j) · score_i + ∇_{θ_i} k(θ_i, θ_j)] for each particle j."""
    points = theta.flatten(1, 2)
    values, slopes = _kernel_terms(points, kernel)
    repulsion = points @ slopes - points * slopes.sum(dim=1, keepdim=True)
    return (score.flatten(1, 2) @ values + repulsion).view_as(theta)


def mirrored_direction(theta: Tensor, score: Tensor, kernel: str) -> Tensor:
    """The same with the kernel's gradient taken in the logits.

    Softmax's Jacobian takes a row's gradient v to θ ⊙ v − θ (θ · v), and here v = c · (θ_i − θ_j).
    """
    points = theta.flatten(1, 2)
    values, slopes = _kernel_terms(points, kernel)
    own = theta * (theta - theta.square().sum(dim=2, keepdim=True))
    direction = (score.flatten(1, 2) @ values).baddbmm_(own.flatten(1, 2), slopes)
    direction = direction.addcmul_(points @ slopes, points, value=-1).view_as(theta)
    if theta.shape[2] ** 2 > theta.shape[3]:
        return direction.add_(theta @ (theta.mT @ theta).mul_(slopes[:, None]))
    # With many particles, Σ_i c_ij · θ_i θ_iᵀ is the cheaper way round.
    outer = theta[:, :, :, None] * theta[:, :, None]
    return direction.add_(((outer.flatten(1, 3) @ slopes).view_as(outer) * theta[:, :, None]).sum(dim=3))


def _kernel_terms(points: Tensor, kernel: str) -> tuple[Tensor, Tensor]:
    """k(x_i, x_j), and c such that its gradient in x_i is c_ij · (x_i − x_j). Both are `[batch, n, n]`.

    `points` is `[batch, dimensions, n]`. With d = ‖x_i − x_j‖² / h, the inverse multiquadric is
    (1 + d)^(−1/2) and the RBF is exp(−d).
    """
    centred = points - points[..., :1]  # so that close particles' distances survive rounding
    gram = centred.mT @ centred
    norms = gram.diagonal(dim1=1, dim2=2)
    distances = (norms[:, :, None] + norms[:, None]).sub_(gram, alpha=2).clamp_min_(0)
    precision = _precision(distances)[:, None, None]
    distances *= precision
    if kernel == "rbf":
        values = distances.neg_().exp_()
        return values, values * (-2 * precision)
    values = distances.add_(1).rsqrt_()
    return values, values.pow(3).mul_(-precision)


def _precision(distances: Tensor) -> Tensor:
    """1 / h, with h the lower median over distinct pairs."""
    pairs = _pairs(distances.shape[-1])
    if not distances.is_cpu:
        return (
            distances.flatten(1)[:, torch.as_tensor(pairs)].median(dim=1).values.clamp_min(LEAST_BANDWIDTH).reciprocal()
        )
    values = distances.flatten(1).numpy().take(pairs, axis=1)
    values.sort(axis=1)  # NumPy's vectorised sort beats Torch's selection several times over
    return torch.from_numpy(1 / np.maximum(values[:, (len(pairs) - 1) // 2], LEAST_BANDWIDTH))


@cache
def _pairs(n: int) -> Array:
    return np.flatnonzero(np.triu(np.ones((n, n)), k=1))
