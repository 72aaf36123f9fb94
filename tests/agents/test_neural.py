import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import record, rewards_of

from rmab_agents import NeuralIndexAgent, upper_bound


def test_it_learns_the_order_of_the_circulant_indices():
    env = gym.make("RMAB-Circulant-v0", n_arms=20)
    agent = NeuralIndexAgent(env, seed=0)
    assert rewards_of(agent, env, 600)[300:].mean() > 0.8 * upper_bound(env)
    by_state = agent.indices({"age": np.zeros((4, 20)), "last_state": np.arange(4)[:, None].repeat(20, axis=1)})
    assert by_state.mean(axis=1).argsort()[2:].tolist() == [1, 2]  # the true ones are −0.5, 0.5, 1 and −1


def test_it_leaves_the_budget_unused_where_contacts_cost():
    wear_or_mend = [[[0.95, 0.05], [0, 1]], [[1, 0], [1, 0]]]
    env = gym.make(
        "RMAB-v0", transitions=wear_or_mend, rewards=[[0, -5], [-4, -4]], n_arms=10, budget=5, observability="full"
    )
    agent = NeuralIndexAgent(env, seed=0).learn(300)
    state = np.eye(10, dtype=int)[3]
    assert agent.predict({"age": np.ones(10), "last_state": state}, deterministic=True)[0].tolist() == state.tolist()


def test_a_saved_agent_goes_on_as_the_original_does_and_torchs_generator_is_left_alone(tmp_path):
    before = torch.get_rng_state()
    env = gym.make("RMAB-Collapsing-v0", n_arms=6)
    agent = NeuralIndexAgent(env, seed=0, features=[["a"], ["b"]] * 3).learn(15)
    agent.save(tmp_path / "agent.npz")
    loaded = NeuralIndexAgent.load(tmp_path / "agent.npz", env)
    ours, theirs = ([step[1] for step in record(one, env, 15)] for one in (agent, loaded))
    np.testing.assert_array_equal(ours, theirs)
    assert agent.tensorboard_scalars() == loaded.tensorboard_scalars()
    assert torch.equal(torch.get_rng_state(), before)
    with pytest.raises(ValueError, match="discount"):
        NeuralIndexAgent(env, discount=1)
