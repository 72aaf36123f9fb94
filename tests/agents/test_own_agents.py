import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.logger import configure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import rmab_agents
from rmab_agents import Agent, RoundRobinAgent, compare

ENV = gym.make("RMAB-Circulant-v0", n_arms=5, budget=2)


class Counting(RoundRobinAgent):
    def __init__(self, env, seed=None, **keywords):
        self.total = 0.0
        super().__init__(env, seed, **keywords)
        self._visits = np.zeros(self.n_arms)

    def observe(self, obs, action, reward, next_obs):
        self.total, self._visits = self.total + reward, self._visits + action
        self.logger.record("train/visits", self._visits.sum())


class Listing(Counting):
    def observe(self, obs, action, reward, next_obs):
        self.rewards = [*getattr(self, "rewards", []), reward]


class Hooked(Listing):
    def get_state(self):
        return {"rewards": self.rewards}

    def set_state(self, state):
        self.rewards = state["rewards"].tolist()


def test_save_keeps_what_a_subclass_learned_or_refuses(tmp_path):
    counting, hooked, path = Counting(ENV, 0).learn(9), Hooked(ENV, 0).learn(9), tmp_path / "agent.npz"
    counting.save(path)
    np.testing.assert_equal(
        Counting.load(path, ENV).get_state(), {"total": counting.total, "_visits": counting._visits}
    )
    hooked.save(path)
    with pytest.raises(ValueError, match=r"Listing.rewards is a list.*get_state"):
        Listing(ENV, 0).learn(9).save(path)
    assert Hooked.load(path, ENV).rewards == hooked.rewards


@pytest.mark.parametrize("name", [name for name in rmab_agents.__all__ if name.endswith(("Agent", "Stein"))][1:])
def test_nothing_of_ours_is_taken_for_a_subclasss_own(name):
    assert getattr(rmab_agents, name)(ENV, 0).learn(3, callback=lambda *scopes: True).get_state() == {}


def test_the_logger_is_always_there_and_can_be_set(tmp_path):
    agent = Counting(ENV, 0)
    agent.set_logger(configure(str(tmp_path), ["csv"]))
    agent.learn(2).learn(1)
    assert len((tmp_path / "progress.csv").read_text().splitlines()) == 1 + 3
    compare(ENV, [Counting, agent], steps=3, seeds=1, out=tmp_path)
    points = EventAccumulator(str(tmp_path / "tensorboard/Counting_1")).Reload().Scalars("train/visits")
    assert [point.value for point in points] == [2, 4, 6]


@pytest.mark.parametrize(
    ("budget", "answer", "action"),
    [
        (2, [0, 0, 1, 1], [0, 0, 1, 1]),
        (1, [0.0, 0, 0, 1], [0, 0, 0, 1]),
        (1, [False, True], [0, 1]),
        (1, [1, 0], [1, 0]),
        (2, [1, 0], [1, 1]),
    ],
)
def test_a_mask_is_told_from_the_numbers_of_arms(budget, answer, action):
    class Fixed(Agent):
        def act(self, observation, deterministic):
            return answer

    env = gym.make("RMAB-CRE-v0", n_arms=len(action), budget=budget)
    assert Fixed(env).predict(env.reset()[0])[0].tolist() == action


class Noisy(Agent):
    def __init__(self, env, seed=None, share=0.1):
        super().__init__(env, seed)
        self.share = share

    def act(self, observation, deterministic):
        return getattr(self, "dice", self.rng).permutation(self.n_arms)[: self.budget + 1]


def test_a_keyword_given_to_load_replaces_the_saved_attribute(tmp_path):
    env = gym.make("RMAB-CRE-v0", n_arms=5)
    Noisy(env, share=0.2).save(tmp_path / "agent.npz")
    assert [Noisy.load(tmp_path / "agent.npz", env, **given).share for given in ({}, {"share": 0.5})] == [0.2, 0.5]


def test_each_run_seeds_an_agents_own_generator_and_notes_what_was_trimmed():
    env = gym.make("RMAB-CRE-v0", n_arms=5)
    agent, results = Noisy(env), []
    for seed in (1, 2):
        agent.dice = np.random.default_rng(seed)
        results.append(compare(env, [agent], steps=20, seeds=1))
    np.testing.assert_array_equal(*(result.rewards["Noisy"] for result in results))
    assert "in 20 steps it asked for more" in results[0].notes[0]
