"""Stein variational gradient descent on products of simplices.

Inside, particles are `[batch, rows, states, n]`: with so few states, operations are fast only when the
particle axis is the contiguous one. A log-density sees a view in the public order.
"""

import math
from collections.abc import Callable

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from rmab_agents.inference.samplers import stepping
from rmab_agents.inference.samplers.kernels import KERNELS, mirrored_direction, plain_direction
from rmab_gym import checks

LogDensity = Callable[[Tensor], Tensor]

# Keeps 1 / θ, which scores contain, finite in single precision too.
_SMALLEST = 1e-26
# How near the projected sampler comes to the boundary, where scores are infinite. Any nearer, and one
# particle's score swamps the rest through the kernel.
_EDGE = 1e-3


def mirror_svgd(
    log_density: LogDensity,
    particles: Tensor | ArrayLike,
    n_steps: int = 40,
    *,
    learning_rate: float = 0.1,
    kernel: str = "imq",
) -> Tensor:
    """Move particles towards a density by mirrored SVGD (Shi, Liu and Mackey, arXiv:2106.12506).

    Each row is θ = softmax(η), and particle j moves in η along

        φ_j = (1/n) Σ_i [k(θ_i, θ_j) · ∇_η (log p(θ_i) + Σ log θ_i) + ∇_{η_i} k(θ_i, θ_j)]

    Args:
        log_density: maps `[..., n, rows, states]` to `[..., n]` in Torch, up to a constant.
        particles: `[..., n, rows, states]`, each row summing to 1. Leading axes are separate problems.
            Particles that start equal stay equal.
        n_steps: RMSprop steps. Over the second half, the rate falls to 0 so that the particles settle.
        learning_rate: about how far a logit moves in one step.
        kernel: "imq" (inverse multiquadric) or "rbf".

    Returns:
        The moved particles, with the same shape, dtype and device. The input is left as it was.
    """
    run = _Run(log_density, particles, n_steps, learning_rate, kernel)
    theta = run.start.clamp_min(_SMALLEST)
    logits = theta.log()
    for step in range(n_steps):
        if stepping.applies_to(theta, kernel):
            stepping.step(theta, run.score(theta), logits, run.mean_square, run.rate(step))
        else:
            run.advance(logits, _in_the_logits(theta, run.score(theta), kernel), step)
        theta = logits.softmax(dim=2).clamp_min_(_SMALLEST)
    return run.finish(theta)


def projected_svgd(
    log_density: LogDensity,
    particles: Tensor | ArrayLike,
    n_steps: int = 40,
    *,
    learning_rate: float = 0.01,
    kernel: str = "imq",
) -> Tensor:
    """Plain SVGD on θ, projected back onto the simplex after each step. Arguments are `mirror_svgd`'s.

    One particle ends at the mode. No probability falls below 0.001, so near the edge this is the less accurate sampler.
    """
    run = _Run(log_density, particles, n_steps, learning_rate, kernel)
    theta = _onto_simplex(run.start)
    for step in range(n_steps):
        direction = run.score(theta)
        if theta.shape[-1] > 1:
            direction = plain_direction(theta, direction, kernel)
        run.advance(theta, _along_face(theta, direction), step)
        theta = _onto_simplex(theta)
    return run.finish(theta)


SAMPLERS = {"mirror": mirror_svgd, "projected": projected_svgd}


def _in_the_logits(theta: Tensor, score: Tensor, kernel: str) -> Tensor:
    """Mirrored SVGD's φ, from the score in θ."""
    pull = (theta * score).add_(1)
    pull = pull.addcmul_(theta, pull.sum(dim=2, keepdim=True), value=-1)
    return mirrored_direction(theta, pull, kernel) if theta.shape[-1] > 1 else pull


