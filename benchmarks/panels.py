"""Agents on complete real panels in the folder RMAB_DATA_DIR, beside the simple rules that a team might use."""

import os
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
from common import header, mean_and_error, row, run_studies
from rules import KalmanRule, SimpleRule

from rmab_agents import compare

PANELS = {
    "flu": {"rewards": [0, 1, 2], "budget": 14},
    "bikes": {"rewards": [0, 1, 2, 3], "budget": 20},
    "measles": {"rewards": [0, 1, 2, 3], "budget": 4},
    "wind": {"rewards": [0, 1, 2, 3], "budget": 10},
    "bus_stops": {"bins": [1, 5, 15], "rewards": [0, 1, 5, 15], "budget": 22},
    "car_thefts": {"bins": [3, 8, 15], "rewards": [0, 1, 3, 6], "budget": 18},
    "jewelry": {"bins": [250, 750, 1500], "rewards": [0, 1, 3, 6], "budget": 25},
    "page_edits": {"bins": [1, 2, 4], "rewards": [0, 1, 2, 4], "budget": 25},
}


def make(name):
    rows = pd.read_csv(Path(os.environ["RMAB_DATA_DIR"]) / f"{name}.csv")
    panel = rows.pivot(index="period", columns="arm", values=rows.columns[-1]).to_numpy()
    kind = "amounts" if "bins" in PANELS[name] else "states"
    return gym.make("rmab_gym:RMAB-Replay-v0", **{kind: panel}, **PANELS[name])


def replays(quick):
    """Mean reward per step over the whole run, on seeds 0 to 9."""
    header(
        "panel, budget", "rb-stein", "its worst seed", "simple rule", "Kalman rule", "round robin", "against the best"
    )
    ratios = []
    for name, keywords in PANELS.items():
        agents = {"ours": "rb-stein", "simple": SimpleRule, "kalman": KalmanRule, "robin": "round-robin"}
        if "bins" in keywords:
            del agents["kalman"]
        result = compare(make(name), agents, steps=30 if quick else None, seeds=2 if quick else 10, jobs=-1)
        ours = result.rewards.pop("ours").mean(axis=1)
        rivals = {label: rewards.mean() for label, rewards in result.rewards.items()}
        ratios.append(ours.mean() / max(rivals.values()))
        cells = (f"{rivals[label]:.2f}" if label in rivals else "" for label in ("simple", "kalman", "robin"))
        title = f"{name.replace('_', ' ')}, {keywords['budget']}"
        row(title, mean_and_error(ours, 2), f"{ours.min():.2f}", *cells, f"{ratios[-1]:.3f}")
    row("geometric mean", *[""] * 5, f"{np.exp(np.log(ratios).mean()):.3f}")


if __name__ == "__main__":
    run_studies(__doc__, [replays])
