"""Bringing arms' own particles up to date with their counts."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor

from rmab_agents.inference.model.likelihood import KStepLikelihood, SharedDraws
from rmab_agents.inference.model.priors import ArmPriors, Prior
from rmab_agents.inference.model.sightings import Counts
from rmab_agents.inference.samplers.kernels import KERNELS
from rmab_agents.inference.samplers.svgd import SAMPLERS, LogDensity
from rmab_gym import checks
from rmab_gym.checks import Array

_CANDIDATES = 32
# With fewer arms than this, threads lose more in queueing for the interpreter than they gain.
_LEAST_TO_SHARE = 256


@dataclass(frozen=True)
class ParticleSettings:
    """How SVGD is run.

    Attributes:
        n_particles: for each arm.
        svgd_steps: in each update.
        sampler: "mirror" or "projected".
        kernel: "imq" or "rbf".
        learning_rate: None for 0.05 with the mirrored sampler and 0.01 with the projected one.
    """

    n_particles: int = 16
    svgd_steps: int = 8
    sampler: str = "mirror"
    kernel: str = "imq"
    learning_rate: float | None = None

    def __post_init__(self) -> None:
        checks.whole_number("n_particles", self.n_particles, 1)
        checks.whole_number("svgd_steps", self.svgd_steps, 0)
        checks.one_of("sampler", self.sampler, SAMPLERS)
        checks.one_of("kernel", self.kernel, KERNELS)
        if self.learning_rate is not None and not self.learning_rate > 0:
            raise ValueError(f"learning_rate must be above 0, not {self.learning_rate!r}")

    def sample(self, log_density: LogDensity, particles: Tensor) -> Tensor:
        rate = self.learning_rate or {"mirror": 0.05, "projected": 0.01}[self.sampler]
        return SAMPLERS[self.sampler](log_density, particles, self.svgd_steps, kernel=self.kernel, learning_rate=rate)


_FREE_THREADS: ContextVar[int] = ContextVar("free_threads", default=1)


# A forked child has none of its parent's OpenMP threads, and would wait for them for ever.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))


@contextmanager
def one_thread() -> Iterator[None]:
    """Run each Torch and BLAS operation on one thread. With more, the spare ones only spin, and sums change order.

    The threads that Torch had are left to `move`, so inside a second such block there is just one. Autograd works
    inside, even if the caller is in inference mode.
    """
    before = torch.get_num_threads()
    token = _FREE_THREADS.set(before)
    torch.set_num_threads(1)
    try:
        with torch.inference_mode(False), _blas().limit(limits=1):
            yield
    finally:
        torch.set_num_threads(before)
        _FREE_THREADS.reset(token)


@cache
def _blas() -> ThreadpoolController:
    """NumPy's and SciPy's libraries. Finding them takes milliseconds, and an agent may update in every step."""
    return ThreadpoolController().select(user_api="blas")


def resample(
    particles: Array, counts: Counts, priors: ArmPriors[Prior], rng: np.random.Generator, device: str = "cpu"
) -> None:
    """Let each particle compete with draws from the prior, with chances in proportion to the likelihood.

    This is iterated importance resampling, which leaves the posterior invariant. It restores the spread that
    SVGD loses with few particles, and reaches other modes. Each particle has rivals of its own, so no two of
    an arm's particles become equal. `particles`, `[arms, particles, rows, states]`, is changed in place.
    """
    n_particles = particles.shape[1]
    draws = priors.common.draw((n_particles, _CANDIDATES), rng)
    rivals = torch.tensor(draws, device=device).flatten(0, 1)
    for arms in batches(np.arange(len(particles)), max(1, (1 << 20) // len(rivals))):
        own = counts.select(arms)
        holders = torch.tensor(particles[arms], device=device)
        held, offered = KStepLikelihood(own, device)(holders), SharedDraws(own, device)(rivals)
        if priors.own is not None:  # the rivals came from the common prior, and are weighted to each arm's own
            held, offered = (
                fit + priors.of(arms).log_density(theta) - priors.common.log_density(theta)
                for fit, theta in ((held, holders), (offered, rivals[None]))
            )
        offered = offered.view(len(arms), n_particles, _CANDIDATES)
        chances = torch.cat([offered, held[..., None]], dim=-1).softmax(dim=-1).cumsum(dim=-1).cpu().numpy()
        winner = (chances < rng.random((len(arms), n_particles, 1))).sum(axis=-1)
        arm, particle = np.nonzero(winner < _CANDIDATES)
        particles[arms[arm], particle] = draws[particle, winner[arm, particle]]


def move(
    particles: Array,
    counts: Counts,
    log_prior: Callable[[Array], LogDensity],
    settings: ParticleSettings,
    arms: Array,
    device: str = "cpu",
    threads: bool = True,
) -> None:
    """Take SVGD steps on the particles of `arms`, in place, in batches that fit the processor's cache.

    `log_prior` gives the density for a batch of arms. If `threads`, batches run side by side. They do not depend on
    the number of threads, and so neither do the results.
    """
    size = len(arms) if device != "cpu" else (1 << 16) // particles[0].size
    if device == "cpu" and len(arms) >= _LEAST_TO_SHARE:
        size = min(size, -(-len(arms) // 2))

    def move_batch(batch: Array) -> None:
        log_density = partial(_log_posterior, KStepLikelihood(counts.select(batch), device), log_prior(batch))
        particles[batch] = settings.sample(log_density, torch.tensor(particles[batch], device=device)).cpu().numpy()

    parts = np.array_split(arms, -(-len(arms) // max(1, size))) if len(arms) else []
    n_threads = min(len(parts), _FREE_THREADS.get()) if threads else 1
    with ThreadPoolExecutor(max(1, n_threads), initializer=torch.set_num_threads, initargs=(1,)) as pool:
        list((pool.map if n_threads > 1 else map)(move_batch, parts))


def _log_posterior(likelihood: KStepLikelihood, log_prior: LogDensity, theta: Tensor) -> Tensor:
    return likelihood.tangent(theta) + log_prior(theta)


def batches(arms: Array, size: int) -> Iterator[Array]:
    return (arms[start : start + size] for start in range(0, len(arms), size))
