"""Whether claims about a contact's effect, and the results of pilots, hold as often as they say. All is simulated."""

import numpy as np
import pandas as pd
from common import header, row, run_studies
from joblib import Parallel, delayed

from rmab_agents import assign_pilot, evaluate_pilot, fit

N_ARMS, HISTORY, LENGTH, RUNS_IN_A_WORLD = 200, 400, 91, 10


class Farms:
    """Lots of very unequal sizes, which spoil. A gain scales up the lots of the list's group."""

    flags = {"collected": "found"}  # noqa: RUF012

    def __init__(self, rng):
        self.size, self.state = rng.lognormal(2, 0.8, N_ARMS), np.zeros(N_ARMS)

    def step(self, reached, lift, rng):
        self.state = 0.9 * self.state * ~reached + (1 + lift) * self.size * rng.gamma(rng.poisson(0.2, N_ARMS))

    def outcome(self, rows):
        return rows.groupby("arm")["found"].sum().reindex(range(N_ARMS), fill_value=0).to_numpy()


class Clients:
    """Three states, which a contact does not move. A gain makes the list's group rise faster."""

    flags = {"state": "found", "contact": "learned", "objective": "maintain", "rewards": [0, 1, 2]}  # noqa: RUF012

    def __init__(self, rng):
        self.pace, self.state = rng.lognormal(-4.7, 0.5, N_ARMS), rng.integers(3, size=N_ARMS)

    def step(self, reached, lift, rng):
        luck = rng.random(N_ARMS)
        self.state = (self.state + (luck < (1 + lift) * self.pace) - (luck > 0.99)).clip(0, 2)

    def outcome(self, rows):
        return self.state


def run(world, days, lift, rng, closes=False):
    """A tenth of the arms are tried each day, or all on a closing day, and one attempt in ten fails."""
    rows, reached = [], np.zeros(N_ARMS, bool)
    for day in days:
        world.step(reached, lift, rng)
        tried = (rng.random(N_ARMS) < 0.1) | (closes and day == days[-1])
        reached = tried & (rng.random(N_ARMS) < 0.9)
        rows.append(
            np.column_stack([range(N_ARMS), np.full(N_ARMS, day), np.where(reached, world.state, np.nan)])[tried]
        )
    return pd.DataFrame(np.concatenate(rows), columns=["arm", "day", "found"])


def pilots_in_a_world(kind, seed):
    """For pilots with no gain and with the detectable one: whether the interval covers it, and is above 0."""
    rng = np.random.default_rng(seed)
    world, days = kind(rng), range(HISTORY, HISTORY + LENGTH)
    model = fit(run(world, range(HISTORY), 0, rng), arm="arm", time="day", **kind.flags)
    before = world.state.copy()

    def trial(lift, luck):
        world.state = before.copy()
        return run(world, days, lift, np.random.default_rng([seed, luck]), closes=kind is Clients)

    lifts = np.array([0, 0.5, 1, 2, 4])
    means = np.array([np.mean([world.outcome(trial(lift, 100 + n)).mean() for n in range(30)]) for lift in lifts])
    found = []
    for number in range(RUNS_IN_A_WORLD):
        pilot = assign_pilot(model, seed=number)
        listed = np.isin(range(N_ARMS), pilot["arm"][pilot["group"] == "list"].astype(int))
        for gain in (0, pilot.attrs["detectable"][1]["gain"]):
            result = evaluate_pilot(model, trial(np.interp(gain, means - means[0], lifts) * listed, number), pilot).gain
            found.append([result["lower"] <= gain <= result["upper"], result["lower"] > 0])
    return np.reshape(found, (-1, 4))


def pilots(quick):
    """200 pilots of each kind, ten in each of 20 worlds. Each has 200 arms and lasts three months."""
    header("outcome", "no gain: covered", "claimed", "detectable gain: covered", "found")
    for name, kind in (("collected", Farms), ("closing state", Clients)):
        found = Parallel(-1)(delayed(pilots_in_a_world)(kind, seed) for seed in range(1 if quick else 20))
        row(name, *(f"{share:.2f}" for share in np.concatenate(found).mean(axis=0)))


def claims(lowest_reach, seed):
    """Whether a fit to clients whom contact does not help has an interval above 0, and whether it warns."""
    rng = np.random.default_rng(seed)
    world, rows = Clients(rng), []
    for week in range(100):
        for _ in range(4):
            world.step(None, 0, rng)
        reached = rng.random(N_ARMS) < 0.8 * np.where(world.state == 0, lowest_reach, 1)
        tried = np.flatnonzero(rng.random(N_ARMS) < 0.4)
        rows.append(pd.DataFrame({"arm": tried, "week": week, "found": np.where(reached, world.state, -1)[tried]}))
    model = fit(pd.concat(rows), arm="arm", time="week", **Clients.flags)
    return (model.effect.lower > 0).any(), model.to_dict()["effect_is_doubtful"]


def uneven_reach(quick):
    """20 logs of each kind, in none of which a contact helps."""
    header(
        "the lowest state's reach, against the others'", "an interval above 0", "warned", "the first without the second"
    )
    for lowest_reach in (1, 0.9, 0.8):
        above, warned = np.transpose(
            Parallel(-1)(delayed(claims)(lowest_reach, seed) for seed in range(2 if quick else 20))
        )
        row(lowest_reach, above.sum(), warned.sum(), (above & ~warned).sum())


if __name__ == "__main__":
    run_studies(__doc__, [pilots, uneven_reach])
