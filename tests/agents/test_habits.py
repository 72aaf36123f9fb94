"""What Stable-Baselines3's users expect of an agent, and agents of users' own."""

import gymnasium as gym
import numba
import numpy as np
import pytest
import torch
from stable_baselines3.common.callbacks import BaseCallback, EvalCallback
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv
from threadpoolctl import ThreadpoolController

from rmab_agents import Agent, RandomAgent, RBStein, WhittleAgent, jit


def small(**keywords):
    return gym.make("RMAB-CRE-v0", **{"n_arms": 6, "budget": 2, "horizon": 10} | keywords)


def test_training_goes_on_after_an_evaluation_in_the_same_env():
    agent = RBStein(small(), seed=0).learn(7)
    evaluate_policy(agent, agent.get_env(), 1, warn=False)
    assert agent.learn(5, reset_num_timesteps=False).num_timesteps == 12


def test_callbacks_get_infos_actions_rollouts_and_the_monitors_returns(tmp_path):
    class Watcher(BaseCallback):
        def _on_rollout_start(self):
            events.append("(")

        def _on_step(self):
            events.append(str(self.locals["actions"][0].sum() + self.locals["infos"][0]["dropped"]))
            means.append(self.logger.name_to_value.get("rollout/ep_rew_mean"))
            return True

        def _on_rollout_end(self):
            events.append(")")

    events, means, monitor = [], [], Monitor(small(horizon=3))
    best = EvalCallback(Monitor(small()), eval_freq=4, n_eval_episodes=1, best_model_save_path=tmp_path, verbose=0)
    RandomAgent(gym.wrappers.TransformReward(monitor, lambda _: 0), seed=0).learn(5, [Watcher(), best])
    assert "".join(events) == "(222)(22)"
    assert means[2] == monitor.episode_returns[0]
    assert RandomAgent.load(tmp_path / "best_model.zip", small()).num_timesteps == 4


def test_an_env_may_be_an_id_or_a_vector_env_of_one_and_may_be_changed():
    assert RandomAgent("RMAB-CRE-v0").learn(2).n_arms == 50
    agent, ages = RBStein(DummyVecEnv([small]), seed=0, update_every=5).learn(10), {"age": np.arange(6)}
    before = agent.indices(ages)
    agent.set_env(small(rewards=[3, 12, 27, 48]))
    np.testing.assert_allclose(agent.indices(ages), 3 * before)
    for other, message in ((small(n_arms=7), "n_arms"), (small(restart=[0.25] * 4), "another kind")):
        with pytest.raises(ValueError, match=message):
            agent.set_env(other)


def test_an_oracle_warns_in_an_env_with_other_arms():
    with pytest.warns(RuntimeWarning, match="own env"):
        evaluate_policy(WhittleAgent(small(instance_seed=None)), Monitor(small(instance_seed=None)), 1)


def test_it_learns_the_same_in_inference_mode():
    ages = {"age": np.arange(6)}
    with torch.inference_mode():
        inside = RBStein(small(), seed=0).learn(8).indices(ages)
    np.testing.assert_array_equal(inside, RBStein(small(), seed=0).learn(8).indices(ages))


def test_code_is_compiled_where_no_cache_can_be_written(monkeypatch):
    def double(x):
        return 2 * x

    monkeypatch.setattr("numba.core.caching.CacheImpl._locator_classes", [])
    with pytest.raises(RuntimeError):
        numba.njit(cache=True)(double)
    assert jit.compiled(double)(4) == 8


def test_an_agent_is_one_method_whose_answer_is_checked():
    class Fixed(Agent):
        def act(self, observation, deterministic):
            return self.answer

    agent = Fixed(small())
    agent.answer = [1, 4]
    assert agent.learn(3).predict({"age": np.zeros(6)})[0].tolist() == [0, 1, 0, 0, 1, 0]
    agent.answer = [0.5, 0.1]
    with pytest.raises(ValueError, match="numbers of arms"):
        agent.learn(1)


def test_the_number_of_threads_changes_no_number():
    def indices(n_threads):
        torch.set_num_threads(n_threads)
        return RBStein(small(n_arms=300, budget=150), seed=0).learn(4).indices({"age": np.arange(300) % 5})

    before = torch.get_num_threads()
    try:
        np.testing.assert_array_equal(indices(3), indices(1))
    finally:
        torch.set_num_threads(before)


def test_blas_keeps_to_one_thread_in_an_update_and_gets_its_threads_back():
    blas, seen = ThreadpoolController().select(user_api="blas"), set()

    def flat_prior(theta):
        seen.update(library["num_threads"] for library in blas.info())
        return 0 * theta.sum(dim=(-2, -1))

    if not blas.info():
        pytest.skip("this BLAS has no thread setting")
    with blas.limit(limits=2):
        RBStein(small(), seed=0, prior=flat_prior).learn(4)
        assert seen == {1}
        assert {library["num_threads"] for library in blas.info()} == {2}
