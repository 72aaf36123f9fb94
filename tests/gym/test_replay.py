import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.utils.env_checker import check_env
from stable_baselines3 import PPO
from stable_baselines3.common.env_checker import check_env as check_for_sb3

from rmab_agents import RandomAgent, RBStein, WhittleAgent, upper_bound
from rmab_gym.wrappers import TopScores

RNG = np.random.default_rng(0)
FORMS = {
    "looking": {"states": RNG.integers(-1, 3, (20, 6)), "rewards": [0, 1, 2]},
    "collecting": {"amounts": RNG.poisson(1.5, (20, 6)), "bins": [1, 5], "rewards": [0, 1, 5]},
}


def play(actions, **keywords):
    env = gym.make("RMAB-Replay-v0", budget=1, **keywords)
    env.reset(seed=0)
    return [env.step(np.eye(2)[arm]) for arm in actions]


def test_a_look_is_paid_the_recorded_state_and_minus_one_fails():
    steps = play([0, 1, 1, 0], states=[[2, 0], [0, -1], [1, 1], [0, 2]], rewards=[1, 10, 100])
    assert [step[1] for step in steps] == [100, 0, 10, 1]
    assert [step[0]["age"].tolist() for step in steps] == [[0, 1], [1, 2], [2, 0], [0, 1]]
    assert [step[0]["state"].tolist() for step in steps] == [[2, 3], [3, 3], [3, 1], [0, 3]]
    assert [step[0]["gap"].sum() for step in steps] == [0, 0, 2, 2]
    assert steps[2][0]["last_state"].tolist() == [2, 1]
    assert [step[3] for step in steps] == [False, False, False, True]


def test_amounts_build_up_until_a_contact_empties_them():
    steps = play([0, 0, 1, 0], amounts=[[1, 2], [0, 2], [3, 1], [1, 9]], bins=[1, 5], rewards=[0, 1, 5])
    assert [step[1] for step in steps] == [1, 0, 5, 1]  # stocks of 1, 0, 5 and 4


@pytest.mark.parametrize(
    ("amounts", "edge", "is_reached"),
    [
        ([0.1] * 10, 1, True),
        (np.float32([0, 0.7]), 0.7, True),
        ([0, 0.1], np.float32(0.1), True),
        ([0, 1 / 3], 1 / 3, True),
        ([0, 0.3], 0.1 * 3, True),
        ([1e-12, 1e-12], 2e-12, True),
        ([0, 0.99999], 1, False),
        ([0, 999_999_999], 1e9, False),
    ],
)
def test_a_stock_on_an_edge_is_in_the_upper_bin_whatever_the_rounding(amounts, edge, is_reached):
    steps = play([1] * (len(amounts) - 1) + [0], amounts=np.c_[amounts, amounts], bins=[edge], rewards=[0, 1])
    assert steps[-1][1] == is_reached


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_it_passes_both_checkers(form):
    env = gym.make("RMAB-Replay-v0", **FORMS[form], budget=2)
    check_env(env.unwrapped)
    check_for_sb3(env)
    check_for_sb3(TopScores(env))


@pytest.mark.parametrize("form", FORMS)
def test_learners_train_on_it_and_oracles_refuse_it(form, tmp_path):
    env = gym.make("RMAB-Replay-v0", **FORMS[form], budget=2)
    model = PPO("MultiInputPolicy", env, n_steps=32, batch_size=32, seed=0).learn(64)
    assert [episode["l"] for episode in model.ep_info_buffer] == [20, 20, 20]
    assert RBStein(env, seed=0, tensorboard_log=tmp_path).learn(20).posterior().passive.mean.shape == (6, 3, 3)
    for needs_dynamics in (WhittleAgent, upper_bound):
        with pytest.raises(ValueError, match="no true dynamics"):
            needs_dynamics(env)


@pytest.mark.filterwarnings("error")
def test_a_learner_is_warned_when_it_meets_the_panel_again():
    env = gym.make("RMAB-Replay-v0", **FORMS["looking"], horizon=4)
    RandomAgent(env).learn(9)
    agent = RBStein(env, seed=0).learn(3).learn(1, reset_num_timesteps=False)
    for n_steps, keywords in ((1, {"reset_num_timesteps": False}), (1, {})):
        with pytest.warns(RuntimeWarning, match="same 4 steps"):
            agent.learn(n_steps, **keywords)
    agent.set_env(gym.make("RMAB-Replay-v0", states=FORMS["looking"]["states"][4:8], rewards=[0, 1, 2]))
    agent.learn(4)
    with pytest.warns(RuntimeWarning, match="same 4 steps"):
        RBStein(env, seed=0).learn(5)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "a panel of states"),
        ({"amounts": [[1], [2]]}, "with the bins"),
        ({"states": [0, 1, 0]}, r"expected \[steps, arms\]"),
        ({"states": [[0, 1]]}, "at least 2"),
        ({"states": [[0, 1], [0]]}, "rows of one length"),
        ({"states": [[0, 1], [0, np.nan]]}, "step 1 of arm 1.*holes"),
        ({"states": np.ma.masked_equal([[0, 1], [2, 0]], 2)}, "step 1 of arm 0.*holes"),
        ({"states": [[0, 0.5], [1, 0]]}, "cut measurements into states"),
        ({"states": pd.DataFrame({"arm": [0, 0], "period": [0, 1], "state": [1, 0]})}, "column 'arm'.*pivot"),
        ({"amounts": pd.DataFrame({"Week": [1, 2], "a": [3, 0]}), "bins": [1]}, "column 'Week'.*index"),
        ({"states": [[0, 1], [2, 0]], "rewards": [0, 1]}, "step 1 of arm 0.*2 states"),
        ({"states": [[0, 1], [9999, 0]]}, "9999 at step 1 of arm 0.*missing value"),
        ({"amounts": [[1], [-2]], "bins": [1]}, "0 or more"),
        ({"amounts": [[1], [2]], "bins": [5, 1]}, "rising"),
        ({"amounts": [[1], [2]], "bins": [1, 5], "rewards": [0, 1]}, "rewards has shape"),
    ],
)
def test_a_bad_panel_is_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        gym.make("RMAB-Replay-v0", **keywords)
