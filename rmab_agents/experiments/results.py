"""What a comparison or the suite found."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.stats

from rmab_gym.checks import Array
from rmab_gym.problem import CONTACTS


@dataclass(frozen=True)
class Comparison:
    """The result of `compare`.

    Attributes:
        rewards: for each agent, `[seeds, steps]`.
        bounds: `[seeds]`, each instance's upper bound per step. It is NaN where there is none, as in a replay.
        notes: what a reader of the figures should know.
        replayed: whether the rewards are those of a real panel. Otherwise they are simulated.
    """

    rewards: dict[str, Array]
    bounds: Array
    seeds: list[int]
    title: str
    notes: list[str]
    replayed: bool = False

    @property
    def bound(self) -> float | None:
        return None if np.isnan(self.bounds).any() else float(self.bounds.mean())

    def to_dict(self) -> dict[str, Any]:
        """Rewards per step. `reward` and its share are of the second half.

        Standard errors are over seeds, and None for one seed.
        """
        agents = {}
        for name, rewards in self.rewards.items():
            n_steps = rewards.shape[1]
            late, whole, early = (
                rewards[:, span].mean(axis=1) for span in (np.s_[n_steps // 2 :], np.s_[:], np.s_[:100])
            )
            # A long-run bound that a whole run passes by half says nothing of runs this short.
            has_share = self.bounds.min() > 0 and whole.mean() < 1.5 * self.bounds.mean()
            agents[name] = {
                "reward": float(late.mean()),
                "stderr": _standard_error(late),
                "share_of_bound": float(late.mean() / self.bounds.mean()) if has_share else None,
                "share_stderr": _standard_error(late / self.bounds) if has_share else None,
                "whole_run": float(whole.mean()),
                "whole_run_stderr": _standard_error(whole),
                "first_100": float(early.mean()),
                "first_100_stderr": _standard_error(early),
            }
        facts = {"steps": n_steps, "burn_in": n_steps // 2, "seeds": self.seeds, "notes": self.notes}
        return {"upper_bound": self.bound, "agents": agents, "problem": self.title, "replayed": self.replayed, **facts}


@dataclass(frozen=True)
class SuiteResult:
    """The result of `bench`.

    Attributes:
        scores: for each agent, `[problems]`: the share of the way from random to true Whittle, over the whole run.
        problems: the number, contact, shape and sizes of each problem that was scored.
        notes: what a reader of the figures should know.
    """

    scores: dict[str, Array]
    problems: list[dict[str, Any]]
    seed: int
    notes: list[str]

    @property
    def kinds(self) -> dict[str, Array]:
        """Which problems have each kind of contact that occurs, and then "all"."""
        contacts = np.array([problem["contact"] for problem in self.problems])
        kinds = {contact: contacts == contact for contact in CONTACTS if contact in contacts}
        return kinds | {"all": np.ones(len(contacts), bool)}

    def to_dict(self) -> dict[str, Any]:
        """By agent and kind of contact: the mean `score`, and its `difference` from the first agent's, paired by
        problem. Each has a `mean` and a 90% interval from `lower` to `upper`, which are None for one problem.
        """
        kinds, first = self.kinds, next(iter(self.scores.values()))
        agents = {
            label: {
                measure: {kind: _interval(values[which]) for kind, which in kinds.items()}
                for measure, values in (("score", scores), ("difference", scores - first))
            }
            for label, scores in self.scores.items()
        }
        counts = {kind: int(which.sum()) for kind, which in kinds.items()}
        return {"agents": agents, "problems": counts, "seed": self.seed, "simulated": True, "notes": self.notes}


def _standard_error(values: Array) -> float | None:
    return float(values.std(ddof=1) / np.sqrt(len(values))) if len(values) > 1 else None


def _interval(values: Array) -> dict[str, float | None]:
    mean, error = float(values.mean()), _standard_error(values)
    if error is None:
        return {"mean": mean, "lower": None, "upper": None}
    reach = float(scipy.stats.t.ppf(0.95, len(values) - 1)) * error
    return {"mean": mean, "lower": mean - reach, "upper": mean + reach}
