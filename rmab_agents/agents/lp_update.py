"""LP-update: plan a few steps ahead for the relaxed problem, act on the first, and plan again."""

from typing import Any

import numpy as np

from rmab_agents.agents.core.base import Agent
from rmab_agents.planning.lookahead import Lookahead
from rmab_gym import checks
from rmab_gym.checks import Array
from rmab_gym.problem import Problem, problem_of
from rmab_gym.simulator import Observation


class LPUpdateAgent(Agent):
    """LP-update (Gast, Gaujal and Yan; Gast and Narasimha, arXiv:2410.06307), on the true dynamics.

    It needs no indexability, and takes problems whose states are always seen.

    Args:
        lookahead: the steps in each linear programme. The other arguments are `Agent`'s.
    """

    _plan: tuple[Problem, Lookahead] | None = None

    def __init__(self, env: Any, seed: int | None = None, *, lookahead: int = 10, **keywords: Any) -> None:
        super().__init__(env, seed, **keywords)
        self.lookahead = checks.whole_number("lookahead", lookahead, 1)
        if problem_of(self.env).observability != "full":
            raise ValueError("LPUpdateAgent needs every state to be seen, as in RMAB-v0 with observability='full'")

    def act(self, observation: Observation, deterministic: bool) -> Array:
        problem = problem_of(self.env)
        if self._plan is None or self._plan[0] is not problem:
            self._plan = problem, Lookahead(problem, self.lookahead)
        chances, cells = self._plan[1].contact_chances(observation["last_state"].astype(int))
        # Systematic sampling keeps each arm's chance, and rounds the total of every run of like arms by under 1.
        luck = self._fixed_luck if deterministic else self.rng.random(self.n_arms)
        order = np.lexsort((luck, cells))
        reached = np.floor(chances[order].cumsum().round(6) + (0.5 if deterministic else self.rng.random()))
        return order[np.diff(reached, prepend=0) > 0][: self.budget]

    def _keywords(self) -> dict[str, Any]:
        return super()._keywords() | {"lookahead": self.lookahead}
