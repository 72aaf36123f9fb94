"""Every figure in a summary is a plain count of the log, and no effect is claimed that it cannot show."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import Said
from scipy.special import expit
from simulated import contacts, panel

from rmab_agents import Model, backtest, fit
from rmab_agents.inference.model.calendar import TREND


def logged(states, is_seen):
    period, arm = np.nonzero(is_seen)
    date = pd.Timestamp("2020-01-06") + pd.to_timedelta(7 * period, "D")
    return pd.DataFrame({"arm": arm, "date": date, "state": states[period, arm], "side": np.array(["a", "b"])[arm % 2]})


def sticky(odds, rng, keep=0.8):
    states = 1 * (rng.random(odds.shape) < expit(odds))
    for period in range(1, len(odds)):
        states[period] = np.where(rng.random(odds.shape[1]) < keep, states[period - 1], states[period])
    return states


def thin_tail(rng):
    """All get worse as time goes by. Nearly all leave within 12 weeks, and one stays for 60."""
    weeks = np.arange(60)[:, None]
    stays = np.append(59, rng.integers(3, 12, 299))
    return logged(sticky(np.tile(0.4 * weeks - 3, 300), rng, keep=0.6), weeks <= stays)


def rising(rng):
    odds = np.tile(np.linspace(-2, 2, 40)[:, None], 100)
    return logged(sticky(odds, rng, keep=0.3), rng.random(odds.shape) < 0.5)


def seasonal(rng):
    odds = 3 * np.cos(2 * np.pi * (np.arange(156)[:, None] - 24) / 52.18) + 1.5 * (np.arange(40) % 2)
    return logged(sticky(odds, rng), rng.random(odds.shape) < 0.3)


def unequal(rng):
    """A few arms, mostly high, have most of the visits."""
    is_busy = np.arange(100) < 10
    odds = np.tile(np.where(is_busy, 2.0, -2.0), (100, 1))
    return logged(sticky(odds, rng), rng.random(odds.shape) < np.where(is_busy, 0.9, 0.06))


@pytest.mark.parametrize(
    ("shape", "keywords", "topics"),
    [
        (thin_tail, {"contact": "none"}, {"pace"}),
        (rising, {"contact": "none"}, {"pace", "trend"}),
        (seasonal, {"contact": "none", "features": "side"}, {"pace", "season", "features"}),
        (unequal, {"contact": "none", "pooling": "none"}, {"pace"}),
        (unequal, {"pooling": "full"}, {"pace"}),
    ],
)
def test_each_figure_is_the_logs_own(shape, keywords, topics):
    rows = shape(np.random.default_rng(0)).sort_values(["arm", "date"])
    model = fit(rows, period="week", rewards=[0, 1], **keywords)
    rows = rows.assign(before=rows.groupby("arm")["state"].shift(), wait=rows.groupby("arm")["date"].diff().dt.days / 7)
    checked = set()
    for topic, sentence in ((topic, one) for topic, lines in model.to_dict()["summary"].items() for one in lines):
        figures = re.findall(r"\d+(?=%)" if topic == "pace" else r"\d\.\d\d", sentence)
        if topic == "pace":
            state = int(re.search(r"“(\d)”", sentence)[1])
            visits = rows.dropna() if model.contact == "restart" else rows[rows["before"] == state]
            waits = map(int, re.findall(r"% after (\d+)", sentence))
            parts = [visits[visits["wait"].between(0.7 * wait, 1.4 * wait)] for wait in waits] or [visits]
            assert list(map(float, figures)) == pytest.approx(
                [100 * (part["state"] == state).mean() for part in parts], abs=7
            )
        elif figures:
            if topic == "season":
                parts = [
                    (rows["date"] + pd.Timedelta(days=3)).dt.month_name() == month
                    for month in re.findall(r" in (\w+),", sentence)
                ]
            elif topic == "trend":
                until, since, _ = re.findall(r"\d{4}-\d\d-\d\d", sentence)
                parts = [rows["date"] <= until, rows["date"] >= since]
            else:
                parts = [rows["side"] == side for side in re.findall(r"\(“(\w)”\)", sentence)]
            assert figures == [f"{rows['state'][part].mean():.2f}" for part in parts]
        checked |= {topic} if figures else set()
    assert checked >= topics


def test_a_plan_does_not_follow_a_trend_into_a_thin_tail():
    model = fit(thin_tail(np.random.default_rng(0)), period="week", contact="none")
    assert "so no trend is carried into plans" in model.summary()
    weeks = np.unique(model.log.period)
    assert not np.ptp(model.prior.calendar.columns(weeks, 0 * weeks)[:, TREND])
    new = pd.DataFrame({"arm": ["new"], "date": model.clock.label(model.last_period), "state": 0})
    moves = model.log.transitions()
    expected = model.rewards[moves.state[moves.last_state == 0]].mean()
    assert model.plan(1, log=new, exclude=model.arms)["expected_reward"][0] == pytest.approx(expected, abs=0.4)


def idle_trial(lowest_reach, lift=0.0):
    rng = np.random.default_rng(0)
    rows = contacts(panel(np.tile(rng.normal(-1.5, 0.5, 150), (50, 1)), rng, stickiness=3, lift=lift, rate=0.6))
    is_missed = rng.random(len(rows)) > 0.9 * np.where(rows["state"] == 0, lowest_reach, 1)
    return rows.assign(state=rows["state"].mask(is_missed, -1))


def test_uneven_reach_withholds_the_effect_from_summaries_and_plans(tmp_path):
    even, uneven = (fit(idle_trial(reach), contact="learned", objective="maintain") for reach in (1, 0.7))
    assert not even.warnings
    assert "90% interval" in even.summary()
    assert uneven.warnings[-1] == Said("reach_depends_on_state")
    assert "90% interval" not in uneven.summary()
    uneven.save(tmp_path / "model.npz")
    assert uneven.warnings[-1] in Model.load(tmp_path / "model.npz").plan(5).attrs["warnings"]


def test_only_random_contacts_can_make_maintaining_useful(tmp_path):
    keywords = {"contact": "learned", "objective": "maintain", "report": tmp_path / "report.html"}
    assert backtest(idle_trial(1, lift=1), randomised=True, **keywords).verdict == "useful"
    result = backtest(idle_trial(1, lift=1), **keywords)
    assert result.verdict == "unclear"
    assert result.reason == Said("contacts_were_chosen")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    box = page[page.index('class="verdict') :].partition("</section>")[0]
    assert "Verdict: unclear" in box and result.reason.replace("'", "&#39;") in box
