"""Simulated contact logs. Run as a script, this rewrites the samples that ship with the package."""

from pathlib import Path

import numpy as np
import pandas as pd

import rmab_agents


def _draw(laws, rng):
    return (laws.cumsum(axis=-1)[..., :-1] < rng.random((*laws.shape[:-1], 1))).sum(axis=-1)


def simulate(passive, active, chances, n_days, rng, miss=0.05, absence=None, season=0.0):
    """Rows (arm, day, state) when arm i is tried each day with chance `chances[i]`; a miss has state −1.

    `absence`, `[2, arms]`, gives the first and last day of a spell in which an arm is not tried. `season`
    is how far a yearly cycle moves the log-odds of rising.
    """
    arms, rows = np.arange(len(passive)), []
    state = np.zeros(len(passive), int)
    for day in range(n_days):
        tried = rng.random(len(arms)) < chances
        if absence is not None:
            tried &= (day < absence[0]) | (day > absence[1])
        reached = tried & (rng.random(len(arms)) >= miss)
        rows.append(np.stack([arms, np.full_like(arms, day), np.where(reached, state, -1)], axis=1)[tried])
        laws = np.where(reached[:, None], active[arms, state], passive[arms, state])
        if season:
            laws *= np.exp(season * np.sin(2 * np.pi * day / 365.2425) * (np.arange(laws.shape[1]) > state[:, None]))
            laws /= laws.sum(axis=1, keepdims=True)
        state = _draw(laws, rng)
    return pd.DataFrame(np.concatenate(rows), columns=["arm", "day", "state"])


def ladders(up, down, n_states):
    moves = up[:, None, None] * np.eye(n_states, k=1) + down[:, None, None] * np.eye(n_states, k=-1)
    return moves + np.eye(n_states) * (1 - moves.sum(axis=-1, keepdims=True))


def farms(rng, n_farms=60, n_days=180):
    """Farms whose surplus builds up at very different speeds, and is mostly cleared by a visit."""
    pace = np.exp(rng.normal(-2.3, 0.9, n_farms)).clip(max=0.7)
    passive = ladders(pace, np.full(n_farms, 0.03), 3)
    active = np.broadcast_to([0.9, 0.08, 0.02], passive.shape)
    return simulate(passive, active, np.full(n_farms, 0.15), n_days, rng), passive, active


def kinds(rng, n_kinds, n_arms=300, n_days=80):
    """Looks at arms of `n_kinds` kinds, each with a random four-state chain of its own."""
    chains = (0.3 * np.eye(4) + 0.7 * rng.dirichlet(np.full(4, 0.5), (n_kinds, 4)))[np.arange(n_arms) % n_kinds]
    return simulate(chains, chains, np.full(n_arms, 0.4), n_days, rng, miss=0)


def outreach(n_rows, n_clients, n_days, rng):
    """About `n_rows` visits to clients on a four-step ladder, with seasons. One in five is lost for years."""
    pace = np.exp(rng.normal(-5, 0.7, n_clients))
    passive, active = ladders(pace, 1.5 * pace, 4), ladders(np.full(n_clients, 0.08), pace, 4)
    start = rng.integers(n_days // 2, size=n_clients)
    length = (rng.random(n_clients) < 0.2) * rng.integers(n_days // 7, n_days // 2, size=n_clients)
    weights = rng.gamma(2, size=n_clients) + 0.1
    chances = n_rows * weights / (weights @ (n_days - length))
    return dated(
        simulate(passive, active, chances, n_days, rng, absence=(start, start + length), season=0.5), "2007-10-02"
    )


def orchards(rng, n_farms=48, n_days=580):
    """Kilos from a food rescue. Lots ripen by crop and spoil, and two teams each make four calls on a weekday."""
    crops = {"berries": (170, 0.8), "melons": (225, 0.88), "pears": (275, 0.95), "cabbage": (40, 0.93)}  # peak, lasts
    crop, team = rng.choice(list(crops), n_farms), np.array(["east", "west"]).repeat(n_farms // 2)
    peak, lasts = np.array([crops[name] for name in crop]).T
    size, stock, waited, rows = rng.lognormal(3.5, 0.8, n_farms), np.zeros(n_farms), np.zeros(n_farms), []
    for date in pd.date_range("2024-01-01", periods=n_days):
        ripeness = np.exp(2 * np.cos(2 * np.pi * (date.day_of_year - peak) / 365.25) - 2)
        stock, waited = lasts * stock + size * rng.gamma(rng.poisson(0.4 * ripeness)), waited + 1
        turns = (waited * rng.lognormal(0, 0.8, n_farms)).reshape(2, -1).argsort(axis=1)[:, -4:] + [[0], [n_farms // 2]]
        for farm in turns.ravel() if date.day_of_week < 5 else ():
            answers, waited[farm] = rng.random() < 0.85, 0
            rows.append((f"SIM-{farm + 1:02}", date, round(stock[farm]) if answers else None, team[farm], crop[farm]))
            stock[farm] *= not answers
    return pd.DataFrame(rows, columns=["farm", "date", "kg", "team", "crop"]).astype({"kg": "Int64"})


def dated(log, first_day):
    dates = (np.datetime64(first_day) + log.pop("day").to_numpy()).astype(str)
    return log.assign(date=dates)[["arm", "date", "state"]]


if __name__ == "__main__":
    sample = dated(farms(np.random.default_rng(0))[0], "2025-03-03")
    sample["arm"] = [f"SIM-{arm + 1:02}" for arm in sample["arm"]]
    sample["state"] = np.array(["nothing", "a little", "plenty", ""])[sample["state"]]
    path = Path(rmab_agents.__file__).parent / "data" / "farms.csv"
    sample.to_csv(path, index=False, header=["farm", "date", "status"], lineterminator="\n")
    orchards(np.random.default_rng(0)).to_csv(path.with_name("kilos.csv"), index=False, lineterminator="\n")
