"""The paper's estimator for two actions: one chain over (state, action) pairs (its section 2.1)."""

import numpy as np
from numpy.typing import ArrayLike

from rmab_agents.inference.model.priors import Dirichlet
from rmab_agents.inference.model.sightings import Counts
from rmab_agents.inference.samplers.particles import ParticleSettings, move, one_thread
from rmab_gym import checks
from rmab_gym.checks import Array


def augmented_transitions(states: ArrayLike, actions: ArrayLike, n_states: int, n_steps: int = 300) -> Array:
    """Estimate P0 and P1 from trajectories made under a fixed randomised policy.

    Under such a policy, (state, action) is a Markov chain with Q[(s, a), (s', a')] = P_a[s, s'] · π(a' | s').
    Q is fitted to the k-step likelihood by one-particle mirrored SVGD, and a' is summed out. A hidden step's
    action need not be known, but steps must be hidden regardless of their state and action.

    Args:
        states, actions: `[arms, steps]`, with a state of −1 at a step that was not recorded.
        n_steps: SVGD steps.

    Returns:
        `[arms, 2, states, states]`, action 0 passive.
    """
    seen, taken = checks.finite_array("states", states), checks.finite_array("actions", actions)
    checks.whole_number("n_states", n_states, 2)
    if seen.ndim != 2 or taken.shape != seen.shape:
        raise ValueError(
            f"states has shape {list(seen.shape)} and actions {list(taken.shape)}; expected [arms, steps] for both"
        )
    if not np.isin(seen, range(-1, n_states)).all() or not np.isin(taken[seen >= 0], (0, 1)).all():
        raise ValueError(f"states must be whole numbers from -1 to {n_states - 1}, and recorded actions 0 or 1")
    arm, time = np.nonzero(seen >= 0)
    pair = (n_states * taken + seen)[arm, time]
    records = np.stack([arm[1:], pair[:-1], np.diff(time) - 1, pair[1:]], axis=1)[arm[1:] == arm[:-1]]

    n_pairs = 2 * n_states
    particles = np.full((len(seen), 1, n_pairs, n_pairs), 1 / n_pairs)
    prior = Dirichlet(np.full((n_pairs, n_pairs), 0.5))  # 1 for each next state, over its two actions
    with one_thread():
        settings = ParticleSettings(n_particles=1, svgd_steps=n_steps)
        move(particles, Counts.of(len(seen), records), lambda _: prior.log_density, settings, np.arange(len(seen)))
    return particles.reshape(len(seen), 2, n_states, 2, n_states).sum(axis=3)
