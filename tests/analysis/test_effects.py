"""What a contact does. Every log here is simulated."""

import numpy as np
import pandas as pd
import pytest
from helpers import SAMPLE, SAMPLE_STATES, Said
from simulated import contacts, panel

from rmab_agents import fit, read_log
from rmab_agents.families.chains.doubts import contrast

LEARNED = {"contact": "learned", "rewards": [0, 1]}


def trial(lift, seed=0):
    """People who differ, and who lose interest on a random day."""
    rng = np.random.default_rng(seed)
    odds = rng.normal(-0.5, 0.6, 400) - 3 * (np.arange(30)[:, None] > rng.exponential(30, 400))
    return panel(odds, rng, stickiness=1.3, lift=lift, rate=0.6)


@pytest.mark.parametrize("action", [None, "contact"])
@pytest.mark.parametrize("lift", [0, 0.7])
def test_the_effect_is_found_though_people_lose_interest(lift, action):
    rows = trial(lift)
    truth = rows[rows["contact"]].groupby("state")["effect"].mean()
    log = read_log(rows.drop(columns="effect") if action else contacts(rows), action=action)
    model, check = fit(log, **LEARNED), contrast(log, np.array([0.0, 1]))
    effect = model.to_dict()["effect"]
    np.testing.assert_allclose(effect["mean"], truth, atol=0.04)
    assert ((effect["lower"] < truth) & (truth < effect["upper"])).all()
    assert (np.array(effect["lower"]) > 0).all() == bool(lift)
    assert abs(check.mean - rows["effect"].mean()) < 2.5 * check.error < 0.05
    assert not model.warnings


def test_a_log_with_no_short_gaps_cannot_support_an_effect():
    rows = contacts(trial(0.7))
    assert Said("effect_unsupported") in fit(rows[rows["period"] % 3 == 0], **LEARNED).warnings


def test_contacts_that_were_not_random_draw_a_warning():
    """Staff see the well-off daily and the others rarely, and a contact does nothing."""
    rng, is_well_off = np.random.default_rng(0), np.arange(200) % 2
    rows = contacts(panel(np.tile(3.0 * is_well_off - 2, (60, 1)), rng, rate=0.2 + 0.65 * is_well_off))
    assert Said("effect_disagrees") in fit(rows, **LEARNED).warnings


def test_a_contact_structure_that_predicts_better_is_named():
    assert Said("other_contact_fits_better") in fit(SAMPLE, states=SAMPLE_STATES, contact="none").warnings
    assert Said("other_contact_fits_better") in fit(contacts(trial(0))).warnings


@pytest.mark.parametrize("contact", ["restart", "learned"])
def test_a_plan_knows_whether_the_last_sighting_was_a_contact(contact):
    model = fit(trial(2).drop(columns="effect"), action="contact", contact=contact, pooling="full", rewards=[0, 1])
    newer = pd.DataFrame({"arm": ["met", "seen"], "period": 30, "state": 0, "contact": ["yes", "no"]})
    plan = model.plan(2, log=newer, exclude=model.arms).set_index("arm").loc[["met", "seen"]]
    np.testing.assert_allclose(plan["expected_reward"], model.transitions[0, ::-1, 0, 1], atol=0.01)
    assert plan["last_contact"].tolist() == ["30", ""]
    assert plan["index"].is_monotonic_decreasing
    assert model.budget == pytest.approx(240, abs=10)


def test_a_failed_contact_does_not_turn_a_look_into_a_contact():
    rows = [["a", 0, 1, "no"], ["a", 0, None, "yes"], ["a", 1, 0, "no"], ["a", 1, 1, "yes"], ["a", 2, None, "yes"]]
    log = read_log(pd.DataFrame(rows, columns=["id", "time", "state", "met"]), action="met")
    assert (log.state.tolist(), log.contacted.tolist()) == ([1, 1, -1], [False, True, True])
