"""Boosted trees on a contact log: the off-the-shelf forecaster that a team could use in our place."""

from itertools import product

import lightgbm
import numpy as np
import pandas as pd

from rmab_agents.families.features import feature_table


def _inputs(log):
    """A row for each sighting but an arm's first, and four growing sets of columns, all from earlier periods."""
    seen = pd.DataFrame({"arm": log.arm, "period": log.period, "state": log.state}).query("state >= 0")
    by_arm = seen.groupby("arm")
    last, gap = by_arm["state"].shift(), by_arm["period"].diff()
    own = {
        "last": last,
        "last_but_one": by_arm["state"].shift(2),
        "gap": gap,
        "gap_before": gap.groupby(seen["arm"]).shift(),
        "visits": by_arm.cumcount(),
        "mean": last.groupby(seen["arm"]).cumsum() / by_arm.cumcount(),
        "fading": last.groupby(seen["arm"]).ewm(halflife=3).mean().droplevel(0),
        "mean_gap": gap.groupby(seen["arm"]).cumsum() / by_arm.cumcount(),
    }
    calendar = {}
    if log.clock.uses_dates:
        dates = pd.to_datetime(seen["period"].map({period: log.clock.label(period) for period in set(log.period)}))
        calendar = {"weekday": dates.dt.weekday, "day_of_year": dates.dt.dayofyear}
    table = feature_table(log).iloc[seen["arm"]].set_axis(seen.index)
    features = {
        name: column if column.dtype.kind == "f" else column.astype("category") for name, column in table.items()
    }
    recent = {"recent": seen["period"].map(seen.groupby("period")["state"].mean().ewm(halflife=2).mean().shift())}
    sets = [own, own | calendar, own | calendar | features, own | calendar | features | recent]
    return seen[last.notna()], [pd.DataFrame(columns)[last.notna()] for columns in sets]


def held_out_loss(log, split):
    """The best of several log losses from period `split` on, which flatters the trees.

    For each set of inputs, the number of trees is found on the last fifth of the fitted part and on a random
    fifth. The trees are then fitted to all of it.
    """
    rows, sets = _inputs(log)
    is_fitted, state = rows["period"] < split, rows["state"]
    by_time = rows["period"] < rows["period"][is_fitted].quantile(0.8)
    at_random = is_fitted & (np.random.default_rng(0).random(len(rows)) < 0.8)
    settings = {"objective": "multiclass", "num_class": len(log.states), "num_leaves": 8, "learning_rate": 0.03}
    settings |= {"verbose": -1, "num_threads": 1, "seed": 0}
    losses = []
    for inputs, is_early in product(sets, (by_time, at_random)):
        early, late, fitted = (
            lightgbm.Dataset(inputs[m], state[m]) for m in (is_early, is_fitted & ~is_early, is_fitted)
        )
        stopping = [lightgbm.early_stopping(50, verbose=False)]
        n_trees = lightgbm.train(settings, early, 2000, valid_sets=[late], callbacks=stopping).best_iteration
        laws = lightgbm.train(settings, fitted, n_trees).predict(inputs[~is_fitted], num_threads=1)
        losses.append(-np.log(laws[np.arange(len(laws)), state[~is_fitted]]).mean())
    return min(losses)
