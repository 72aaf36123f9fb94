"""Agents on complete real panels in the folder RMAB_DATA_DIR, beside the simple rule that a team might use."""

import os
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
from common import header, mean_and_error, row, run_studies

from rmab_agents import RBStein, compare

#: Each panel's keywords, and the length of its cycle in steps.
PANELS = {
    "flu": ({"rewards": [0, 1, 2], "budget": 14}, 52),
    "bikes": ({"rewards": [0, 1, 2, 3], "budget": 20}, 24),
    "bus_stops": ({"bins": [1, 5, 15], "rewards": [0, 1, 5, 15], "budget": 22}, 24),
}


def make(name):
    rows = pd.read_csv(Path(os.environ["RMAB_DATA_DIR"]) / f"{name}.csv")
    panel, keywords = rows.pivot(index="period", columns="arm", values=rows.columns[2]).to_numpy(), PANELS[name][0]
    return gym.make("rmab_gym:RMAB-Replay-v0", **{"amounts" if "bins" in keywords else "states": panel}, **keywords)


class SimpleRule:
    """Looking: go back while an arm is in one of the two top states and above 0, and otherwise take the longest wait.

    Collecting: visit each arm once, then rank by age × the arm's own yield per step so far.
    """

    def __init__(self, env, seed):
        self.rules, self.rng = env.unwrapped.rules, np.random.default_rng(seed)
        self.paid, self.waited = np.zeros((2, self.rules.n_arms))

    def predict(self, obs):
        if self.rules.contact == "none":
            score = obs["last_state"] * (obs["last_state"] >= max(1, self.rules.n_states - 2))
        else:
            score = np.where(self.waited > 0, (obs["age"] + 1) * (self.paid + 1) / (self.waited + 1), np.inf)
        ranks = np.lexsort((self.rng.random(len(score)), obs["age"], score)).argsort()
        return (ranks >= len(score) - self.rules.budget).astype(np.int8)

    def observe(self, obs, action, reward, following):
        self.paid += following["mask"] * self.rules.rewards[0, 1, following["last_state"]]
        self.waited += following["mask"] * (following["gap"] + 1)


def replays(quick):
    """Mean reward per step over the whole run, on seeds 0 to 29."""
    names = "rb-stein", "its worst seed", "with `season`", "simple rule", "rb-stein-paper", "round-robin", "random"
    header("panel, budget", *names)
    for name, (keywords, season) in PANELS.items():
        agents = {"rb-stein": RBStein, "season": partial(RBStein, season=season), "rule": SimpleRule}
        agents |= {agent: agent for agent in names[-3:]}
        result = compare(make(name), agents, steps=30 if quick else None, seeds=2 if quick else 30, jobs=-1)
        ours, *others = (rewards.mean(axis=1) for rewards in result.rewards.values())
        cells = mean_and_error(ours, 2), f"{ours.min():.2f}", *(f"{other.mean():.2f}" for other in others)
        row(f"{name.replace('_', ' ')}, {keywords['budget']}", *cells)


if __name__ == "__main__":
    run_studies(__doc__, [replays])
