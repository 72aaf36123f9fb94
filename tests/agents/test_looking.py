"""RB-Stein's first steps on a replayed panel, where a contact only looks and no arm's first state is known."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import record, rewards_of

from rmab_agents import RBStein

N_ARMS, BUDGET = 200, 5


def steady(share_good):
    """A replay of arms that never change, and whether each is in state 1."""
    is_good = np.random.default_rng(0).random(N_ARMS) < share_good
    return gym.make("RMAB-Replay-v0", states=np.tile(is_good, (30, 1)), rewards=[0, 1], budget=BUDGET), is_good


@pytest.mark.parametrize("seed", range(3))
def test_it_keeps_its_finds_long_before_it_has_seen_every_arm(seed):
    env, _ = steady(0.3)
    assert rewards_of(RBStein(env, seed), env, 20)[10:].mean() > 0.9 * BUDGET


def test_a_first_sighting_is_not_taken_for_a_move_from_state_0():
    env, is_good = steady(0.8)
    agent, obs = RBStein(env, seed=0), env.reset()[0]
    for step in range(20):  # two looks in a row at each of the first fifty arms
        action = np.arange(N_ARMS) // BUDGET == step // 2
        following, reward, *_ = env.step(action.astype(np.int8))
        agent.observe(obs, action.astype(np.int8), reward, following)
        obs = following
    unseen = agent.posterior().passive.mean[-1]
    assert unseen[0, 0] > 0.6
    assert unseen[0, 1] / (unseen[0, 1] + unseen[1, 0]) == pytest.approx(is_good[: 10 * BUDGET].mean(), abs=0.15)


def test_an_arm_not_yet_seen_is_worth_the_same_however_young_the_run():
    env, _ = steady(0.5)
    agent = RBStein(env, seed=0)
    *_, obs = record(agent, env, 2)[-1]
    unseen = obs["age"] == 2
    later = obs | {"age": obs["age"] + 20}
    np.testing.assert_array_equal(agent.indices(obs)[unseen], agent.indices(later)[unseen])
    assert (agent.indices(obs) != agent.indices(later))[~unseen].all()


def test_a_simulated_start_in_state_0_is_believed():
    agent = RBStein(gym.make("RMAB-v0", family="gilbert-elliott"), seed=0)
    young, old = ({"age": np.full(50, age), "last_state": np.zeros(50, int)} for age in (0, 20))
    assert agent.indices(young).mean() < agent.indices(old).mean()


def test_every_episode_begins_in_unknown_states():
    is_good = np.arange(40) % 5 > 0
    env = gym.make("RMAB-Replay-v0", states=np.tile(is_good, (6, 1)), rewards=[0, 1], budget=BUDGET)
    agent, rng = RBStein(env, seed=0), np.random.default_rng(0)
    for _ in range(12):
        obs = env.reset()[0]
        for _ in range(6):
            action = np.append(rng.permutation(39) < BUDGET, 0).astype(np.int8)  # the last arm is never seen
            following, reward, *_ = env.step(action)
            agent.observe(obs, action, reward, following)
            obs = following
    unseen = agent.posterior().passive.mean[-1]
    assert unseen[0, 0] > 0.4
    assert unseen[1, 1] > 0.88
    assert is_good[agent.predict(env.reset()[0], deterministic=True)[0] == 1].all()


def test_an_agent_that_has_stopped_learning_still_uses_what_it_sees():
    env, _ = steady(0.5)
    agent, obs = RBStein(env, seed=0), env.reset()[0]
    obs = env.step(agent.predict(obs)[0])[0]
    good, bad = (agent.indices(obs | {"last_state": obs["mask"] * state}) for state in (1, 0))
    assert (good > bad + 0.05)[obs["mask"] == 1].all()
