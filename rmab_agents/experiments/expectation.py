"""Scoring a run's steps at their expected reward, which has the mean of the reward drawn and less noise."""

from collections.abc import Iterable, Iterator

import numpy as np

from rmab_agents.agents.core.loop import Step
from rmab_agents.planning.beliefs import Dynamics
from rmab_gym import Problem, spaces


def expected_rewards(problem: Problem, steps: Iterable[Step]) -> Iterator[float]:
    """Of one episode among hidden arms: each step's reward, given the true dynamics and all that was seen before it."""
    dynamics, idle = Dynamics.of(problem), problem.rewards[:, 0]
    gain = problem.contact_prob[:, None] * (dynamics.contact_values(dynamics.unlabeled_kernel())[0][:, 0] - idle)
    beliefs = problem.active[:, 0]
    for step in steps:
        asked = spaces.requested_contacts(step.action, (problem.n_arms,))
        share_kept = problem.rules.budget / max(problem.rules.budget, len(asked))
        yield float(np.vdot(beliefs, idle) + share_kept * np.vdot(beliefs[asked], gain[asked]))
        reached = np.flatnonzero(step.observation["mask"])
        beliefs = np.einsum("as,ast->at", beliefs, problem.passive)
        beliefs[reached] = problem.active[reached, step.observation["state"][reached]]
