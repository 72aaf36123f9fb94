"""Posterior draws with an honest spread, for intervals that people read.

A few SVGD particles sit closer together than the posterior does. That costs a planner little, but it makes
intervals too narrow, so intervals come from Metropolis chains that start at the particles.
"""

from typing import NamedTuple

import numpy as np
import scipy.special
import torch

from rmab_agents.inference.model.likelihood import KStepLikelihood
from rmab_agents.inference.model.priors import contrasts
from rmab_agents.inference.model.sightings import Counts
from rmab_agents.inference.samplers.svgd import LogDensity
from rmab_gym.checks import Array

_N_KEPT = 16


def laplace(counts: Counts, logits: Array, prior_covariance: Array) -> Array:
    """`[arms, d, d]`: the covariance over `contrasts` near `logits`, from the sightings' squared scores."""
    basis, step = contrasts(*logits.shape[1:]), 1e-5
    shifts = np.vstack([0 * basis[0], step * basis]).reshape(-1, *logits.shape[1:])
    theta = torch.from_numpy(scipy.special.softmax(logits[:, None] + shifts, axis=-1))
    logs = KStepLikelihood(counts).log_laws(theta).numpy()
    arm = counts.records[:, 0]
    rank = np.arange(len(arm)) - np.searchsorted(arm, arm)
    scores = np.zeros((counts.n_arms, rank.max(initial=0) + 1, len(basis)))
    scores[arm, rank] = (logs[:, 1:] - logs[:, :1]) / step * np.sqrt(counts.weights)[:, None]
    covariance = np.linalg.inv(scores.mT @ scores + np.linalg.inv(prior_covariance))
    return (covariance + covariance.mT) / 2


class _Chains(NamedTuple):
    logs: Array  # log θ, `[arms, chains, rows, states]`
    heights: Array  # the log-density of the logits


def metropolis(
    starts: Array, counts: Counts, log_prior: LogDensity, prior_covariance: Array, rng: np.random.Generator
) -> Array:
    """`[arms, draws, rows, states]`, from a random-walk chain for each of `starts`, `[arms, chains, rows, states]`.

    Proposals have the shape of each arm's Laplace approximation. Their size is tuned over the first half of
    the run, and draws are kept from the second.
    """
    likelihood, basis = KStepLikelihood(counts), contrasts(*starts.shape[2:])
    roots = np.linalg.cholesky(laplace(counts, np.log(starts).mean(axis=1), prior_covariance)).mT @ basis

    def at(logits: Array) -> _Chains:
        logs = torch.from_numpy(logits).permute(0, 2, 3, 1).log_softmax(dim=2).permute(0, 3, 1, 2)
        with torch.no_grad():
            heights = likelihood(logs.exp()) + log_prior(logs.exp()) + logs.sum(dim=(2, 3))
        return _Chains(logs.numpy(), heights.numpy())

    spacing = int(np.clip(len(basis), 10, 50))
    chains, sizes, kept = at(np.log(starts)), np.full((len(starts), 1, 1), 2 / np.sqrt(len(basis))), []
    for step in range(1, 2 * _N_KEPT * spacing + 1):
        moves = sizes * rng.standard_normal((*starts.shape[:2], len(basis))) @ roots
        proposal = at(chains.logs + moves.reshape(starts.shape))
        accepted = proposal.heights - chains.heights > -rng.exponential(size=starts.shape[:2])
        chains.logs[accepted], chains.heights[accepted] = proposal.logs[accepted], proposal.heights[accepted]
        if step <= _N_KEPT * spacing:
            sizes *= np.exp(0.2 * (accepted.mean(axis=1) - 0.25))[:, None, None]
        elif step % spacing == 0:
            kept.append(np.exp(chains.logs))
    return np.concatenate(kept, axis=1)
