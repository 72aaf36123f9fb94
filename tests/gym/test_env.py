import copy
import dataclasses
import pickle
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env as gymnasium_check
from stable_baselines3.common.env_checker import check_env as baselines_check

import rmab_gym  # noqa: F401

IDS = [name for name in gym.registry if name.startswith("RMAB") and name != "RMAB-Replay-v0"]  # see test_replay.py
STAY = np.eye(2)


def run(env, seed, n_steps=30):
    actions = np.random.default_rng(0).integers(2, size=(n_steps, env.action_space.n))
    env.reset(seed=seed)
    return [(obs["state"].tolist(), obs["gap"].tolist(), reward) for obs, reward, *_ in map(env.step, actions)]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("keywords", [{}, {"instance_seed": None, "contact_prob": 0.5, "unlabeled_prob": 0.5}])
@pytest.mark.parametrize("name", IDS)
def test_both_checkers_pass(name, keywords):
    gymnasium_check(gym.make(name, **keywords).unwrapped)
    baselines_check(gym.make(name, render_mode="rgb_array", **keywords), skip_render_check=False)


@pytest.mark.parametrize("instance_seed", [0, None])
def test_the_seed_decides_the_run(instance_seed):
    first, again, other = (run(gym.make("RMAB-CRE-v0", instance_seed=instance_seed), seed) for seed in (1, 1, 2))
    assert first == again != other


def test_only_an_unset_instance_seed_redraws_the_arms():
    for instance_seed, redraws in ((3, False), (None, True)):
        env = gym.make("RMAB-CRE-v0", instance_seed=instance_seed).unwrapped
        env.reset(seed=0)
        before = env.problem.passive
        env.reset()
        assert np.array_equal(before, env.problem.passive) != redraws


def test_the_default_problem_is_the_papers():
    problem = gym.make("RMAB-CRE-v0").unwrapped.problem
    assert (problem.passive.shape, problem.budget, problem.contact) == ((50, 4, 4), 10, "restart")
    assert problem.rewards[7].tolist() == [[0, 0, 0, 0], [1, 4, 9, 16]]
    stay = problem.passive[:, 0, 0]
    assert stay.min() >= 0.25
    np.testing.assert_allclose(problem.passive[:, 2, 1], (1 - stay) / 3)


def test_growth_rises_by_one_or_spoils():
    passive = gym.make("RMAB-CRE-v0", family="growth", n_arms=20_000).unwrapped.problem.passive
    rise, spoil = 1 / 7, (1 / 13) * (6 / 7)  # E[u] and E[d (1 − u)]
    expected = [
        [1 - rise, rise, 0, 0],
        [spoil, 1 - rise - spoil, rise, 0],
        [spoil, 0, 1 - rise - spoil, rise],
        [spoil, 0, 0, 1 - spoil],
    ]
    np.testing.assert_allclose(passive.mean(axis=0), expected, atol=0.004)


def test_a_step_shows_only_the_arms_reached():
    env = gym.make("RMAB-CRE-v0", transitions=np.roll(np.eye(3), 1, axis=1), n_arms=3, budget=1, unlabeled_prob=0)
    first, _ = env.reset(seed=0)
    env.step([0, 0, 0])
    obs, reward, _, _, info = env.step([0, 1, 0])
    assert {key: value.tolist() for key, value in obs.items()} == {
        "mask": [0, 1, 0],
        "state": [3, 1, 3],
        "gap": [0, 1, 0],
        "age": [2, 0, 2],
    }
    assert (reward, type(reward), info) == (4, float, {"dropped": 0})
    assert first["age"].tolist() == [0, 0, 0]


