import gymnasium as gym
import numpy as np
import pytest
from helpers import peer_indices, record
from hypothesis import given
from hypothesis import strategies as st

from rmab_agents import MyopicAgent, RandomAgent, RBStein, RoundRobinAgent, WhittleAgent
from rmab_agents.agents.core.selection import choose


def test_round_robin_visits_every_arm_once_a_cycle():
    env = gym.make("RMAB-CRE-v0")
    actions = np.array([step[1] for step in record(RoundRobinAgent(env), env, 15)])
    assert (actions.reshape(3, 5, 50).sum(axis=1) == 1).all()


@pytest.mark.parametrize("kind", [WhittleAgent, MyopicAgent, RoundRobinAgent, RandomAgent])
def test_equal_arms_are_chosen_equally_often(kind):
    env = gym.make("RMAB-CRE-v0", transitions=[[0.9, 0.1], [0.1, 0.9]], n_arms=5)
    actions, _ = kind(env, seed=0).predict({"age": np.full((2000, 5), 3)})
    np.testing.assert_allclose(actions.mean(axis=0), 0.2, atol=0.035)


def test_a_tie_goes_to_the_older_arm():
    assert choose(np.array([2.0, 2, 2, 1]), np.array([1, 5, 3, 9]), np.array([0.9, 0.1, 0.5, 0.9]), 2).tolist() == [
        1,
        2,
    ]


def test_the_myopic_index_is_the_gain_from_contact():
    keywords = {"transitions": [[0.5, 0.5], [0, 1]], "n_arms": 2, "unlabeled_prob": 0, "contact_prob": [1, 0.5]}
    indices = MyopicAgent(gym.make("RMAB-CRE-v0", **keywords)).indices({"age": np.array([1, 2])})
    np.testing.assert_allclose(indices, [2.5, 0.5 * 3.25])


def test_the_myopic_index_looks_ahead_where_contact_pays_only_later():
    env = gym.make("RMAB-Collapsing-v0", n_arms=1)
    passive, active = env.unwrapped.problem.passive[0], env.unwrapped.problem.active[0]
    index = MyopicAgent(env).indices({"age": np.array([2]), "last_state": np.array([1])})
    np.testing.assert_allclose(index, (active @ passive @ passive @ (active - passive))[1, 1])


def test_an_arm_that_is_not_indexable_gets_a_warning_and_a_lagrangian_index():
    rng = np.random.default_rng(0)
    arms = ((rng.dirichlet(np.full(4, 0.2), (2, 4)), rng.random((2, 4))) for _ in range(1000))
    transitions, rewards = next(arm for arm in arms if not peer_indices(*arm, 1)[1])
    # With a budget for every arm the price is 0, and the index is the advantage under the best policy.
    env = gym.make("RMAB-v0", transitions=transitions, rewards=rewards, n_arms=4, budget=4, observability="full")
    values = np.zeros(4)
    for _ in range(20_000):
        worth = rewards + transitions @ values
        values = (values + worth.max(axis=0) - worth.max()) / 2
    with pytest.warns(RuntimeWarning, match="4 of 4 arms are not indexable"):
        indices = WhittleAgent(env).indices({"age": np.zeros(4), "last_state": np.arange(4)})
    np.testing.assert_allclose(indices, worth[1] - worth[0], atol=1e-5)


def test_an_oracle_plans_again_for_redrawn_arms():
    env, ages = gym.make("RMAB-CRE-v0", instance_seed=None), {"age": np.full(50, 3)}
    agent = WhittleAgent(env)
    before = agent.indices(ages)
    env.reset(seed=0)
    assert not np.allclose(agent.indices(ages), before)
    np.testing.assert_array_equal(agent.indices(ages), WhittleAgent(env).indices(ages))


@pytest.mark.parametrize("max_age", [4, 9])
@pytest.mark.parametrize("kind", [WhittleAgent, MyopicAgent, RoundRobinAgent, RBStein])
def test_nobody_waits_longer_than_max_age(kind, max_age):
    env = gym.make("RMAB-CRE-v0", n_arms=20, family="growth")
    steps = record(kind(env, seed=0, max_age=max_age), env, 300)
    assert max(step[3]["age"].max() for step in steps) == (4 if kind is RoundRobinAgent else max_age)
    assert {step[1].sum() for step in steps} == {4}


@given(st.integers(1, 30), st.integers(1, 8), st.integers(0, 3), st.booleans())
def test_max_age_holds_whatever_the_indices(n_arms, budget, room, may_idle):
    budget = min(budget, n_arms)
    max_age, ages, rng = -(-n_arms // budget) - 1 + room, np.zeros(n_arms), np.random.default_rng(0)
    for _ in range(80):
        chosen = choose(rng.normal(size=n_arms) - ages, ages, rng.random(n_arms), budget, max_age, may_idle)
        ages += 1
        ages[chosen] = 0
        assert len(chosen) <= budget
        assert ages.max() <= max_age


def test_a_max_age_that_cannot_be_kept_is_refused():
    with pytest.raises(ValueError, match="at least 4, or the budget to at least 13"):
        WhittleAgent(gym.make("RMAB-CRE-v0"), max_age=3)
