import dataclasses

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from helpers import SAMPLE, SAMPLE_STATES, Said, record, refused
from scipy.optimize import approx_fprime, minimize
from scipy.special import softmax

from rmab_agents import Model, RandomAgent, backtest, fit, restart_indices
from rmab_agents.families.chains import fitting
from rmab_agents.families.chains.outlook import ChainOutlook
from rmab_agents.planning import planner
from rmab_agents.planning.beliefs import Dynamics

PASSIVE = np.array([[0.8, 0.2], [0.1, 0.9]])
ACTIVE = {"restart": np.array([[0.9, 0.1]] * 2), "none": PASSIVE, "learned": np.array([[0.6, 0.4], [0.95, 0.05]])}


def simulated_log(contact, n_steps=200):
    env = gym.make("RMAB-v0", transitions=[PASSIVE, ACTIVE[contact]], n_arms=30, budget=10, contact_prob=0.8)
    steps = enumerate(record(RandomAgent(env, seed=0), env, n_steps))
    rows = [(arm, t, obs["state"][arm]) for t, (_, action, _, obs) in steps for arm in np.flatnonzero(action)]
    return pd.DataFrame(rows, columns=["id", "time", "state"]).replace({"state": {2: -1}})


@pytest.fixture(scope="module")
def farms():
    return pd.read_csv(SAMPLE)


@pytest.fixture(scope="module")
def model(farms):
    once = pd.DataFrame([["once", "2025-08-01", "plenty"], ["never", "2025-08-20", None]], columns=farms.columns)
    return fit(pd.concat([farms, once]), states=SAMPLE_STATES)


@pytest.mark.parametrize("pooling", ["partial", "full", "none"])
@pytest.mark.parametrize("contact", ACTIVE)
def test_the_fit_recovers_each_structure(contact, pooling):
    model = fit(simulated_log(contact), contact=contact, pooling=pooling)
    np.testing.assert_allclose(model.passive, PASSIVE, atol=0.06)
    arms = model.transitions.mean(axis=0)
    np.testing.assert_allclose(arms[1], ACTIVE[contact], atol=0.12)
    if pooling != "none":  # fifty sightings alone say little about an arm's P0
        np.testing.assert_allclose(arms[0], PASSIVE, atol=0.06)
    np.testing.assert_allclose(model.contact_prob.mean(), 0.8, atol=0.03)
    assert (np.ptp(model.transitions, axis=0).max() == 0) == (pooling == "full")
    assert model.make_env().unwrapped.problem.contact == contact
    assert not model.warnings


def test_the_pooled_fit_is_the_maximum_likelihood_chain_with_its_standard_errors():
    rows = simulated_log("none").query("state >= 0")
    moves = rows.join(rows.groupby("id").shift().add_suffix("0")).dropna().astype(int)

    def loss(logits):
        chain = softmax([[0, logits[0]], [0, logits[1]]], axis=1)
        powers = np.stack([np.linalg.matrix_power(chain, k) for k in range(60)])
        return -np.log(powers[moves["time"] - moves["time0"], moves["state0"], moves["state"]]).sum()

    best, model = minimize(loss, [-1, 1]), fit(rows, contact="none", pooling="full")
    chances = 1 / (1 + np.exp(-best.x))
    np.testing.assert_allclose(model.passive[:, 1], chances, atol=0.003)
    assert model.log_likelihood == pytest.approx(-best.fun, abs=0.05)
    curvature = approx_fprime(best.x, lambda at: approx_fprime(at, loss, 1e-4), 1e-4)
    widths = 2 * 1.645 * np.sqrt(np.diag(np.linalg.inv(curvature))) * chances * (1 - chances)
    np.testing.assert_allclose(model.population[2, :, 1] - model.population[1, :, 1], widths, rtol=0.15)


def test_an_arm_seen_once_gets_the_populations_estimate(model):
    once, never = (model.transitions[model.arms.index(name), 0] for name in ("once", "never"))
    np.testing.assert_array_equal(once, never)
    np.testing.assert_allclose(once, model.passive, atol=0.02)