def test_a_fully_observed_env_shows_the_state_that_the_next_action_meets():
    up, stay = np.roll(np.eye(3), 1, axis=1), np.eye(3)
    rewards = [[0, 10, 20], [1, 2, 3]]
    env = gym.make("RMAB-v0", transitions=[stay, up], rewards=rewards, n_arms=2, budget=1, observability="full")
    assert env.reset(seed=0)[0]["state"].tolist() == [1, 1]
    obs, reward, *_ = env.step([1, 0])
    assert (obs["state"].tolist(), obs["last_state"].tolist(), obs["mask"].tolist()) == ([2, 1], [2, 1], [1, 1])
    assert reward == 2 + 10


def test_the_horizon_truncates():
    env = gym.make("RMAB-CRE-v0", horizon=3)
    env.reset()
    assert [env.step(np.zeros(50))[2:4] for _ in range(3)] == [(False, False), (False, False), (False, True)]
    assert env.spec.max_episode_steps is None


def test_requests_over_budget_are_dropped_evenly():
    env = gym.make("RMAB-CRE-v0", n_arms=5, budget=2)
    env.reset(seed=0)
    steps = [env.step(np.array([1, 1, 0, 1, 1], bool)) for _ in range(900)]
    assert {step[4]["dropped"] for step in steps} == {2}
    np.testing.assert_allclose(np.mean([step[0]["mask"] for step in steps], axis=0), [0.5, 0.5, 0, 0.5, 0.5], atol=0.06)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        ([1, 1, 0], "2 contacts but the budget is 1"),
        ([1, 0], "shape"),
        ([[1, 0, 0]], "shape"),
        ([0, 0.5, 0], "arm 1 is 0.5"),
        ([0, 0, np.nan], "arm 2 is nan"),
        ([-1, 0, 0], "arm 0 is -1"),
        (["1", "0", "0"], "dtype"),
    ],
)
def test_a_wrong_action_is_named(action, message):
    env = gym.make("RMAB-CRE-v0", n_arms=3, strict_budget=True)
    env.reset()
    with pytest.raises(ValueError, match=message):
        env.step(action)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"transitions": [STAY, [[1, 0], [0.5, 0.4]]]}, "row 1 of arm 1's transitions sums to 0.9, not 1"),
        ({"transitions": [[1.5, -0.5], [0, 1]]}, "negative"),
        ({"transitions": [[1, 0, 0], [0, 1, 0]]}, r"transitions has shape \[2, 3\]"),
        ({"transitions": [[1, 0], [1]]}, "rectangular"),
        ({"transitions": [[np.nan, 1], [0, 1]]}, "finite"),
        ({"transitions": [STAY] * 3, "n_arms": 4}, "3 arms, not n_arms=4"),
        ({"transitions": STAY, "n_states": 3}, "2 states, not n_states=3"),
        ({"restart": [0.5, 0.1, 0, 0]}, "restart sums to 0.6"),
        ({"rewards": [1, 2]}, "rewards has shape"),
        ({"budget": 51}, "budget must be a whole number from 1 to 50"),
        ({"budget": 2.5}, "budget"),
        ({"n_states": 1}, "n_states"),
        ({"horizon": 0}, "horizon"),
        ({"contact_prob": 1.2}, "contact_prob is 1.2"),
        ({"unlabeled_prob": [0.1, 0.2]}, "unlabeled_prob has shape"),
        ({"unlabeled_rate": 0}, "unlabeled_rate"),
        ({"family": "housing"}, "symmetric, growth"),
    ],
)
def test_a_wrong_keyword_is_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        gym.make("RMAB-CRE-v0", **keywords)


def test_the_contact_structure_is_recognised_and_may_be_loosened():
    found = [
        gym.make(name).unwrapped.problem.contact for name in ("RMAB-v0", "RMAB-GilbertElliott-v0", "RMAB-Housing-v0")
    ]
    assert found == ["restart", "none", "learned"]
    assert gym.make("RMAB-v0", contact="learned").unwrapped.problem.contact == "learned"
    with pytest.raises(ValueError, match="equal to the passive"):
        gym.make("RMAB-Housing-v0", contact="none")