def _along_face(theta: Tensor, direction: Tensor) -> Tensor:
    """`direction` less what the projection would undo. RMSprop would otherwise shift the fixed points."""

    def centred(among: Tensor) -> Tensor:
        return direction - (direction * among).sum(dim=2, keepdim=True) / among.sum(dim=2, keepdim=True)

    inside = theta > 2 * _EDGE
    free = inside | (centred(inside) > 0)
    return centred(free) * free


def _onto_simplex(points: Tensor) -> Tensor:
    """The nearest rows that sum to 1 with no entry below `_EDGE`."""
    n_states = points.shape[2]
    ranks = torch.arange(1, n_states + 1, device=points.device)[:, None]
    excess = (points - _EDGE).sort(dim=2, descending=True).values.cumsum(dim=2) - (1 - n_states * _EDGE)
    return (points - (excess / ranks).amax(dim=2, keepdim=True)).clamp_min_(_EDGE)


class _Run:
    """What the two samplers share: checks, the change of layout, autograd and RMSprop."""

    def __init__(
        self, log_density: LogDensity, particles: Tensor | ArrayLike, n_steps: int, rate: float, kernel: str
    ) -> None:
        checks.one_of("kernel", kernel, KERNELS)
        self._n_steps = checks.whole_number("n_steps", n_steps, 0)
        if not rate > 0:
            raise ValueError(f"learning_rate must be above 0, not {rate!r}")
        if not isinstance(particles, Tensor):
            particles = torch.from_numpy(checks.finite_array("particles", particles))
        if particles.ndim < 3 or not particles.is_floating_point():
            raise ValueError(
                f"particles has shape {list(particles.shape)} and dtype {particles.dtype};"
                " expected floats shaped [..., n, rows, states]"
            )
        self._log_density, self._shape, self._rate = log_density, particles.shape, rate
        self.start = particles.detach().reshape(-1, *self._shape[-3:]).permute(0, 2, 3, 1).contiguous()
        if not ((self.start >= 0).all() and ((self.start.sum(dim=2) - 1).abs() < 1e-3).all()):
            raise ValueError("every row of particles must be probabilities that sum to 1 over the last axis")
        self.mean_square = torch.zeros_like(self.start)

    def score(self, theta: Tensor) -> Tensor:
        """The gradient of the log-density in θ."""
        with torch.enable_grad():
            leaf = theta.detach().requires_grad_()
            values = self._log_density(self._public(leaf))
            if not isinstance(values, Tensor) or values.shape != self._shape[:-2]:
                found = list(values.shape) if isinstance(values, Tensor) else type(values).__name__
                raise ValueError(
                    f"log_density returned {found}; expected a tensor of shape {list(self._shape[:-2])},"
                    " one value for each particle"
                )
            if not values.requires_grad:
                if (values != values[..., :1]).any() or torch.is_inference_mode_enabled():
                    raise ValueError(
                        "log_density has no gradient; write it in Torch operations on its argument,"
                        " and call the sampler outside torch.inference_mode()"
                    )
                return torch.zeros_like(theta)
            (gradient,) = torch.autograd.grad(values.sum(), leaf)
        return gradient

    def rate(self, step: int) -> float:
        """With the correction for a mean square that starts at 0."""
        return self._rate * min(1, 2 * (1 - step / self._n_steps)) * math.sqrt(1 - stepping.DECAY ** (step + 1))

    def advance(self, position: Tensor, direction: Tensor, step: int) -> None:
        self.mean_square.mul_(stepping.DECAY).addcmul_(direction, direction, value=1 - stepping.DECAY)
        position.addcmul_(direction, (self.mean_square + stepping.GUARD).rsqrt_(), value=self.rate(step))

    def finish(self, theta: Tensor) -> Tensor:
        if theta.isnan().any():
            raise ValueError("log_density has a gradient that is not finite; it must be smooth inside the simplex")
        return self._public(theta).contiguous()

    def _public(self, theta: Tensor) -> Tensor:
        return theta.permute(0, 3, 1, 2).reshape(self._shape)
