"""RB-Stein's bonus, its longest wait, and its use of the budget."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import record, rewards_of

from rmab_agents import RBStein
from rmab_agents.agents.core.loop import play

pytestmark = pytest.mark.filterwarnings("ignore:.*not indexable")


@pytest.mark.parametrize("family", ["growth", "gilbert-elliott", "housing", "circulant"])
def test_the_bonus_is_half_a_standard_deviation_unless_it_is_given_or_exploration_is_off(family):
    env = gym.make("RMAB-v0", family=family, n_arms=6, budget=1)
    obs = env.reset(seed=0)[0] | {"age": np.full(6, 3)}
    default, plain, off, large = (
        RBStein(env, seed=0, policy="myopic", **given).indices(obs)
        for given in ({}, {"bonus": 0}, {"exploration": 0}, {"bonus": 2, "exploration": 0})
    )
    assert (large > plain).all()
    np.testing.assert_allclose(default, plain + (large - plain) / 4)
    np.testing.assert_array_equal(off, plain)


@pytest.mark.parametrize("cost", [0, 5])
def test_it_leaves_budget_unused_only_where_a_contact_costs_something(cost):
    """A contact does harm."""
    matrices = [[[0.5, 0.5], [0.1, 0.9]], [[0.9, 0.1], [0.9, 0.1 + 1e-9]]]
    env = gym.make("RMAB-v0", transitions=matrices, rewards=[[0, 1], [-cost, 1 - cost]], n_arms=8, contact="learned")
    contacts = [step[1].sum() for step in record(RBStein(env, seed=0), env, 40)[20:]]
    assert contacts == [0 if cost else 1] * 20


@pytest.mark.parametrize(("exploration", "is_found"), [(1, True), (0, False)])
def test_an_arm_that_starts_badly_is_not_written_off(exploration, is_found):
    """Three arms always pay 1. The fourth pays 0 for 100 steps, and 5 from then on."""
    panel = np.ones((400, 4), int)
    panel[:100, 3], panel[100:, 3] = 0, 2
    env = gym.make("RMAB-Replay-v0", states=panel, rewards=[0, 1, 5], budget=1)
    agent = RBStein(
        env,
        seed=0,
        exploration=exploration,
        prior=[[9, 0.1, 0.01], [0.1, 9, 0.01], [0.01, 0.1, 9]],
        policy="myopic",
    )
    assert (rewards_of(agent, env, 400)[300:].mean() > 4) == is_found


def test_no_arm_is_written_off_where_episodes_are_short():
    env = gym.make("RMAB-v0", family="gilbert-elliott", n_arms=12, budget=3, horizon=20)
    steps = list(play(RBStein(env, seed=0), env, env.reset(seed=0)[0], 400))
    assert np.sum([step.action for step in steps[180:]], axis=0).min() > 0


def test_no_arm_is_written_off_in_a_vector_env():
    keywords = {"family": "gilbert-elliott", "n_arms": 32, "budget": 8}
    agent, copies = RBStein(gym.make("RMAB-v0", **keywords), seed=0), gym.make_vec("RMAB-v0", 4, **keywords)
    obs, contacts = copies.reset(seed=0)[0], []
    for _ in range(110):
        action = agent.predict(obs)[0]
        following, rewards, *_ = copies.step(action)
        agent.observe(obs, action, rewards, following)
        obs = following
        contacts.append(action.sum(axis=0))
    assert np.sum(contacts[45:], axis=0).min() > 0


@pytest.mark.parametrize("n_trained", [60, 61, 62])
def test_an_agent_that_only_predicts_does_not_call_one_arm_in_every_step(n_trained):
    """The last arm cannot be reached, and so is overdue for ever."""
    env = gym.make("RMAB-Housing-v0", n_arms=12, budget=3, contact_prob=[1] * 11 + [0])
    agent, obs, contacts = RBStein(env, seed=0).learn(n_trained), env.reset(seed=1)[0], []
    for _ in range(200):
        contacts.append(agent.predict(obs)[0])
        obs = env.step(contacts[-1])[0]
    assert 0 < np.sum(contacts, axis=0)[-1] < 100
