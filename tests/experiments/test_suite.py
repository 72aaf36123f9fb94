import json
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import rmab
from scipy import stats

from rmab_agents import Agent, RoundRobinAgent, bench
from rmab_agents.agents.core.loop import play
from rmab_agents.experiments import runs
from rmab_agents.experiments.drawn import draw_problem
from rmab_agents.experiments.expectation import expected_rewards

SUITE = {"agents": ["round-robin", "random", "whittle"], "problems": 4, "seed": 7}


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    folder = tmp_path_factory.mktemp("suite")
    return bench(**SUITE, out=folder), folder


def test_the_problems_span_the_stated_ranges():
    drawn = [draw_problem(3, number) for number in range(200)]
    table = pd.DataFrame(one.to_dict() for one in drawn)
    assert table["contact"].value_counts().to_dict() == {"restart": 100, "none": 50, "learned": 50}
    assert table.groupby("contact")["shape"].nunique().tolist() == [5] * 3
    assert set(table["n_states"]) == {2, 3, 4, 5}
    for values, low, high in ((table["n_arms"], 12, 200), (table.eval("steps * budget / n_arms"), 9.5, 80.5)):
        assert low <= values.min() < 1.2 * low < high / 1.2 < values.max() <= high
    assert 0.3 < np.mean([one.problem.contact_prob[0] < 1 for one in drawn]) < 0.7
    np.testing.assert_array_equal(draw_problem(3, 9).problem.passive, drawn[9].problem.passive)
    assert draw_problem(4, 9).to_dict() != drawn[9].to_dict()


@pytest.mark.parametrize("contact", ["restart", "none", "learned"])
def test_the_expected_reward_is_the_mean_of_the_reward_drawn(contact):
    """The agent follows what it has seen and overspends, on a problem with failed contacts and unlabeled moves."""

    class Greedy(Agent):
        def act(self, observation, deterministic):
            return np.argsort(-observation["last_state"] - 0.2 * observation["age"])[: 2 * self.budget]

    problems = (draw_problem(0, number) for number in range(99))
    drawn = next(one for one in problems if one.problem.contact == contact and one.problem.contact_prob[0] < 0.8)
    env = drawn._replace(n_steps=4000).make_env(0)
    steps = list(play(Greedy(env), env, env.reset(seed=0)[0], 4000))
    errors = [step.reward for step in steps] - np.fromiter(expected_rewards(drawn.problem, steps), float)
    batches = errors.reshape(40, -1).mean(axis=1)
    assert stats.ttest_1samp(batches, 0).pvalue > 0.01
    assert batches.std() / np.sqrt(40) < 0.02 * np.mean([step.reward for step in steps])


def test_scores_run_from_random_to_whittle_with_paired_intervals(serial):
    result, summary = serial[0], serial[0].to_dict()
    np.testing.assert_array_equal([result.scores["random"], result.scores["whittle"]], [[0] * 4, [1] * 4])
    assert summary["problems"] == {"restart": 2, "none": 1, "learned": 1, "all": 4}
    mean, *ends = summary["agents"]["whittle"]["difference"]["all"].values()
    paired = stats.ttest_rel(result.scores["whittle"], result.scores["round-robin"])
    assert (mean, *ends) == pytest.approx((1 - result.scores["round-robin"].mean(), *paired.confidence_interval(0.9)))
    looks = summary["agents"]["round-robin"]["score"]["none"]
    assert looks == {"mean": pytest.approx(0, abs=0.15), "lower": None, "upper": None}


def test_it_writes_its_files_and_resumes_with_agents_of_your_own_under_any_label(serial, monkeypatch):
    (result, folder), made, run_once = serial, [], runs.run_once
    assert pd.read_csv(folder / "problems.csv")["round-robin"].tolist() == pytest.approx(result.scores["round-robin"])
    assert pd.read_csv(folder / "scores.csv").query("contact == 'all'")["score"].tolist()[1:] == [0, 1]
    assert (folder / "scores.png").read_bytes().startswith(b"\x89PNG")

    monkeypatch.setattr(runs, "run_once", lambda task: made.append(task.entrant) or run_once(task))
    again = bench({"whittle": RoundRobinAgent, "same": "round-robin"}, 3, SUITE["seed"], out=folder)
    assert made == [RoundRobinAgent] * 3
    np.testing.assert_array_equal(list(again.scores.values()), [result.scores["round-robin"][:3]] * 2)


def test_the_command_takes_an_agent_of_your_own_and_gives_the_serial_numbers(serial, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", list(sys.path))
    (tmp_path / "my_rota.py").write_text("import rmab_agents\nclass Rota(rmab_agents.RoundRobinAgent): pass")
    flags = "bench", "--agents", "my_rota:Rota,random", "--problems", 1, "--seed", SUITE["seed"], "--jobs", 1
    score = json.loads(rmab(*flags, "--json").stdout)["agents"]["my_rota:Rota"]["score"]["all"]["mean"]
    assert score == serial[0].scores["round-robin"][0]
    assert f"{-score:.3f}" in rmab(*flags).stdout.split("paired by problem")[1]
    assert "mine:Mine" in rmab("bench", "--agents", "my_rota:Missing").stderr


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"problems": 0}, "problems"),
        ({"seed": -1}, "seed"),
        ({"agents": []}, "at least one"),
        ({"agents": ["best"]}, "name"),
        ({"agents": [RoundRobinAgent("RMAB-CRE-v0")]}, "pass its class"),
    ],
)
def test_a_wrong_argument_is_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        bench(**keywords)
