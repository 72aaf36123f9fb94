"""The log tools on the public logs that docs/benchmarks.md lists, in the folder RMAB_DATA_DIR."""

import os
import sys
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
from common import header, row, run_studies

from rmab_agents import backtest, compare, fit, read_log

FOLDER = Path(os.environ.get("RMAB_DATA_DIR", ""))


FEATURES = "region,land_cover,latitude,elevation"


def _bins():
    return read_log(FOLDER / "edinburgh_bins.csv", arm="Site", time=3, state=5, bins=[50, 75, 90])


def _thinned(name, **keywords):
    """A complete panel with four rows in five hidden at random, as a contact log would be."""
    return read_log(pd.read_csv(FOLDER / name).sample(frac=0.2, random_state=0), **keywords)


def _logs():
    """Each log's name, the log, its split and what a contact does."""
    yield "bins", _bins(), "2016-07-07", "learned"
    for name in ("ticks", "mosquitoes"):
        yield name, read_log(FOLDER / f"{name}.csv", period="week", features=FEATURES), "2019-01-01", "learned"
        yield f"{name}, no features", read_log(FOLDER / f"{name}.csv", period="week"), "2019-01-01", "learned"
    yield "flu, thinned", _thinned("flu.csv"), None, "none"
    yield "bikes, thinned", _thinned("bikes.csv"), None, "none"
    yield "bus stops, thinned", _thinned("bus_stops.csv", state="arrivals", bins=[1, 5]), None, "none"
    activities = "joblessness,school,training,FE,HE,employment"
    yield "school leavers, thinned", _thinned("mvad.csv", time="month", states=activities), None, "none"
    yield "housing", read_log(FOLDER / "housing.csv", period=6, features="sec"), 24, "none"


def forecasts(quick):
    """Held-out log loss. Needs LightGBM, from the extra `peers`."""
    import trees

    header("log", "held out", "this model", "boosted trees", "own history", "one pooled chain", "frequencies")
    for name, log, split, contact in islice(_logs(), 1 if quick else None):
        result = backtest(log, split, contact=contact)
        ours, rival = result.log_loss, trees.held_out_loss(log, log.clock.period_of(result.split, "split"))
        losses = ours["model"], rival, ours["history"], ours["pooled"], ours["frequency"]
        row(name, f"{result.n_held_out:,}", *(f"{loss:.3f}" for loss in losses))


def new_plots(quick):
    """Each fifth of the plots is left out in turn. Will the first visit after the split find ticks?"""
    rows = pd.read_csv(FOLDER / "ticks.csv", parse_dates=["date"])
    later = (
        rows[rows["date"] >= "2019-01-01"].sort_values("date", kind="stable").drop_duplicates("arm").set_index("arm")
    )
    fold = pd.Series(np.random.default_rng(0).permutation(rows["arm"].nunique()) % 5, rows["arm"].unique())
    header("features", "plots", "log loss of finding any tick")
    for features in (FEATURES, ()):
        losses = []
        for left_out in range(1 if quick else 5):
            known = rows[(rows["date"] < "2019-01-01") & (rows["arm"].map(fold) != left_out)]
            model = fit(known, period="week", contact="learned", rewards=[0, 1, 1], features=features)
            for date, plots in later[fold[later.index] == left_out].groupby(pd.Grouper(key="date", freq="W")):
                if len(plots):
                    plan = model.plan(len(plots), date, roster=plots.reset_index(), exclude=model.arms).set_index("arm")
                    chance = plan["expected_reward"][plots.index]
                    losses += list(-np.log(chance.where(plots["state"] > 0, 1 - chance)))
        row(features or "none", len(losses), f"{np.mean(losses):.3f}")


def bins(quick):
    log = _bins()
    header("figure", "value")
    for name, value in backtest(log, "2016-07-07").reward.items():
        row(name, f"{value:.3f}")
    simulated = compare(fit(log).make_env(), steps=50 if quick else 1000, seeds=3, jobs=-1)
    for name, figures in simulated.to_dict()["agents"].items():
        row(f"simulated share of the bound, {name}", f"{figures['share_of_bound']:.3f}")


def housing(quick):
    model = fit(FOLDER / "housing.csv", period=6, contact="none", pooling="full")
    print(f"{model.n_transitions} transitions, log-likelihood {model.log_likelihood:.3f}\n{model.passive.round(4)}")


def mvad(quick):
    """Hide 80% of the rows, and see how near the fit comes to the one-step matrix of the full counts."""
    rows = pd.read_csv(FOLDER / "mvad.csv").sort_values(["id", "month"])
    full = pd.crosstab(rows.groupby("id")["state"].shift(), rows["state"], normalize="index")
    for seed in range(2 if quick else 10):
        kept = rows[np.random.default_rng(seed).random(len(rows)) < 0.2]
        model = fit(kept, states=list(full.columns), contact="none", pooling="full")
        print(f"seed {seed}: largest error {np.abs(model.passive - full.to_numpy()).max():.3f}")


if __name__ == "__main__":
    if "RMAB_DATA_DIR" not in os.environ:
        sys.exit("Skipped: set RMAB_DATA_DIR to the folder of public logs that docs/benchmarks.md lists.")
    run_studies(__doc__, [forecasts, new_plots, bins, housing, mvad])
