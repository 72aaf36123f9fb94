import contextlib
import io
from contextlib import contextmanager
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from typer.testing import CliRunner

import rmab_agents
from rmab_agents.agents.core.loop import play
from rmab_agents.cli import app
from rmab_agents.notes import Note, UserError

ROOT = Path(__file__).parents[1]
SAMPLE = Path(rmab_agents.__file__).parent / "data" / "farms.csv"
SAMPLE_STATES = "nothing,a little,plenty"


def rewards_of(agent, env, n_steps, seed=0):
    return np.array([step.reward for step in play(agent, env, env.reset(seed=seed)[0], n_steps)])


def record(agent, env, n_steps, seed=0):
    """The (obs, action, reward, next_obs) of each step of a run in which the agent learns."""
    obs, steps = env.reset(seed=seed)[0], []
    for _ in range(n_steps):
        action, _ = agent.predict(obs)
        following, reward, *_ = env.step(action)
        steps.append((obs, action, reward, following))
        agent.observe(*steps[-1])
        obs = following
    return steps


def peer_indices(transitions, rewards, discount):
    """markovianbandit's indices for one arm, and whether it finds the arm indexable."""
    with np.errstate(), contextlib.redirect_stdout(io.StringIO()):  # its import changes NumPy's error state
        import markovianbandit

        arm = markovianbandit.restless_bandit_from_P0P1_R0R1(*transitions, *rewards)
        return arm.whittle_indices(discount=discount), arm.indexable > 0


def age_chain(curve, contact_prob=1.0):
    """A restart arm written out as a general one whose state is its age."""
    wait = np.eye(len(curve), k=1)
    wait[-1, -1] = 1
    contact = (1 - contact_prob) * wait
    contact[:, 0] += contact_prob
    return np.stack([wait, contact]), np.stack([0 * curve, contact_prob * curve])


def rmab(*arguments):
    """Run the command line. An exception that would show a traceback fails the test."""
    return CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)


def days_and_nights():
    """A replay of 40 arms, each busier than the last, to which nothing comes for twelve steps in every 24."""
    rates = np.outer(np.arange(96) % 24 >= 12, np.geomspace(0.1, 5, 40))
    amounts = np.random.default_rng(0).poisson(rates)
    return gym.make("RMAB-Replay-v0", amounts=amounts, bins=[1, 5, 15], rewards=[0, 1, 5, 15], budget=10)


class Said:
    """Equal to a note, or to a sentence or an error made from one, that has this code and at least these facts."""

    def __init__(self, code, /, **facts):
        self.code, self.facts = code, facts

    def __eq__(self, other):
        note = getattr(other, "note", other)
        if not isinstance(note, Note):
            return NotImplemented
        facts = {name: fact for part in (*note.contexts, note) for name, fact in part.facts.items()}
        return note.code == self.code and all(name in facts and facts[name] == self.facts[name] for name in self.facts)

    def __repr__(self):
        return f"Said({self.code!r}, **{self.facts})"


@contextmanager
def refused(expected, /, **facts):
    """The block must raise the error of a code with these facts, or the one that a `Said` describes."""
    with pytest.raises(UserError) as caught:
        yield caught
    assert caught.value.note == (expected if isinstance(expected, Said) else Said(expected, **facts))
    assert str(caught.value)
