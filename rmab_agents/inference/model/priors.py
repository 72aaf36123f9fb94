"""Priors over one arm's `[rows, states]` probabilities."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
import scipy.linalg
import scipy.special
import torch
from torch import Tensor

from rmab_gym.checks import Array


class Prior(Protocol):
    def log_density(self, theta: Tensor) -> Tensor:
        """`[arms, particles]` for `[arms, particles, rows, states]`, up to a constant."""

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        """`[*shape, rows, states]`."""


_Common = TypeVar("_Common", bound=Prior, covariant=True)


@dataclass(frozen=True)
class Dirichlet:
    """Independent rows, with `concentration` `[rows, states]`."""

    concentration: Array

    def log_density(self, theta: Tensor) -> Tensor:
        return (_logs(theta) * theta.new_tensor(self.concentration.reshape(-1, 1) - 1)).sum(dim=1)

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        weights = rng.gamma(self.concentration, size=(*shape, *self.concentration.shape)) + 1e-25
        return weights / weights.sum(axis=-1, keepdims=True)


def _logs(theta: Tensor) -> Tensor:
    """`[arms, rows · states, particles]`, the order in which a sampler holds them."""
    return theta.permute(0, 2, 3, 1).flatten(1, 2).log()


def contrasts(n_rows: int, n_states: int) -> Array:
    """`[rows · (states − 1), rows · states]`: an orthonormal basis of the logit changes that softmax can see."""
    return np.kron(np.eye(n_rows), scipy.linalg.helmert(n_states))


@dataclass(frozen=True)
class LogitNormal:
    """θ = softmax(logits), with Gaussian logits: `covariance` is over `contrasts`.

    `mean` is `[rows, states]`, or `[arms, rows, states]` where each arm has its own.
    """

    mean: Array
    covariance: Array

    @cached_property
    def _root(self) -> Array:
        return np.linalg.cholesky(self.covariance)

    @cached_property
    def _precision(self) -> Array:
        whitener = np.linalg.solve(self._root, contrasts(*self.mean.shape[-2:]))
        return whitener.T @ whitener

    def log_density(self, theta: Tensor) -> Tensor:
        return _LogitNormalDensity.apply(theta, theta.new_tensor(self.mean), theta.new_tensor(self._precision))

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        noise = rng.standard_normal((*shape, len(self._root))) @ (self._root.T @ contrasts(*self.mean.shape[-2:]))
        mean = self.mean if self.mean.ndim == 2 else self.mean[:, None]
        return scipy.special.softmax(mean + noise.reshape(*shape, *mean.shape[-2:]), axis=-1) + 1e-25


class _LogitNormalDensity(torch.autograd.Function):
    """The value's one product gives the gradient too, in a third of the passes that tracing would take."""

    @staticmethod
    def forward(ctx: Any, theta: Tensor, mean: Tensor, precision: Tensor) -> Tensor:
        logs = _logs(theta)
        deviations = logs - mean.flatten(-2)[..., None]
        # One product for all the arms is three times as fast as one for each.
        pull = torch.tensordot(precision, deviations, ([1], [1])).transpose(0, 1)
        ctx.save_for_backward(theta, pull)
        return logs.addcmul(deviations, pull, value=0.5).sum(dim=1).neg_()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, None, None]:
        theta, pull = ctx.saved_tensors
        by_logs = (pull + 1).mul_(-weights[:, None]).unflatten(1, theta.shape[2:])
        return by_logs.permute(0, 3, 1, 2).div_(theta), None, None


@dataclass(frozen=True)
class ArmPriors(Generic[_Common]):
    """The law of an arm picked at random, and where the arms are known to differ, the law of each."""

    common: _Common
    own: LogitNormal | None = None

    @classmethod
    def around(cls, particles: Array) -> "ArmPriors[LogitNormal]":
        """Gaussians with the means of `particles`, `[arms, particles, rows, states]`, and their pooled spread."""
        logits, basis = np.log(particles), contrasts(*particles.shape[2:])

        def covariance(deviations: Array) -> Array:
            flat = deviations.reshape(-1, basis.shape[1]) @ basis.T
            return flat.T @ flat / len(flat) + 1e-4 * np.eye(len(basis))

        means, mean = logits.mean(axis=1), logits.mean(axis=(0, 1))
        own = LogitNormal(means, covariance(logits - means[:, None]))
        return ArmPriors(LogitNormal(mean, covariance(logits - mean)), own)

    def of(self, arms: Array | slice) -> _Common | LogitNormal:
        return self.common if self.own is None else LogitNormal(self.own.mean[arms], self.own.covariance)
