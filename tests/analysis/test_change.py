"""Arms that differ, change and follow seasons, and a model that goes on learning. Every log here is simulated."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import Said, refused
from scipy.special import expit, logit
from simulated import contacts, kinds, panel

from rmab_agents import backtest, fit, read_log

LOOKING = {"contact": "none", "rewards": [0, 1]}


def expected(model, **keywords):
    return model.plan(999, **keywords).set_index("arm")["expected_reward"]


def visits(arm, states, first):
    return pd.DataFrame({"arm": arm, "period": first + 2 * np.arange(len(states)), "state": states})


@pytest.fixture(scope="module")
def varied():
    rng = np.random.default_rng(0)
    return contacts(panel(np.tile(rng.normal(-0.5, 1.3, 80), (60, 1)), rng))


@pytest.fixture(scope="module")
def seasonal():
    """Two regions whose seasons are a quarter of a cycle apart, and arms whose size matters."""
    rng = np.random.default_rng(1)
    roster = pd.DataFrame(
        {"arm": range(100), "region": np.resize(["north", "south"], 100), "size": rng.lognormal(5, 1, 100)}
    )
    phase = np.pi * (np.arange(120)[:, None] / 10 + (roster["region"] == "south").to_numpy() / 2)
    return contacts(panel(1.5 * np.sin(phase) + np.log(roster["size"].to_numpy()) - 5.5, rng, rate=0.3)), roster


@pytest.mark.parametrize("first", [0, 60], ids=["entered late", "after the fit"])
@pytest.mark.parametrize("pooling", ["partial", "none"])
def test_a_newer_log_teaches_of_new_arms(varied, pooling, first):
    model = fit(varied, pooling=pooling, **LOOKING)
    newer = pd.concat([visits("rich", [1] * 18 + [0, 0], first), visits("poor", [0] * 20, first)])
    worth = expected(model, log=newer, date=105)
    assert worth["rich"] > worth["poor"] + 0.25


def alike(before, after, seed, n_later=30):
    """Forty like arms with no memory, whose chance of state 1 is `before` for 60 periods and then `after`."""
    odds = logit(np.repeat([before, after], [60, n_later]))[:, None] + np.zeros(40)
    return contacts(panel(odds, np.random.default_rng(seed), stickiness=0))


@pytest.mark.parametrize(("usual", "odd"), [(0.15, 0.9), (0.85, 0.1)])
@pytest.mark.parametrize("seed", range(2))
def test_an_arm_unlike_all_the_fitted_ones_is_believed(usual, odd, seed):
    model = fit(alike(usual, usual, seed, n_later=0), **LOOKING)
    newer = visits("odd", np.tile(np.arange(10) > 0, 2) == (odd > 0.5), 60).astype({"state": int})
    for date in (99, 100):
        worth = expected(model, log=newer, date=date)
        assert worth.pop("odd") == pytest.approx(odd, abs=0.2)
        assert worth.mean() == pytest.approx(usual, abs=0.06)


@pytest.mark.parametrize(("before", "after", "word"), [(0.15, 0.85, "higher"), (0.7, 0.3, "lower")])
def test_a_change_of_all_arms_after_the_fit_is_followed_and_named(before, after, word):
    rows = alike(before, after, seed=0)
    contact_list = fit(rows.query("period < 60"), **LOOKING).plan(40, log=rows)
    assert contact_list["expected_reward"].mean() == pytest.approx(after, abs=0.15)
    assert re.match(f"since about (60|61|62), visits have found {word}", contact_list.attrs["warnings"][0])
    unchanging = fit(rows.query("period < 60"), pooling="full", **LOOKING)
    assert unchanging.plan(40, log=rows).attrs["warnings"][0] == Said("states_have_shifted")


def test_groups_that_change_places_after_the_fit_are_followed_and_named():
    sides = np.resize([1, -1], 60)
    rows = contacts(panel(1.5 * np.outer(np.repeat([1, -1], [80, 20]), sides), np.random.default_rng(0), stickiness=0))
    rows = rows.assign(side=np.where(sides[rows["arm"]] > 0, "east", "west"))
    contact_list = fit(rows.query("period < 80"), features="side", **LOOKING).plan(20, log=rows)
    assert (sides[contact_list["arm"].astype(int)] < 0).all()
    assert re.search("side is ('east' have found lower|'west' have found higher)", contact_list.attrs["warnings"][0])


def test_a_fit_finds_groups_that_change_places_slowly_and_are_seldom_seen():
    """Within one period such groups hardly agree, and over the whole log their differences cancel."""
    sides = np.resize([1, -1], 40)
    odds = 0.8 * np.outer(np.repeat([1, -1], 300), sides)
    rows = contacts(panel(odds, np.random.default_rng(0), stickiness=0, rate=0.05))
    model = fit(rows.assign(side=np.where(sides[rows["arm"]] > 0, "east", "west")), features="side", **LOOKING)
    worth = expected(model)
    assert np.abs(worth - expit(odds[-1, worth.index.astype(int)])).mean() < 0.115


def test_a_state_first_seen_after_the_fit_is_a_change_even_if_the_mean_stays():
    rng, rows = np.random.default_rng(0), alike(0.5, 0.4, seed=0, n_later=60)
    rows = rows.assign(state=rows["state"] * np.where((rows["period"] >= 60) & (rng.random(len(rows)) < 0.25), 2, 1))
    model = fit(rows.query("period < 60"), states=[0, 1, 2], contact="none")
    assert model.plan(1, log=rows).attrs["warnings"][0] == Said("states_have_shifted")


def test_waits_far_past_those_of_the_log_are_noted(varied):
    model = fit(varied, pooling="full", **LOOKING)
    assert Said("untried_waits") not in model.plan(80).attrs["notes"]
    assert Said("untried_waits", n=5) in model.plan(5, 200).attrs["notes"]


@pytest.mark.parametrize("chance", [0.02, 0.3])
def test_newer_rows_like_the_old_ones_get_no_warning(chance):
    rows = alike(chance, chance, seed=1, n_later=200)
    assert not fit(rows.query("period < 60"), **LOOKING).plan(40, log=rows).attrs["warnings"]


def test_an_arm_fitted_alone_can_outgrow_its_particles(varied):
    model = fit(varied, pooling="none", **LOOKING)
    assert not model.plan(1, log=visits("new", [1, 0], 60)).attrs["warnings"]
    assert model.plan(1, log=visits("new", [1, 0] * 100, 60)).attrs["warnings"][0] == Said(
        "arms_overtaxed", arms=["new"]
    )


@pytest.mark.parametrize("pooling", ["partial", "full", "none"])
def test_rows_count_once_however_they_come(varied, pooling):
    varied = varied.assign(state=varied["state"].mask(np.arange(len(varied)) % 9 == 0, -1))
    early, late = varied.query("period < 40"), varied.query("period >= 40")
    model = fit(early, pooling=pooling, **LOOKING)
    pd.testing.assert_frame_equal(model.plan(80, log=early), model.plan(80))
    for rows in (varied, pd.concat([late, varied])):
        pd.testing.assert_frame_equal(model.plan(80, log=rows), model.plan(80, log=late))


def test_no_forecast_uses_its_own_period_or_a_later_one(seasonal):
    rows, roster = seasonal
    options = {"roster": roster, "features": "region,size"}
    model = fit(rows.query("period < 80"), **options, **LOOKING)
    assert model.prior.coefficients.any()

    def forecasts(table):
        posterior = model.updated([read_log(table, **options)], []).posterior
        return posterior.track.laws[posterior.sightings.period <= 100], posterior.track.laws[
            posterior.sightings.period > 100
        ]

    (before, after), (flipped, changed) = (
        forecasts(rows),
        forecasts(rows.assign(state=rows["state"].mask(rows["period"] >= 100, 1 - rows["state"]))),
    )
    np.testing.assert_allclose(flipped, before, rtol=1e-12)
    np.testing.assert_allclose(forecasts(rows.query("period <= 100"))[0], before, rtol=1e-12)
    assert np.abs(changed - after).max() > 0.1


def test_a_backtest_scores_the_forecasts_that_daily_plans_give(seasonal):
    rows, roster = seasonal
    rows = rows.query("period < 84")
    result, losses = backtest(rows, 80, roster=roster, features="region,size", **LOOKING), []
    for period, today in rows.query("period >= 80").groupby("period"):
        chance = expected(result.model, log=rows[rows["period"] < period], date=period)[
            today["arm"].astype(str)
        ].to_numpy()
        losses += list(-np.log(np.where(today["state"], chance, 1 - chance)))
    assert result.log_loss["model"] == pytest.approx(np.mean(losses), abs=2e-3)


def test_a_feature_recorded_later_does_not_reach_back(varied):
    outcome = varied.groupby("arm")["state"].transform("mean")
    told = varied.assign(score=outcome.where((varied["period"] >= 50) | (varied["arm"] < 40)))
    plain = told.assign(score=told["score"].where(told["arm"] < 40))
    one, other = (backtest(rows, 6, features="score", **LOOKING).log_loss["model"] for rows in (told, plain))
    assert one == other


def test_on_random_states_it_does_no_better_than_chance(seasonal):
    rows, roster = seasonal
    noise = rows.assign(state=np.random.default_rng(0).integers(3, size=len(rows)))
    loss = backtest(noise, roster=roster, features="region,size", contact="learned").log_loss["model"]
    assert np.log(3) - 0.003 < loss < np.log(3) + 0.01


def test_seasons_and_features_help_and_200_useless_ones_cost_little(seasonal):
    rows, roster = seasonal
    rng = np.random.default_rng(2)
    useless = {f"x{n}": rng.normal(size=100) if n % 2 else rng.choice(list("abcde"), 100) for n in range(200)}
    roster = pd.concat([roster, pd.DataFrame(useless)], axis=1)

    def loss(**keywords):
        return backtest(rows, 80, roster=roster, **keywords, **LOOKING).log_loss["model"]

    informed, plain = loss(features="region,size"), loss()
    assert informed + 0.01 < plain < loss(season="none") - 0.05
    assert loss(features=["region", "size", *useless]) < informed + 0.003


def test_features_give_an_arm_with_no_history_its_estimate(seasonal):
    rows, roster = seasonal
    model = fit(rows, roster=roster, features=["region", "size"], season=20, **LOOKING)
    new = [["big", "North", "$2,000"], ["small", "north", "10"], ["elsewhere", "west", "150"], ["blank", None, "n/a"]]
    peak, trough = (expected(model, roster=pd.DataFrame(new, columns=roster.columns), date=date) for date in (125, 135))
    assert peak["big"] > peak["elsewhere"] > peak["small"]
    assert peak["big"] > peak["blank"] > peak["small"]
    assert peak["elsewhere"] > trough["elsewhere"] + 0.2


def test_an_arm_that_changes_is_followed():
    rng = np.random.default_rng(0)
    sign = np.where(np.arange(150)[:, None] < rng.integers(20, 130, 60), 1, -1) * np.resize([1, -1], 60)
    rows, is_high = contacts(panel(2.0 * sign - 0.5, rng)), sign[-1] > 0
    for season, least, most in ((None, 0.5, 1), ("none", -1, 0.35)):
        worth = expected(fit(rows, season=season, **LOOKING), date=153)[np.arange(60).astype(str)].to_numpy()
        assert least < worth[is_high].mean() - worth[~is_high].mean() < most


def test_a_weekly_cycle_is_found_in_dates_and_a_trend_is_not_carried_on():
    rng, days = np.random.default_rng(0), np.arange(70)[:, None]
    rows = contacts(panel(2.0 * (days % 7 >= 5) + days / 40 - 2.5 + np.zeros(80), rng))
    model = fit(rows.assign(period=pd.Timestamp("2024-01-01") + pd.to_timedelta(rows["period"], "D")), **LOOKING)
    wednesday, sunday, years_on = (
        expected(model, date=day).mean() for day in ("2024-03-27", "2024-03-31", "2030-03-27")
    )
    assert sunday > wednesday + 0.25
    assert years_on == pytest.approx(wednesday, abs=0.1)


def test_a_cycle_that_arms_follow_at_opposite_times_is_reported():
    waves = 2 * np.sin(2 * np.pi * np.arange(100)[:, None] / 7) * np.resize([1, -1], 40)
    model = fit(contacts(panel(waves, np.random.default_rng(0), stickiness=0)), season=7, **LOOKING)
    assert [season["differs"] for season in model.to_dict()["findings"]["seasons"]] == [True]
    assert "No repeating season" not in model.summary()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"season": "spring"}, Said("bad_season")),
        ({"season": 1}, Said("bad_season")),
        ({"season": "week"}, Said("season_needs_dates")),
        ({"season": 7, "pooling": "none"}, Said("needs_pooling")),
        ({"features": "height"}, Said("no_such_column", name="height")),
        ({"action": "period"}, Said("columns_not_found")),
        ({"features": "arm"}, Said("columns_not_found")),
    ],
)
def test_a_wrong_option_is_named(varied, keywords, message):
    with refused(message):
        fit(varied, **keywords)


@pytest.mark.parametrize(
    "spelt",
    [
        lambda size: size.round().astype(str).mask(np.arange(100) % 4 == 0, "unknown"),
        lambda size: (pd.Timestamp("2001-01-01") + pd.to_timedelta(size.round(), "D")).dt.strftime("%d %B %Y"),
        lambda size: np.where(size > 150, "Yes", "no"),
    ],
    ids=["among words", "dates", "yes and no"],
)
def test_a_feature_is_used_however_it_is_written(seasonal, spelt):
    rows, roster = seasonal
    model = fit(rows, roster=roster.assign(size=spelt(roster["size"])), features="size", season="none", **LOOKING)
    assert model.prior.coefficients[1, 0] > 0.2


def test_ticks_and_blanks_for_contacts_are_told_what_to_fill_in(varied):
    with refused("blank_action", column="called"):
        fit(varied.assign(called=np.resize(["x", ""], len(varied))), action="called")


def test_what_cannot_be_used_is_said(seasonal):
    rows, roster = seasonal
    roster = roster.assign(site="s" + roster["arm"].astype(str), country="Wales")
    model = fit(rows, roster=roster, features="region,site,country", season=365)
    assert re.findall(r"'(\w+)' cannot be used", " ".join(model.warnings)) == ["site", "country"]
    assert Said("season_unused") in model.warnings
    assert (
        Said("feature_label_unknown", example="nroth")
        in model.plan(1, roster=pd.DataFrame({"arm": ["new"], "region": "nroth"})).attrs["notes"]
    )


def test_svgd_improves_the_forecasts_of_arms_that_come_in_kinds():
    log = kinds(np.random.default_rng(0))
    moved, gaussian = (backtest(log, contact="none", season="none", svgd_steps=n).log_loss["model"] for n in (None, 0))
    assert moved < gaussian - 0.002
