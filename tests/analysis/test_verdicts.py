import numpy as np
import pandas as pd
import pytest
import scipy.stats
from helpers import Said

from rmab_agents import backtest
from rmab_agents.analysis.backtests import verdicts
from rmab_agents.notes import info
from rmab_agents.planning.estimates import Estimate

CLEAR, DOUBTFUL = Estimate(0.2, 0.1, 0.3), Estimate(0.0, -0.1, 0.1)


def test_a_pick_is_the_share_of_list_lengths_that_reach_a_visit():
    """Against a drawn lot for the ties and a drawn length of list, rounded at random."""
    rng, score = np.random.default_rng(0), np.array([3.0, 1, 3, 0, 7])
    places = (-score + rng.random((40_000, 5)) / 2).argsort(axis=1).argsort(axis=1)
    picked = places < np.floor(5 * rng.random((40_000, 1)) + rng.random((40_000, 1)))
    chances = verdicts.chance_of_pick(np.append(score, [100, 200]), np.repeat([0, 1], [5, 2]))
    assert chances[:5] == pytest.approx(picked.mean(axis=0), abs=0.01)


@pytest.mark.parametrize("by_arm", [True, False])
def test_repeats_of_an_arm_or_a_period_count_once(by_arm):
    means = np.random.default_rng(0).normal(size=12)
    repeated, other = np.repeat(np.arange(12), 20), np.tile(np.arange(20), 12)
    found = verdicts.mean_of(means[repeated], *((repeated, other) if by_arm else (other, repeated)))
    assert found[1:] == pytest.approx(tuple(scipy.stats.ttest_1samp(means, 0).confidence_interval(0.9)))


def verdict_on(n_arms, forecast_gain=CLEAR, n_fitted=500, **weights):
    """Worth is a season, an arm's level, its wait and a secret, by `weights`. The forecast knows them all."""
    rng = np.random.default_rng(0)
    arm, period = (grid.ravel() for grid in np.meshgrid(np.arange(n_arms), np.arange(30)))
    wait, secret, noise, error = rng.normal(size=(4, len(arm)))
    parts = {"season": np.sin(period), "level": rng.normal(size=n_arms)[arm], "wait": wait, "secret": secret}
    mean = sum(weight * parts[name] for name, weight in weights.items())
    visits = verdicts.Visits(arm, period, mean + noise, mean + error / 100, parts["level"], wait + parts["level"], wait)
    return verdicts.decide(verdicts.rank(visits), forecast_gain, n_fitted)


def test_only_what_simple_rules_miss_is_useful():
    assert verdict_on(200, secret=1).word == "useful"
    assert verdict_on(200, season=3).word == "no better"
    assert verdict_on(200, wait=1).word == "no better"
    assert verdict_on(200, DOUBTFUL, level=1).word == "no better"
    assert verdict_on(200, level=1, season=3).reason == Said("forecasts_better", level=verdicts.RIVALS["history"])
    assert verdict_on(4, secret=1).word == verdict_on(1, secret=1).word == "unclear"


def test_a_fit_to_few_visits_can_pass_but_not_fail():
    assert verdict_on(200, n_fitted=10, secret=1).word == "useful"
    word, reason = verdict_on(200, n_fitted=10, wait=1)
    assert word == "unclear"
    assert reason == Said("too_little_fitted", n=10)


def test_a_wide_interval_round_nothing_is_unclear():
    ranking = verdicts.Ranking(50, 10, {"model": 1.0}, dict.fromkeys(verdicts.RIVALS, DOUBTFUL), 0.05, n_unusual=25)
    assert verdicts.decide(ranking, CLEAR, 500).word == "unclear"


@pytest.mark.parametrize("n_finds", [0, 2])
def test_visits_that_found_almost_nothing_cannot_condemn_a_model(n_finds):
    arm, period = np.divmod(np.arange(2000), 10)
    forecast, history, wait = np.random.default_rng(0).random((3, 2000))
    visits = verdicts.Visits(arm, period, 1.0 * (np.arange(2000) < n_finds), forecast, history, history * wait, wait)
    verdict = verdicts.decide(verdicts.rank(visits), DOUBTFUL, 500)
    assert verdict.word == "unclear"
    assert verdict.reason == Said("visits_are_alike", n_unusual=n_finds, n_visits=2000)


@pytest.mark.parametrize(
    ("contact", "effect", "word"),
    [
        ("learned", CLEAR, "useful"),
        ("learned", DOUBTFUL, "unclear"),
        ("learned", None, "unclear"),
        ("none", CLEAR, "no better"),
    ],
)
def test_maintaining_is_useful_only_if_random_contacts_help(contact, effect, word):
    trial, chosen = (
        verdicts.for_maintaining(verdicts.Verdict("useful", info("beats_every_rule")), contact, effect, one)
        for one in (True, False)
    )
    assert trial.word == word
    assert chosen.word != "useful"
    assert (Said("needs_pilot") in chosen.reason.contexts) == (contact != "none")


def test_a_shared_season_is_forecast_but_is_not_useful():
    rng = np.random.default_rng(0)
    arm, period = np.nonzero(rng.random((60, 80)) < 0.4)
    state = 1 * (rng.random(len(arm)) < 0.5 + 0.4 * np.sin(2 * np.pi * period / 8))
    shares = []
    log = pd.DataFrame({"arm": arm, "period": period, "state": state})
    result = backtest(log, contact="none", season=8, progress=shares.append)
    assert result.log_loss_gain["lower"] > 0
    assert result.reward["top_half"] > 1.5 * result.reward["bottom_half"]
    assert result.verdict != "useful"
    assert shares == sorted(shares)
    assert len(set(shares)) > 5
