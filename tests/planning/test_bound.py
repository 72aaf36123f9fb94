import itertools

import gymnasium as gym
import numpy as np
import pytest
from helpers import rewards_of
from scipy.optimize import linprog

from rmab_agents import RandomAgent, WhittleAgent, upper_bound


def true_curves(problem, n_ages):
    powers = np.stack([np.linalg.matrix_power(problem.passive, k)[:, 0] for k in range(n_ages + 11)], axis=1)
    plain = np.einsum("aks,as->ak", powers, problem.rewards[:, 1])
    return sum(chance[:, None] * plain[:, k : k + n_ages] for k, chance in enumerate(problem.unlabeled_law.T))


@pytest.mark.parametrize("contact_prob", [1.0, 0.7])
def test_the_optimum_of_a_tiny_problem_lies_between_whittle_and_the_bound(contact_prob):
    passive = [[[p, 1 - p], [q, 1 - q]] for p, q in ((0.3, 0.2), (0.6, 0.1), (0.7, 0.4))]
    env, n_ages = gym.make("RMAB-CRE-v0", transitions=passive, budget=1, contact_prob=contact_prob), 24
    curves = true_curves(env.unwrapped.problem, n_ages)
    ages = np.array(list(itertools.product(range(n_ages), repeat=3)))
    older = np.minimum(ages + 1, n_ages - 1)
    missed = np.ravel_multi_index(older.T, [n_ages] * 3)
    reached = np.array([np.ravel_multi_index((older * (np.arange(3) != arm)).T, [n_ages] * 3) for arm in range(3)])

    def gain(choose):
        """The average reward, by relative value iteration, damped against cycles."""
        values = np.zeros(len(ages))
        for _ in range(600):
            worth = (
                contact_prob * (curves[np.arange(3), ages].T + values[reached]) + (1 - contact_prob) * values[missed]
            )
            change = choose(worth) - values
            values += (change - change[0]) / 2
        return change[0]

    chosen = WhittleAgent(env).indices({"age": ages}).argmax(axis=1)
    whittle, best = (gain(lambda worth: worth[chosen, np.arange(len(ages))]), gain(lambda worth: worth.max(axis=0)))
    assert 0.98 * best < whittle <= best + 1e-9
    assert best <= upper_bound(env) < 1.05 * best


def test_the_restart_bound_is_the_minimum_of_its_formula():
    env = gym.make("RMAB-CRE-v0", family="growth", n_arms=10, budget=1)
    curves, prices = true_curves(env.unwrapped.problem, 400), np.linspace(0, 16, 2001)
    surplus = ((curves - prices[:, None, None]) / np.arange(1, 401)).max(axis=2).clip(0)
    assert upper_bound(env) == pytest.approx((prices + surplus.sum(axis=1)).min(), rel=3e-4)


@pytest.mark.parametrize("budget", [1, 6])
def test_the_general_bound_solves_the_linear_programme(budget):
    rng = np.random.default_rng(0)
    transitions, rewards = rng.dirichlet(np.ones(3), (6, 2, 3)), rng.random((6, 2, 3))
    env = gym.make("RMAB-v0", transitions=transitions, rewards=rewards, budget=budget, observability="full")
    balance = np.einsum("ij,jast->itjas", np.eye(6), np.eye(3) - transitions).reshape(18, 36)
    totals, contacts = np.kron(np.eye(6), np.ones(6)), np.tile([0, 0, 0, 1, 1, 1], (1, 6))
    best = linprog(-rewards.ravel(), contacts, [budget], np.vstack([balance, totals]), [0] * 18 + [1] * 6)
    assert upper_bound(env) == pytest.approx(-best.fun, rel=1e-6)


@pytest.mark.parametrize("keywords", [{}, {"family": "growth"}, {"contact_prob": 0.6}, {"budget": 50}])
def test_whittle_earns_99_per_cent_of_the_restart_bound(keywords):
    env = gym.make("RMAB-CRE-v0", horizon=5000, **keywords)
    assert 0.99 < rewards_of(WhittleAgent(env, seed=0), env, 5000).mean() / upper_bound(env) < 1.01


@pytest.mark.filterwarnings("ignore:.*not indexable")
@pytest.mark.parametrize("keywords", [{}, {"contact_prob": 0.7, "unlabeled_prob": 0.3}])
@pytest.mark.parametrize("family", ["circulant", "gilbert-elliott", "collapsing", "housing"])
def test_whittle_closes_most_of_the_distance_from_random_to_the_bound(family, keywords):
    env = gym.make("RMAB-v0", family=family, horizon=4000, **keywords)
    whittle, random = (rewards_of(agent(env, seed=0), env, 4000)[200:].mean() for agent in (WhittleAgent, RandomAgent))
    assert 0.88 < (whittle - random) / (upper_bound(env) - random) < 1.03


@pytest.mark.parametrize("idle", [[0, 1], [1, 0]])
def test_a_periodic_arm_that_is_best_left_alone_earns_its_mean(idle):
    arm = {"transitions": [[[0, 1], [1, 0]], [[1, 0], [1, 0]]], "rewards": [idle, [-10, -10]]}
    env = gym.make("RMAB-v0", n_arms=10, budget=1, **arm)
    assert upper_bound(env) == pytest.approx(5, abs=1e-3)
    assert rewards_of(WhittleAgent(env), env, 100).mean() == 5


def test_whittle_leaves_harmful_contacts_when_the_budget_covers_every_arm():
    arm = {"transitions": [np.full((2, 2), 0.5), np.eye(2)], "rewards": [[0, 0], [-1, 1]]}
    env = gym.make("RMAB-v0", n_arms=5, budget=5, observability="full", **arm)
    assert rewards_of(WhittleAgent(env), env, 60)[-1] == 5
