"""RB-Stein with features, seasons, arms that change, and a fitted model to start from."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import ROOT, SAMPLE, SAMPLE_STATES, days_and_nights, record, rewards_of
from scipy.special import expit
from scipy.stats import spearmanr

from rmab_agents import Model, RBStein, RoundRobinAgent, fit, upper_bound
from rmab_agents.inference.population import AVERAGED, EVERYONE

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


@pytest.mark.parametrize("has_epidemics", [False, True])
def test_arms_are_forgotten_more_slowly_where_they_move_together(has_epidemics):
    rng = np.random.default_rng(0)
    waves = 3 * np.sin(np.arange(180) * np.pi / 15) * has_epidemics
    sizes = rng.normal(0, 3, (6, N_ARMS)).repeat(30, axis=0)
    agent = looking_agent(n_particles=16)
    list(show(agent, waves[:, None] + sizes, rng))
    change_in_a_round = agent._learner.posterior.population.hazard * N_ARMS / agent.budget
    assert agent._learner.has_levels == has_epidemics
    assert change_in_a_round == pytest.approx(0.02) if has_epidemics else change_in_a_round > 0.03


def test_it_learns_the_season_that_it_is_told_of():
    wave = np.sin(np.arange(241) * np.pi / 6)
    indices = np.array(list(show(looking_agent(season=12), 2 * wave[:-1, None], np.random.default_rng(0))))
    assert np.corrcoef(indices[-48:].mean(axis=1), wave[-48:])[0, 1] > 0.95


def test_features_tell_it_of_arms_that_it_has_hardly_seen():
    env = gym.make("RMAB-CRE-v0", n_arms=200, budget=10, unlabeled_prob=0)
    pace, ages = 1 - env.unwrapped.problem.passive[:, 0, 0], {"age": np.full(200, 1)}
    features = np.column_stack([pace, np.random.default_rng(0).normal(size=200)])
    told, untold = (RBStein(env, seed=0, features=given, policy="myopic").learn(75) for given in (features, None))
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


def test_arms_that_fill_by_day_and_not_by_night_share_a_level_and_are_not_taken_to_change():
    agent = RBStein(days_and_nights(), seed=0).learn(72)
    population = agent._learner.posterior.population
    assert [level[:2] for level in population.levels] == [(EVERYONE, AVERAGED)]
    assert population.hazard < 0.01
    assert spearmanr(agent.indices({"age": np.full(40, 3)}), np.arange(40))[0] > 0.85


def test_at_first_it_hears_of_every_step_of_arms_that_fill_together():
    env = days_and_nights()
    agent, ages = RBStein(env, seed=0), {"age": np.full(40, 3)}
    steps = record(RoundRobinAgent(env), env, 5 * 40 // agent.budget - 1)
    indices = []
    for step in steps:
        agent.observe(*step)
        indices.append(agent.indices(ages))
    assert np.diff(indices[-5:], axis=0).any(axis=1).all()
