"""From a problem and an agent of your own to a paper's table and figure, in the folder results/."""

import numpy as np

from rmab_agents import Agent, compare
from rmab_gym import Problem


def machines(rng, n_arms=20):
    """Each machine wears at its own pace, and costs more the more worn it is. A repair costs 4."""
    pace = rng.uniform(0.05, 0.4, (n_arms, 1, 1))
    wear = (1 - pace) * np.eye(4) + pace * np.eye(4)[[1, 2, 3, 3]]
    return Problem(wear, np.eye(4)[[0] * 4], [[0, -1, -3, -9], [-4] * 4], budget=n_arms // 5, observability="full")


class WorstFirst(Agent):
    """Repairs the most worn of the machines that are worn at all."""

    def act(self, observation, deterministic):
        worst = np.argsort(observation["state"])[-self.budget :]
        return worst[observation["state"][worst] > 0]


agents = {"worst first": WorstFirst, "UCWhittle": "uc-whittle", "WIQL": "wiql", "Whittle": "whittle"}
result = compare(machines, agents, sweep={"n_arms": [5, 10, 40]}, steps=200, seeds=3, out="results")
for point in result.to_dict()["points"]:
    print(point["values"], {name: round(row["score"], 2) for name, row in point["agents"].items()}, "(simulated)")
