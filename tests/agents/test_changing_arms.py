"""RB-Stein with features, seasons, arms that change, and a fitted model to start from."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import ROOT, SAMPLE, SAMPLE_STATES, days_and_nights, record, rewards_of
from scipy.special import expit
from scipy.stats import spearmanr

from rmab_agents import Model, RBStein, RoundRobinAgent, fit, upper_bound
from rmab_agents.inference.model.population import EVERYONE

N_ARMS = 30


def looking_agent(**keywords):
    return RBStein(gym.make("RMAB-GilbertElliott-v0", n_arms=N_ARMS, budget=10), seed=0, policy="myopic", **keywords)


def show(agent, odds, rng):
    """Let `agent` watch ten random arms a step, whose log-odds of state 1 are `odds`, `[steps, arms]`."""
    obs = agent.env.reset(seed=0)[0]
    for row in odds:
        mask, state = 1 * (rng.permutation(N_ARMS) < 10), 1 * (rng.random(N_ARMS) < expit(row))
        following = {"mask": mask, "state": np.where(mask, state, 2), "gap": obs["age"] * mask}
        following |= {"age": (obs["age"] + 1) * (1 - mask), "last_state": np.where(mask, state, obs["last_state"])}
        agent.observe(obs, mask, 0, following)
        obs = following
        yield agent.indices({"age": np.full(N_ARMS, 3), "last_state": np.zeros(N_ARMS, int)})


def test_it_follows_arms_that_change():
    rng = np.random.default_rng(0)
    sign = np.where(np.arange(400)[:, None] < rng.integers(200, 330, N_ARMS), 1, -1) * np.resize([1, -1], N_ARMS)
    *_, indices = show(looking_agent(), 2.0 * sign, rng)
    assert indices[sign[-1] > 0].mean() > indices[sign[-1] < 0].mean() + 0.4


def test_it_learns_the_season_that_it_is_told_of():
    wave = np.sin(np.arange(241) * np.pi / 6)
    indices = np.array(list(show(looking_agent(season=12), 2 * wave[:-1, None], np.random.default_rng(0))))
    assert np.corrcoef(indices[-48:].mean(axis=1), wave[-48:])[0, 1] > 0.95


def test_features_tell_it_of_arms_that_it_has_hardly_seen():
    env = gym.make("RMAB-CRE-v0", n_arms=200, budget=10, unlabeled_prob=0)
    pace, ages = 1 - env.unwrapped.problem.passive[:, 0, 0], {"age": np.full(200, 1)}
    features = np.column_stack([pace, np.random.default_rng(0).normal(size=200)])
    told, untold = (RBStein(env, seed=0, features=given, policy="myopic") for given in (features, None))
    for step in record(RoundRobinAgent(env, seed=0), env, 75):
        told.observe(*step)
        untold.observe(*step)
    assert spearmanr(told.indices(ages), pace)[0] > 0.8 > spearmanr(untold.indices(ages), pace)[0]


@pytest.mark.parametrize("pooling", ["partial", "none"])
def test_it_starts_from_all_that_a_model_knows(pooling, tmp_path):
    model = fit(SAMPLE, states=SAMPLE_STATES, pooling=pooling)
    env, ages = model.make_env(), {"age": np.full(60, 4)}
    agent = RBStein(env, seed=0, prior=model, policy="myopic")
    passive, active = model.transitions.swapaxes(0, 1)
    worth = (active @ np.linalg.matrix_power(passive, 4) @ model.rewards)[:, 0]
    assert np.corrcoef(agent.indices(ages), worth)[0, 1] > 0.8

    agent.learn(10).save(tmp_path / "agent.npz")
    loaded = RBStein.load(tmp_path / "agent.npz", model.make_env())
    np.testing.assert_array_equal(loaded.learn(30).indices(ages), agent.learn(30).indices(ages))
    if pooling == "partial":
        assert rewards_of(RBStein(env, seed=0, prior=model), env, 100)[20:].mean() > 0.95 * upper_bound(env)


def test_a_model_of_format_1_or_of_other_arms_is_a_prior_too_but_not_one_of_other_states():
    model = Model.load(ROOT / "tests/saved/model-1.npz")
    for n_arms, restart in ((3, [0.9, 0.1, 0]), (8, None)):
        env = gym.make("RMAB-CRE-v0", n_arms=n_arms, n_states=3, restart=restart)
        np.testing.assert_allclose(
            RBStein(env, seed=0, prior=model).posterior().passive.mean.mean(axis=0), model.passive, atol=0.15
        )
    with pytest.raises(ValueError, match="3 states"):
        RBStein(gym.make("RMAB-CRE-v0"), prior=model)


def test_arms_that_a_model_holds_identical_stay_so_and_so_does_a_saved_agent(tmp_path):
    model, ages = fit(SAMPLE, states=SAMPLE_STATES, pooling="full"), {"age": np.full(60, 10)}
    RBStein(model.make_env(contact_prob=1), seed=0, prior=model).save(tmp_path / "agent.npz")
    indices = RBStein.load(tmp_path / "agent.npz", model.make_env()).learn(10).indices(ages)
    assert np.ptp(indices) < 0.1 * indices.mean()


def test_arms_that_fill_by_day_and_not_by_night_share_a_random_effect_that_is_followed_in_every_step():
    env, ages = days_and_nights(), {"age": np.full(40, 3)}
    agent, indices = RBStein(env, seed=0, policy="myopic"), []
    for step in record(RoundRobinAgent(env), env, 72):
        agent.observe(*step)
        indices.append(agent.indices(ages))
    assert EVERYONE in [effect.sharers for effect in agent._learner.posterior.population.random_effects]
    assert np.diff(indices[-10:], axis=0).any(axis=1).all()
    assert spearmanr(indices[-1], np.arange(40))[0] > 0.85
