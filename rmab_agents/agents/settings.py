"""RB-Stein's keywords, and the learner that they describe."""

from dataclasses import dataclass, replace
from enum import Enum
from numbers import Real
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from rmab_agents.inference.counts import Layout
from rmab_agents.inference.features import Encoding, as_table
from rmab_agents.inference.gaps import GAP_FAMILIES
from rmab_agents.inference.learner import Learner, PooledLearner
from rmab_agents.inference.particles import ParticleSettings
from rmab_agents.inference.population import Features
from rmab_agents.inference.posterior import Posterior
from rmab_agents.inference.priors import ArmPriors
from rmab_agents.inference.scope import Scope
from rmab_agents.inference.svgd import LogDensity
from rmab_agents.planning.planner import Policy
from rmab_gym import checks
from rmab_gym.checks import Array

# Keywords that older files lack, with the values that give their behaviour.
_LATER_KEYWORDS = {"features": None, "season": None, "exploration": 0.0}
# The most that an arm is believed to change: its chance of being drawn anew while every arm is contacted once.
# A passing level would otherwise be taken for arms that never stay the same, and what was learned of them thrown away.
_MOST_CHANGE = 0.02


class _SavedModel(Enum):
    """What stands for a model in a saved file: one with its log, or one that kept particles in its place."""

    WHOLE, SUMMARISED = "model", "summarised model"


@runtime_checkable
class Fitted(Protocol):
    """What RB-Stein reads of a `Model`."""

    layout: Layout
    posterior: Posterior
    attempts: Array
    last_period: int
    is_summarised: bool


@dataclass(frozen=True)
class SteinSettings(ParticleSettings):
    """RB-Stein's keywords, beyond those for its particles. docs/agents.md explains each."""

    prior: str | ArrayLike | LogDensity | Fitted | _SavedModel | None = "pooled"
    features: Any = None
    season: float | None = None
    policy: Policy = "whittle"
    thompson: bool = False
    episodes: str = "fixed"
    update_every: int | None = None
    bonus: float = 0.0
    random_steps: int = 0
    exploration: float = 1.0
    gap_family: str = "truncated-poisson"
    gap_by: str = "arm"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.policy):
            checks.one_of("policy (if not a function)", self.policy, ("whittle", "myopic"))
        checks.one_of("episodes", self.episodes, ("fixed", "dynamic"))
        if self.update_every is not None:
            checks.whole_number("update_every", self.update_every, 1)
        checks.whole_number("random_steps", self.random_steps, 0)
        checks.one_of("gap_family", self.gap_family, GAP_FAMILIES)
        checks.one_of("gap_by", self.gap_by, ("arm", "state"))
        for name in ("bonus", "exploration"):
            if not 0 <= getattr(self, name) < np.inf:
                raise ValueError(f"{name} must be a number of at least 0, not {getattr(self, name)!r}")
        if isinstance(self.prior, str) and self.prior != "pooled":
            raise ValueError(
                f"prior must be 'pooled', a Model, Dirichlet concentrations, a function or None; got {self.prior!r}"
            )
        if self.season is not None and not (isinstance(self.season, Real) and 2 <= float(self.season) < np.inf):
            raise ValueError(f"season must be the length of a cycle in steps, at least 2; got {self.season!r}")
        if self.season is not None and not self.is_pooled:
            raise ValueError("season needs prior='pooled', or a Model fitted by this release with its arms pooled")
        if self.features is not None and (not self.is_pooled or isinstance(self.prior, Fitted)):
            raise ValueError("features needs prior='pooled'; a Model brings the features that it was fitted with")

    @property
    def is_pooled(self) -> bool:
        if isinstance(self.prior, Fitted):
            return not self.prior.is_summarised
        return isinstance(self.prior, str) or self.prior is _SavedModel.WHOLE

    @property
    def has_model(self) -> bool:
        return isinstance(self.prior, Fitted | _SavedModel)

    def to_json(self) -> dict[str, Any]:
        """The keywords to save. What a model or the features gave is saved with the learner, as arrays."""
        saved = {name: "function" if callable(value) else value for name, value in vars(self).items()}
        if self.has_model:
            saved["prior"] = (_SavedModel.WHOLE if self.is_pooled else _SavedModel.SUMMARISED).value
        elif hasattr(saved["prior"], "tolist"):
            saved["prior"] = saved["prior"].tolist()
        return saved | {"features": None}

    @staticmethod
    def from_json(saved: dict[str, Any]) -> dict[str, Any]:
        """The keywords that `to_json` saved, in any format."""
        prior = next((model for model in _SavedModel if model.value == saved["prior"]), saved["prior"])
        return _LATER_KEYWORDS | saved | {"prior": prior}

    def make_learner(self, layout: Layout, n_arms: int, budget: int, rng: np.random.Generator, device: str) -> Learner:
        if isinstance(self.prior, Fitted):
            return self._learner_from(self.prior, layout, n_arms, rng, device)
        if not self.is_pooled:
            return Learner(
                layout, n_arms, None if isinstance(self.prior, str | _SavedModel) else self.prior, self, rng, device
            )
        features = Features.none(n_arms)
        if self.features is not None:
            table = as_table(self.features, n_arms)
            features = Encoding.of(table).encode(table)
        scope = Scope(cycles=self._cycles)
        if layout.contact != "learned" and not self.has_model:
            restarts, most_hazard = layout.contact == "restart", _MOST_CHANGE * budget / n_arms
            scope = replace(scope, piles_up=restarts, favours_best=not restarts, most_hazard=most_hazard)
        return PooledLearner(layout, features, scope, self, rng, device)

    @property
    def _cycles(self) -> tuple[float, ...]:
        return () if self.season is None else (float(self.season),)

    def _learner_from(
        self, model: Fitted, layout: Layout, n_arms: int, rng: np.random.Generator, device: str
    ) -> Learner:
        if model.layout != layout:
            theirs, ours = (f"{one.n_states} states and contact={one.contact!r}" for one in (model.layout, layout))
            raise ValueError(f"the prior is a model with {theirs}, but this env has {ours}; use the model's make_env()")
        known = model.posterior
        if model.is_summarised:
            priors = ArmPriors.around(known.population.draws[known.sets])
            same_arms = len(known.sets) == n_arms
            return Learner(layout, n_arms, priors if same_arms else ArmPriors(priors.common), self, rng, device)
        # The model's cycles explain its log. They go on into the agent's steps only if it is told of a season.
        cycles = tuple(dict.fromkeys([*self._cycles, *known.population.calendar.cycles]))
        scope = Scope(cycles=cycles, cycles_end=None if self._cycles else model.last_period)
        learner = PooledLearner(layout, known.features, scope, self, rng, device)
        learner.start_from(known.sightings)
        if len(known.sets) != n_arms:
            learner.restart(n_arms)
        return learner
