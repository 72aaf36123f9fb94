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


def _read(name, step="period", arm="arm"):
    rows = pd.read_csv(Path(os.environ["RMAB_DATA_DIR"]) / f"{name}.csv")
    return rows.pivot(index=step, columns=arm, values=rows.columns[-1]).to_numpy()


def _replay(panel, **keywords):
    return gym.make("rmab_gym:RMAB-Replay-v0", **{"amounts" if "bins" in keywords else "states": panel}, **keywords)


def make(name, **changes):
    return _replay(_read(name), **PANELS[name][0] | changes)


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


def _variations():
    is_employed, arrivals = _read("mvad", "month", "id") == "employment", _read("bus_stops")
    for name, budgets in (("flu", (5, 40)), ("bikes", (5, 60)), ("bus_stops", (8, 60))):
        for budget in budgets:
            yield name.replace("_", " "), make(name, budget=budget)
    yield "every fifth bus stop", _replay(arrivals[:, ::5], **PANELS["bus_stops"][0] | {"budget": 5})
    yield "bus stops, looking", _replay(np.digitize(arrivals, [1, 5]), rewards=[0, 1, 2], budget=22)
    yield "school leavers in work", _replay(is_employed, rewards=[0, 1], budget=70)
    yield "school leavers not in work", _replay(~is_employed, rewards=[0, 1], budget=70)


def variations(quick):
    """Other budgets and tasks, on seeds 0 to 9. Each cell has RB-Stein's reward per step, then the simple rule's."""
    header("panel, budget", "steps 1–20", "whole run")
    for name, env in _variations():
        agents = {"rb-stein": RBStein, "rule": SimpleRule}
        result = compare(env, agents, steps=20 if quick else None, seeds=2 if quick else 10, jobs=-1)
        ours, rule = result.rewards.values()
        cells = (f"{mean_and_error(ours[:, :end].mean(axis=1), 2)} / {rule[:, :end].mean():.2f}" for end in (20, None))
        row(f"{name}, {env.unwrapped.rules.budget}", *cells)


def _three_days(arrivals, n_stops, budget, seed):
    rng = np.random.default_rng([seed, 7])
    start, stops = rng.integers(len(arrivals) - 72), rng.choice(arrivals.shape[1], n_stops, replace=False)
    return _replay(arrivals[start : start + 72, stops], **PANELS["bus_stops"][0] | {"budget": budget})


def first_days(quick):
    """Bus stops picked at random, from an hour picked at random, on seeds 0 to 59. Figures are rewards per step."""
    header("stops, budget", "simple rule, steps 1–24", "rb-stein's lead", "simple rule, 1–72", "rb-stein's lead")
    for n_stops, budget in ((20, 2), (45, 5), (225, 22)):
        make_env, agents = (
            partial(_three_days, _read("bus_stops"), n_stops, budget),
            {"rb-stein": RBStein, "rule": SimpleRule},
        )
        ours, rule = compare(
            make_env, agents, steps=24 if quick else 72, seeds=2 if quick else 60, jobs=-1
        ).rewards.values()
        cells = []
        for end in (24, 72):
            cells += [f"{rule[:, :end].mean():.2f}", mean_and_error((ours - rule)[:, :end].mean(axis=1), 2)]
        row(f"{n_stops}, {budget}", *cells)


if __name__ == "__main__":
    run_studies(__doc__, [replays, variations, first_days])
