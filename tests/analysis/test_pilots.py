"""Pilots. Every log here is simulated."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from helpers import Said, rmab

from rmab_agents import assign_pilot, evaluate_pilot, fit
from rmab_agents.analysis.pilots import outcomes

N = 80
SIZE = np.geomspace(1, 30, N)
ROSTER = pd.DataFrame({"arm": range(N), "team": ["a"] * 20 + ["b"] * 60})


def visits(days, factor=1.0, seed=0):
    """Every arm on every fifth day."""
    arm, day = np.nonzero((np.arange(N)[:, None] + days) % 5 == 0)
    kg = (SIZE * factor)[arm] * np.random.default_rng(seed).gamma(4, 0.25, len(arm))
    return pd.DataFrame({"arm": arm, "day": days[day], "kg": kg})


@pytest.fixture(scope="module")
def model():
    return fit(visits(np.arange(300)), collected="kg", season="none", noun="farm", unit="kg")


def on_list(pilot):
    return np.isin(range(N), pilot["arm"][pilot["group"] == "list"].astype(int))


def test_the_split_is_even_within_teams_and_histories(model):
    pilots = np.array([on_list(assign_pilot(model, by="team", roster=ROSTER, seed=seed)) for seed in range(20)])
    assert (pilots[:, :20].sum(axis=1) == 10).all()
    assert (pilots.sum(axis=1) == 40).all()
    assert np.abs(pilots @ SIZE / SIZE.sum() - 0.5).max() < 0.02  # by plain lot, the deviation would be 0.04
    assert 0.1 <= pilots.mean(axis=0).min() <= pilots.mean(axis=0).max() <= 0.9
    assert on_list(assign_pilot(model, share=0.75)).sum() == 60


def test_the_detectable_gain_is_that_of_the_textbook(model):
    """In 91 days an arm has about 18 visits, each with the variance of its size squared over 4."""
    pilot = assign_pilot(model)
    deviation = np.sqrt(18.2 * np.mean(SIZE**2) / 4)
    assert pilot.attrs["detectable"][1]["gain"] == pytest.approx(2.49 * deviation * np.sqrt(4 / N), rel=0.3)
    assert not pilot.attrs["warnings"]
    assert assign_pilot(model, roster=ROSTER[:12], only_roster=True).attrs["warnings"][0] == Said("pilot_is_too_small")


def test_with_no_history_the_comparison_is_welchs():
    rng = np.random.default_rng(0)
    group, outcome = np.arange(50) < 20, rng.normal(size=50) * np.repeat([3, 1], [20, 30])
    expected = scipy.stats.ttest_ind(outcome[group], outcome[~group], equal_var=False).confidence_interval(0.9)
    assert outcomes.compare(outcome, group, np.zeros((50, 1))).gain[1:] == pytest.approx(tuple(expected))


@pytest.mark.parametrize(("gain", "verdict"), [(0.2, "useful"), (-0.2, "no better")])
def test_a_gain_is_found_for_each_arm_and_each_contact(model, gain, verdict):
    pilot = assign_pilot(model)
    result = evaluate_pilot(model, visits(np.arange(300, 400), 1 + gain * on_list(pilot), seed=1), pilot).to_dict()
    assert result["verdict"] == verdict
    assert result["gain"]["mean"] == pytest.approx(20 * gain * SIZE.mean(), rel=0.25)
    assert result["gain_per_contact"]["mean"] == pytest.approx(result["gain"]["mean"] / 20)
    assert not result["warnings"]


def test_unlike_effort_and_losses_are_named(model):
    pilot, rows = assign_pilot(model), visits(np.arange(300, 400), seed=1)
    is_usual = ~on_list(pilot)[rows["arm"]]
    rows["kg"] = rows["kg"].astype(object).mask(is_usual & (rows["day"] >= 357), "shut")
    rows = rows[~is_usual | (rows["day"] < 360)]
    result = evaluate_pilot(model, rows, pilot, closed="shut")
    assert result.gain["lower"] > 0
    assert result.verdict == "unclear"
    assert [result.warnings[0] == Said("unlike_contacts"), result.warnings[1] == Said("unlike_losses")] == [True] * 2


def test_maintaining_is_judged_by_a_closing_round():
    def seen(days, chance):
        rows = visits(days)
        return rows.assign(kg=1 * (np.random.default_rng(0).random(len(rows)) < chance[rows["arm"]]))

    model = fit(
        seen(np.arange(100), np.full(N, 0.5)),
        state="kg",
        contact="learned",
        objective="maintain",
        rewards=[0, 1],
        pooling="full",
    )
    pilot = assign_pilot(model)
    assert "closing round" in " ".join(pilot.attrs["notes"])
    rows = seen(np.arange(100, 160), np.where(on_list(pilot), 0.9, 0.3))
    result, last = evaluate_pilot(model, rows, pilot), rows.groupby("arm")["kg"].last()
    assert (result.verdict, result.groups["list"]["mean"]) == ("useful", last[on_list(pilot)].mean())
    partial = evaluate_pilot(model, rows[(rows["day"] < 130) | (rows["arm"] % 4 == 0)], pilot)
    assert partial.verdict == "unclear"
    assert partial.warnings[0] == Said("no_closing_round")
    leaves = on_list(pilot)[rows["arm"]] & (rows["arm"] % 2 == 0) & (rows["day"] >= 150)
    thinned = evaluate_pilot(
        model, rows.assign(kg=rows["kg"].astype(object).mask(leaves, "gone")), pilot, closed="gone"
    )
    assert (thinned.gain["lower"] > 0, thinned.verdict, thinned.reason == Said("pilot_unlike_losses")) == (
        True,
        "unclear",
        True,
    )


def test_a_pilot_through_the_commands(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model.save("model.npz")
    assert "would show 4 times in 5" in rmab("pilot", "assign", "model.npz", "--seed", 3).stdout
    assert "never replaced" in rmab("pilot", "assign", "model.npz").stderr
    pilot = pd.read_csv("pilot.csv", dtype=str)

    def listed(n_new):
        roster = pd.DataFrame({"arm": [f"new {number}" for number in range(n_new)]})
        return set(model.plan(999, roster=roster, pilot="pilot.csv")["arm"])

    assert listed(200) - {f"new {number}" for number in range(200)} == set(pilot["arm"][pilot["group"] == "list"])
    assert listed(20) < listed(200)
    assert len(listed(200)) == pytest.approx(140, abs=20)
    visits(np.arange(300, 330), seed=1).to_csv("later.csv", index=False)
    result = json.loads(rmab("pilot", "evaluate", "model.npz", "later.csv", "--report", "pilot.html", "--json").stdout)
    assert f"Verdict: {result['verdict']}" in (tmp_path / "pilot.html").read_text(encoding="utf-8")
    assert "before the pilot's start" in rmab("pilot", "evaluate", "model.npz").stderr


def test_a_doubt_about_the_rows_reaches_the_report_without_an_id(model, tmp_path):
    pilot, rows = assign_pilot(model), visits(np.arange(300, 400), seed=1)
    rows.loc[0, "kg"] = 54_321
    assert evaluate_pilot(model, rows, pilot, sheet=None, report=tmp_path / "pilot.html").warnings[-1] == Said(
        "amount_dwarfs_others"
    )
    page = (tmp_path / "pilot.html").read_text(encoding="utf-8")
    assert "2 doubt(s)" in page and "54,321" not in page
