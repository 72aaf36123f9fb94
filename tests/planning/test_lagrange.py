"""Several actions, costs, groups, discounts and horizons."""

from functools import partial, reduce
from itertools import product

import gymnasium as gym
import numpy as np
import pytest
from helpers import rewards_of

from rmab_agents import LagrangeAgent, MyopicAgent, WhittleAgent, fair_budgets, upper_bound, whittle_indices
from rmab_agents.agents.core.selection import guarded_knapsack, knapsack
from rmab_agents.planning import lagrange
from rmab_gym.budget import Budget


def tiny(seed, n_arms=3, budget=2, **keywords):
    rng = np.random.default_rng(seed)
    arms = {"transitions": rng.dirichlet([0.6, 0.6], (n_arms, 3, 2)), "rewards": rng.random((n_arms, 3, 2))}
    return gym.make(
        "RMAB-MultiAction-v0", **arms, costs=[0, 1, 2], budget=budget, **{"observability": "full"} | keywords
    )


def best_total(env, discount, n_steps):
    """By dynamic programming over the joint states, from all arms in state 1."""
    problem = env.unwrapped.problem
    arms = np.arange(problem.n_arms)
    joint = [
        (
            reduce(np.kron, problem.transitions[arms, action]),
            reduce(np.add.outer, problem.rewards[arms, action]).ravel(),
        )
        for action in product(range(3), repeat=len(arms))
        if sum(action) <= problem.budget
    ]
    values = np.zeros(2 ** len(arms))
    for _ in range(n_steps):
        values = np.max([reward + discount * moves @ values for moves, reward in joint], axis=0)
    return values[-1]


def best_hidden_total(problem, belief, n_steps):
    """Of one hidden arm whose every action is affordable, over the tree of its beliefs."""
    if not n_steps:
        return 0.0
    moves, rewards, reach = problem.transitions[0], problem.rewards[0], problem.contact_prob[0]
    idle = belief @ rewards[0] + best_hidden_total(problem, belief @ moves[0], n_steps - 1)
    reached = (
        belief @ (rewards[a] + [best_hidden_total(problem, row, n_steps - 1) for row in moves[a]]) for a in (1, 2)
    )
    return max(idle, *(reach * total + (1 - reach) * idle for total in reached))


