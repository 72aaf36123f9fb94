import gymnasium as gym
import numpy as np
import pytest
from helpers import record, rewards_of
from scipy.optimize import linprog

from rmab_agents import (
    LPUpdateAgent,
    RandomAgent,
    UCWhittleAgent,
    WhittleAgent,
    WIQLAgent,
    upper_bound,
    whittle_indices,
)
from rmab_agents.agents.rivals import most_optimistic

RIVALS = [LPUpdateAgent, UCWhittleAgent, WIQLAgent]


def test_lp_update_nears_the_bound_where_whittle_does_not():
    """The bound and Whittle's reward are those of Hong et al. (arXiv:2306.00196)."""
    env = gym.make("RMAB-ThreeState-v0", n_arms=1000)
    ours, whittle = (
        rewards_of(kind(env, seed=0), env, 250)[50:].mean() / 1000 for kind in (LPUpdateAgent, WhittleAgent)
    )
    assert upper_bound(env) / 1000 == pytest.approx(0.12380, abs=1e-5)
    assert whittle == pytest.approx(0.1142, abs=0.001)
    assert ours >= 0.1225


def test_the_most_optimistic_law_solves_its_linear_programme():
    rng = np.random.default_rng(0)
    rows, radius, values = rng.dirichlet(np.ones(4), (3, 2, 4)), rng.uniform(0, 2.5, (3, 2, 4, 1)), rng.random((3, 4))
    found = most_optimistic(rows, radius, values)
    assert (np.abs(found - rows).sum(axis=-1, keepdims=True) <= radius + 1e-12).all()
    for at in np.ndindex(3, 2, 4):  # the unknowns are what each state gains, then what it loses
        bounds = [(0, None)] * 4 + [(0, chance) for chance in rows[at]]
        best = linprog(
            np.r_[-values[at[0]], values[at[0]]], [np.ones(8)], radius[at], [[1] * 4 + [-1] * 4], [0], bounds
        )
        assert (found[at] - rows[at]) @ values[at[0]] == pytest.approx(-best.fun)


def test_uc_whittle_without_its_radius_finds_the_indices():
    env = gym.make("RMAB-Circulant-v0", n_arms=4, budget=2, horizon=10**5)
    agent, problem = UCWhittleAgent(env, seed=0, width=0), env.unwrapped.problem
    obs = env.reset(seed=0)[0]
    for action in np.random.default_rng(0).permuted(np.tile([0, 0, 1, 1], (2000, 1)), axis=1):
        before, (obs, reward, *_) = obs, env.step(action)
        agent.observe(before, action, reward, obs)
    expected = whittle_indices([problem.passive[0], problem.active[0]], problem.rewards[0], 0.9)
    np.testing.assert_allclose(agent.indices({"age": np.zeros(4), "last_state": np.arange(4)}), expected, atol=0.3)


def test_wiql_takes_q_learnings_steps():
    env = gym.make("RMAB-v0", transitions=[np.eye(2)] * 2, rewards=[[0, 0], [6, 0]], n_arms=1, observability="full")
    agent = WIQLAgent(env, seed=0, discount=0.5)
    obs = record(agent, env, 2)[-1][3]
    assert agent.indices(obs) == 3 + (6 + 0.5 * 3 - 3) / 3  # at the rates 1/2 and 1/3


@pytest.mark.parametrize("kind", RIVALS)
def test_a_rival_beats_chance_is_saved_whole_and_refuses_hidden_states(kind, tmp_path):
    env = gym.make("RMAB-Circulant-v0", n_arms=10, horizon=150)
    agent = kind(env, seed=0).learn(30 if kind is LPUpdateAgent else 1500)
    agent.save(tmp_path / "agent.npz")
    rewards = rewards_of(agent, env, 150)
    np.testing.assert_array_equal(rewards_of(kind.load(tmp_path / "agent.npz", env), env, 150), rewards)
    assert rewards[50:].mean() > rewards_of(RandomAgent(env, seed=0), env, 150)[50:].mean() + 0.5
    with pytest.raises(ValueError, match="every state to be seen"):
        kind(gym.make("RMAB-Housing-v0"))
