"""What is said of a log that has only just begun. Every log here is simulated."""

import numpy as np
import pandas as pd
import pytest
from helpers import Said, refused

from rmab_agents import backtest, fit

COLUMNS = ["site", "period", "state"]


def weekly_round(n_weeks, n_sites=30):
    """A visit empties a site. Half of them fill nine times as fast as the others."""
    rng = np.random.default_rng(0)
    week, site = np.divmod(np.arange(n_weeks * n_sites), n_sites)
    state = rng.binomial(7, np.where(site % 2, 0.05, 0.45)).clip(max=2)
    return pd.DataFrame({"site": [f"S{number}" for number in site], "period": 7 * week + site % 5, "state": state})


@pytest.fixture(scope="module")
def model():
    return fit(weekly_round(3))


def test_unlike_arms_are_not_taken_for_contacts_that_only_look(model):
    assert "--contact none" not in " ".join(model.warnings + fit(weekly_round(2, n_sites=200)).warnings)


def test_contacts_that_only_look_are_noticed_in_two_weeks():
    rng, state, rows = np.random.default_rng(0), np.arange(40) % 3, []
    for period in range(15):
        state = np.where(rng.random(40) < 0.1, rng.integers(3, size=40), state)
        rows += [(site, period, state[site]) for site in rng.choice(40, 8, replace=False)]
    assert Said("other_contact_fits_better", best="none") in fit(pd.DataFrame(rows, columns=COLUMNS)).warnings


def test_a_backtest_offers_only_splits_that_work():
    with refused("no_split_will_do"):
        backtest(weekly_round(2), period=7)
    with refused("bad_split", first="8", last="11"):
        backtest(weekly_round(2))
    warnings = backtest(weekly_round(2), split=8).to_dict()["warnings"]
    assert warnings[0] == Said("few_transitions", n=6)
    assert warnings[0].endswith("(This is about the rows before 8.)")
    assert "--contact none" not in " ".join(warnings)


@pytest.mark.parametrize(("period", "date", "is_noted"), [(21, None, False), (80, None, True), (80, 21, False)])
def test_a_lone_late_row_that_sets_a_plans_date_is_named(model, period, date, is_noted):
    notes = model.plan(1, date, log=pd.DataFrame([("S0", period, 1)], columns=COLUMNS)).attrs["notes"]
    assert (Said("late_rows", n=1, last="80", end="18") in notes) == is_noted


def test_ids_that_a_plan_matches_are_not_also_said_to_be_kept_apart(model):
    rows = pd.DataFrame([(site, 21, 1) for site in ("s1", "S1", "new", "NEW")], columns=COLUMNS)
    notes = " ".join(model.plan(1, log=rows).attrs["notes"])
    assert "kept apart: 'NEW' and 'new'." in notes
    assert "as 's1' to 'S1'" in notes


def test_days_off_do_not_shorten_a_working_days_list(model):
    assert (model.log.budget(), model.log.working_budget()) == (5, 6)