@pytest.mark.parametrize(("budget", "published"), [(4, 220.0730), (8, 249.5096)])
def test_the_two_process_bounds_are_the_published_ones(budget, published):
    env = gym.make("RMAB-TwoProcess-v0", n_arms=16, budget=budget)
    assert upper_bound(env, discount=0.95, start=1) == pytest.approx(published, abs=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_no_policy_beats_a_bound_and_a_slack_budget_meets_it(seed):
    for budget, room in ((2, 1.1), (6, 1 + 1e-5)):
        env = tiny(seed, budget=budget)
        pairs = (
            (upper_bound(env, 0.9, start=1), best_total(env, 0.9, 300)),
            (upper_bound(env, start=1, horizon=4), best_total(env, 1, 4)),
            (upper_bound(env, 0.8, start=1, horizon=4), best_total(env, 0.8, 4)),
            (upper_bound(env), best_total(env, 1, 501) - best_total(env, 1, 500)),
        )
        for bound, best in pairs:
            assert best - 1e-5 <= bound <= room * best


@pytest.mark.parametrize("seed", range(3))
def test_a_hidden_arms_bound_is_its_best_policy(seed):
    env = tiny(seed, n_arms=1, observability="activated", contact_prob=0.7)
    problem = env.unwrapped.problem
    assert upper_bound(env, horizon=4) == pytest.approx(best_hidden_total(problem, problem.transitions[0, 1, 0], 4))
    assert upper_bound(env, horizon=4, start=1) == pytest.approx(best_hidden_total(problem, np.eye(2)[1], 4))


@pytest.mark.parametrize("name", ["RMAB-CRE-v0", "RMAB-Collapsing-v0", "RMAB-ThreeState-v0"])
def test_two_actions_have_the_bound_of_whittles_relaxation(name):
    env = gym.make(name, n_arms=10, contact_prob=0.9, unlabeled_prob=0.2)
    problem = env.unwrapped.problem
    same = {
        name: getattr(problem, name)
        for name in ("transitions", "rewards", "observability", "contact_prob", "unlabeled_prob")
    }
    assert upper_bound(gym.make("RMAB-MultiAction-v0", **same, costs=[0, 1], budget=problem.budget)) == pytest.approx(
        upper_bound(env)
    )
    doubled = gym.make("RMAB-MultiAction-v0", **same, costs=[0, 2], budget=2 * problem.budget)
    assert upper_bound(doubled) == pytest.approx(upper_bound(env), rel=1e-3)


def test_a_knapsack_is_within_one_change_of_the_best():
    rng = np.random.default_rng(0)
    for _ in range(20):
        gains, costs = rng.normal(size=(5, 3)) * [0, 1, 2], rng.random((5, 3)) * [0, 1, 2]
        every = np.array(list(product(range(3), repeat=5)))
        best = gains[range(5), every].sum(axis=1)[costs[range(5), every].sum(axis=1) <= 2].max()
        actions = knapsack(gains, rng.random(5), Budget.of(2, 5, costs=costs))
        assert costs[range(5), actions].sum() <= 2
        assert max(0, best - gains.max()) <= gains[range(5), actions].sum() <= best + 1e-9


@pytest.mark.parametrize("observability", ["full", "activated"])
def test_the_lagrange_policy_nears_the_bound(observability):
    env = gym.make("RMAB-TwoProcess-v0", n_arms=80, observability=observability, strict_budget=True)
    assert 0.97 < rewards_of(LagrangeAgent(env, seed=0), env, 300).mean() / upper_bound(env) < 1.01


def test_a_plan_for_a_horizon_makes_no_repair_that_cannot_pay():
    wear_or_mend = [[[0.9, 0.1], [0, 1]], [[1, 0], [1, 0]]]
    arms = {"transitions": wear_or_mend, "rewards": [[0, -1], [-3, -3]], "n_arms": 2, "budget": 2, "horizon": 6}
    env = gym.make("RMAB-v0", **arms, observability="full")
    for agent, expected in ((LagrangeAgent(env, horizon=6), [2, 0]), (LagrangeAgent(env), [2, 2])):
        obs = env.reset(options={"start": 1})[0]
        first = agent.predict(obs)[0].sum()
        for _ in range(4):
            obs = env.step([0, 0])[0]
        assert [first, agent.predict(obs)[0].sum()] == expected


def test_discounted_whittle_indices_are_the_solvers():
    env = gym.make("RMAB-Circulant-v0", n_arms=4)
    problem, obs = env.unwrapped.problem, {"age": np.zeros(4), "last_state": np.arange(4)}
    expected = whittle_indices(problem.transitions[0], problem.rewards[0], discount=0.7)
    np.testing.assert_allclose(WhittleAgent(env, discount=0.7).indices(obs), expected)


def test_fair_budgets_serve_the_small_group():
    """With no memory in its chain, the small group's mean is 0.05 + 0.85 · budget / 5."""
    sizes, chances = (
        [25, 25, 5, 25, 20],
        [[0.05, 0.35, 0.99], [0.05, 0.1, 0.95], [0.05, 0.05, 0.9], [0.4] * 3, [0.4] * 3],
    )
    well = np.repeat(chances, sizes, axis=0)[:, [[0, 1], [2, 2]]]
    arms = {"transitions": np.stack([1 - well, well], axis=-1), "rewards": [[0, 1]] * 2, "observability": "full"}
    env, groups = gym.make("RMAB-v0", **arms, budget=20), np.repeat(list("abcde"), sizes)
    assert fair_budgets(env, groups, "proportional") == dict(zip("abcde", [5, 5, 1, 5, 4], strict=True))
    nash, maximin = (fair_budgets(env, groups, rule) for rule in ("nash", "maximin"))
    assert (nash["c"], nash["d"], nash["e"], sum(nash.values())) == (2, 0, 0, 20)
    assert maximin["c"] == 3  # the least that lifts it past 0.4
    assert upper_bound(gym.make("RMAB-v0", **arms, groups=groups, budget=nash)) > 0.95 * upper_bound(env)


def test_a_bound_holds_for_arms_that_take_longer_to_mix_than_there_are_ages():
    """Left alone, an arm is in the paying state after t steps with chance 1 − 0.999^t."""
    arms = {"transitions": [[[0.999, 0.001], [0, 1]], [[1, 0], [1, 0]]], "rewards": [[0, 1], [0, 0]], "n_arms": 10}
    env, paying = gym.make("RMAB-v0", **arms, budget=1), 10 * (1 - 0.999 ** np.arange(30_000))
    assert upper_bound(env, horizon=700) == pytest.approx(paying[:700].sum())
    assert upper_bound(env, discount=0.999) == pytest.approx(paying @ 0.999 ** np.arange(30_000))
    assert upper_bound(gym.make("RMAB-MultiAction-v0", **arms, costs=[0, 2], budget=2)) == pytest.approx(10, rel=2e-3)


def test_a_bound_only_rises_when_there_is_room_for_fewer_ages(monkeypatch):
    env = gym.make("RMAB-CRE-v0", family="growth", n_arms=12, budget=1)
    exact = upper_bound(env, discount=0.9)
    monkeypatch.setattr(lagrange, "_MOST_AGES", 4)
    assert exact < upper_bound(env, discount=0.9) < 1.5 * exact


def test_a_long_run_bound_heeds_a_start_that_is_never_left():
    env = gym.make("RMAB-v0", transitions=[np.eye(2)] * 2, rewards=[[0, 1]] * 2, n_arms=4, observability="full")
    assert (upper_bound(env), upper_bound(env, start=1)) == pytest.approx((0, 4))


@pytest.mark.parametrize(
    "kind", [LagrangeAgent, MyopicAgent, WhittleAgent, MyopicAgent, partial(LagrangeAgent, horizon=1)]
)
def test_a_planner_knows_a_hidden_arms_given_start(kind):
    """A contact flips the state, so an arm that had just been contacted in state 1 would pay nothing."""
    env = gym.make(
        "RMAB-v0",
        transitions=[[[0.9, 0.1], [0.1, 0.9]], [[0, 1], [1, 0]]],
        rewards=[[0, 0], [0, 9]],
        n_arms=4,
        budget=2,
    )
    agent = kind(env)
    for start in ([1, 1, 0, 0], [0, 1, 0, 1]):
        assert agent.predict(env.reset(options={"start": start})[0])[0].tolist() == start


def test_a_plan_for_a_horizon_warns_in_another_env():
    other = tiny(0)
    other.reset()
    with pytest.warns(RuntimeWarning, match="time from its own env"):
        LagrangeAgent(tiny(0), horizon=3).predict(other.step([0, 0, 0])[0])


def test_one_dear_action_beats_a_cheap_one_that_would_block_it():
    gains, costs = np.array([[0, 1.1], [0, 10], [0, 3], [0, 3]]), np.array([[0, 1], [0, 10], [0, 1], [0, 1]])
    budget = Budget.of({"a": 10, "b": 2}, 4, list("aabb"), costs)
    assert guarded_knapsack(gains, np.zeros(4), budget).tolist() == [0, 1, 1, 1]


@pytest.mark.parametrize(("costs", "budget", "shares"), [([0, 5, 10], 10, [0, 5, 5]), ([0, 0.1, 0.3], 0.9, [0.3] * 3)])
def test_fair_budgets_come_in_units_that_buy_something(costs, budget, shares):
    env = gym.make("RMAB-TwoProcess-v0", n_arms=12, costs=costs, budget=budget)
    assert sorted(fair_budgets(env, list("abc") * 4, "nash").values()) == shares