def test_what_the_data_cannot_tell_is_said(monkeypatch):
    weekly = pd.DataFrame({"id": "a", "time": np.arange(12) * 7, "state": np.arange(12) % 2})
    monkeypatch.setattr(fitting, "_ITERATIONS", 2)
    assert fit(weekly, states="0,1,2").warnings == [
        Said("not_converged"),
        Said("few_transitions", n=11, n_states=3),
        Said("states_unseen", states=["2"]),
        Said("one_wait_hides_effect", wait=7),
    ]
    with refused("no_transitions"):
        fit(weekly.assign(id=range(12)))


def test_a_plan_lists_the_highest_indices_with_their_expected_rewards(model):
    sure = Model(dataclasses.replace(model.family, attempts=np.ones((model.n_arms, 2))))
    everyone = sure.plan(model.n_arms, "2025-09-03").set_index("arm")
    assert everyone.index[:5].tolist() == sure.plan(5, "2025-09-03")["arm"].tolist()
    assert everyone["index"].is_monotonic_decreasing
    assert everyone.loc["never", ["last_contact", "last_state"]].tolist() == ["", ""]
    assert everyone.loc["once", ["last_contact", "last_state"]].tolist() == ["2025-08-01", "plenty"]
    rows, weights = model.particles[0], model.posterior.weights(model.clock.period_of("2025-09-03", "date"))
    curves = np.array([(rows[:, 3:] @ np.linalg.matrix_power(rows[:, :3], k) @ [1, 4, 9])[:, 0] for k in range(300)])
    for name in ("once", "SIM-01"):
        row, curve = everyone.loc[name], curves @ weights[model.arms.index(name)]
        age = (pd.Timestamp("2025-09-03") - pd.Timestamp(row["last_contact"])).days - 1
        assert row["expected_reward"] == pytest.approx(curve[age])
        assert row["index"] == pytest.approx(restart_indices(curve)[age], rel=0.05)  # it is from 32 of the draws
        assert curves[age].min() <= row["reward_low"] < row["reward_high"] <= curves[age].max()


def test_a_newer_log_updates_last_contacts_and_adds_arms(model, farms):
    first = model.plan(1)["arm"][0]
    rows = [[first, "2025-08-30", "nothing"], ["new", "2025-08-30", "a little"], ["once", "2025-08-30", ""]]
    contacts = model.plan(99, log=pd.DataFrame(rows, columns=farms.columns)).set_index("arm")
    assert contacts.attrs["date"] == "2025-08-31"
    assert len(contacts) == model.n_arms + 1
    assert contacts.loc[[first, "new", "once"], "last_contact"].tolist() == ["2025-08-30", "2025-08-30", "2025-08-01"]
    assert contacts.loc[first, "rank"] > 30


def test_a_newer_log_may_be_respelt_run_ahead_or_show_an_arm_to_be_out_of_reach(model, farms):
    first, second = model.plan(2)["arm"]
    rows = [[first.lower(), "08/09/2025", "nothing"], [first, "01/12/2025", ""]]
    rows += [[second, f"{day:02}/09/2025", "no answer"] for day in range(1, 10)]
    newer = pd.DataFrame(rows, columns=["who", "date", "status"])
    contacts = model.plan(99, "2025-09-10", log=newer, arm="who", dayfirst=True, missing="no answer").set_index("arm")
    assert len(contacts) == model.n_arms
    assert contacts.loc[first, "last_contact"] == "2025-09-08"
    assert contacts.loc[second, "index"] < 0.97 * model.plan(99, "2025-09-10").set_index("arm").loc[second, "index"]


def test_a_contact_that_changes_nothing_is_given_no_worth():
    model = fit(simulated_log("none", 40), contact="none", objective="maintain")
    contacts = model.plan(30)
    assert not contacts["index"].any()
    assert contacts["last_contact"].astype(int).is_monotonic_increasing
    table = planner.index_table(ChainOutlook(model, 40).dynamics(np.arange(30), np.ones(30))[0], 10)
    np.testing.assert_allclose(table.values, 0, atol=1e-3)