def test_the_problem_is_frozen_and_apart_from_the_users_array():
    mine = np.eye(2)
    problem = copy.deepcopy(gym.make("RMAB-CRE-v0", transitions=mine).unwrapped.problem)
    mine[0] = 0.5
    assert problem.passive[0, 0, 0] == 1
    with pytest.raises(ValueError, match="read-only"):
        problem.passive[0, 0, 0] = 0
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.budget = 1


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_goes_on_as_the_original_does(duplicate):
    env = gym.make("RMAB-Housing-v0", unlabeled_prob=0.5)
    run(env, seed=0)
    twin, action = duplicate(env), np.ones(50)
    assert [env.step(action)[1] for _ in range(20)] == [twin.step(action)[1] for _ in range(20)]


def test_both_renderings_show_what_was_seen():
    frames = {}
    for mode in ("ansi", "rgb_array"):
        env = gym.make("RMAB-CRE-v0", transitions=STAY, n_arms=4, render_mode=mode)
        env.reset(seed=0)
        env.step([0, 1, 0, 0])
        frames[mode] = env.render()
    assert frames["ansi"].splitlines()[1].split() == ["1", "[0]", "1", "1"]
    picture = frames["rgb_array"]
    assert picture.dtype == np.uint8
    assert picture[10, 10].tolist() == picture[-10, 10].tolist() != picture[10, -10].tolist()


def test_the_env_needs_no_torch():
    code = "import sys, gymnasium; gymnasium.make('rmab_gym:RMAB-CRE-v0').reset(); sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize("limit", [3, 1200])
def test_max_episode_steps_sets_the_length_of_an_episode(limit):
    keywords = {"n_arms": 2, "max_episode_steps": limit}
    for env in (gym.make("RMAB-CRE-v0", **keywords), gym.make_vec("RMAB-CRE-v0", **keywords)):
        env.reset(seed=0)
        steps = [env.step(np.zeros(env.action_space.shape)) for _ in range(limit)]
        assert np.flatnonzero([step[3] for step in steps]).tolist() == [limit - 1]
        assert steps[-1][0] in env.observation_space


@pytest.mark.parametrize("mode", gym.vector.AutoresetMode)
def test_the_vector_env_resets_as_gymnasiums_own_does(mode):
    keywords = {"num_envs": 2, "n_arms": 3, "horizon": 2}
    ours = gym.make_vec("RMAB-v0", autoreset_mode=mode, **keywords)
    theirs = gym.make_vec("RMAB-v0", vectorization_mode="sync", vector_kwargs={"autoreset_mode": mode}, **keywords)
    for env in (ours, theirs):
        env.reset(seed=0)
    for _ in range(2 if mode is gym.vector.AutoresetMode.DISABLED else 5):
        (obs, *_, ended, info), (expected, *_, should_end, wanted) = (
            env.step(np.zeros((2, 3), int)) for env in (ours, theirs)
        )
        np.testing.assert_equal(*(list(one.pop("final_obs", ())) for one in (info, wanted)))
        np.testing.assert_equal((obs, ended, info), (expected, should_end, wanted))
    assert ours.metadata["autoreset_mode"] is mode


@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        ("CRE", {"transitions": STAY, "rewards": [[0, 1]] * 5}),
        ("MultiAction", {"transitions": [STAY] * 3, "rewards": [[[0, 1]] * 3] * 5, "costs": [0, 1, 2]}),
        ("MultiAction", {"transitions": [STAY] * 3, "rewards": [[0, 1]] * 3, "costs": [[0, 1, 2]] * 5}),
    ],
)
def test_rewards_or_costs_for_each_arm_count_the_arms(name, keywords):
    assert gym.make(f"RMAB-{name}-v0", **keywords).action_space.shape == (5,)
    with pytest.raises(ValueError, match="each of the 4 arms"):
        gym.make(f"RMAB-{name}-v0", n_arms=4, **keywords)