def test_closed_cases_are_left_out_and_long_waits_go_first(model):
    everyone = model.plan(99).set_index("arm")
    waits = (pd.Timestamp("2025-08-30") - pd.to_datetime(everyone["last_contact"].replace("", "2025-08-20"))).dt.days
    kept = model.plan(99, exclude=["SIM-01", "SIM-99"], drop_after=7)
    assert set(kept["arm"]) == set(waits.index[waits <= 7]) - {"SIM-01"}
    assert kept.attrs["notes"][0] == Said("excluded_unknown", ids=["SIM-99"])
    due = set(waits.index[waits > 12])
    assert due <= set(model.plan(12, max_age=12)["arm"])
    assert not due <= set(model.plan(12)["arm"])
    for keywords, message in (
        ({"max_age": 3}, Said("max_age_cannot_be_kept", max_age=3)),
        ({"date": "2025-01-01"}, Said("date_out_of_reach", early=True)),
        ({"date": "1/2/2026"}, Said("setting_not_a_date", setting="date")),
    ):
        with refused(message):
            model.plan(5, **keywords)


def test_screening_finds_the_same_leaders_as_indexing_every_arm():
    dynamics = Dynamics.of(gym.make("RMAB-Collapsing-v0", n_arms=900).unwrapped.problem)
    rng = np.random.default_rng(0)
    arms = np.eye(2)[rng.integers(2, size=900)], rng.integers(20, size=900), rng.choice([0.5, 1, 1, 1], 900)
    some, every = (planner.Leaders(dynamics, np.arange(900), 30, wanted).indices(*arms) for wanted in (30, 900))
    assert np.isinf(some).sum() > 600
    np.testing.assert_allclose(np.sort(some)[-30:], np.sort(every)[-30:])


def test_the_objective_decides_where_value_accrues():
    log = simulated_log("learned", 60)
    for objective, idle in (("collect", [0, 0]), ("maintain", [2, 5])):
        model = fit(log, contact="learned", pooling="full", rewards=[2, 5], objective=objective)
        assert model.make_env().unwrapped.problem.rewards[0].tolist() == [idle, [2, 5]]


def test_an_interrupted_save_leaves_the_previous_model(model, tmp_path, monkeypatch):
    path = tmp_path / "model.npz"
    model.save(path)
    before = path.read_bytes()

    def interrupt(file, **arrays):
        file.write(b"half a model")
        raise KeyboardInterrupt

    monkeypatch.setattr(np, "savez", interrupt)
    with pytest.raises(KeyboardInterrupt):
        model.save(path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_a_backtest_scores_later_visits_and_nothing_leaks_back(farms):
    later = farms["date"] >= "2025-06-01"
    result = backtest(farms, "2025-06-01", states=SAMPLE_STATES)
    seen = farms.dropna()
    paid = seen["status"].map({"nothing": 1, "a little": 4, "plenty": 9})[later & seen.duplicated("farm")]
    shares = seen["status"][~later].value_counts(normalize=True)
    assert result.n_held_out == len(paid)
    assert result.verdict == "useful"
    assert result.reward["logged"] == pytest.approx(paid.mean())
    assert result.log_loss["frequency"] == pytest.approx(-np.log(shares[seen["status"][paid.index]]).mean(), abs=1e-3)
    assert result.log_loss["model"] < result.log_loss["history"] < result.log_loss["frequency"]
    assert result.log_loss["model"] < result.log_loss["pooled"] < result.log_loss["frequency"]
    assert result.reward["top_half"] > 1.5 * result.reward["bottom_half"]
    assert result.reward["simulated"] > result.reward["simulated_random"] == pytest.approx(paid.mean(), rel=0.15)

    altered = backtest(farms.assign(status=farms["status"].mask(later, "plenty")), "2025-06-01", states=SAMPLE_STATES)
    np.testing.assert_array_equal(altered.model.particles, result.model.particles)
    np.testing.assert_array_equal(altered.model.contact_prob, result.model.contact_prob)
    with refused("bad_split"):
        backtest(farms, "2030-01-01", states=SAMPLE_STATES)


@pytest.mark.parametrize("pooling", ["partial", "full"])
def test_a_slow_chain_is_found_from_long_gaps_alone(pooling):
    rng = np.random.default_rng(4)
    waits = rng.integers(20, 60, (60, 18))
    rows = {"id": np.arange(60).repeat(18), "time": waits.cumsum(axis=1).ravel()}
    model = fit(pd.DataFrame(rows | {"state": rng.binomial(waits - 1, 0.025).clip(max=2).ravel()}), pooling=pooling)
    assert model.passive[0, 0] == pytest.approx(0.975, abs=0.015)
