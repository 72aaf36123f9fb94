"""RB-Stein: learn the arms by mirrored SVGD, and act on the indices of what was learned."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, Self

import gymnasium as gym
import numpy as np

from rmab_agents import storage
from rmab_agents.agents.episodes import DynamicEpisodes
from rmab_agents.agents.evidence import Evidence
from rmab_agents.agents.exploration import Explorer, uneven_luck
from rmab_agents.agents.planned import PlannedAgent
from rmab_agents.agents.second_looks import SecondLooks, is_full, judge
from rmab_agents.agents.selection import choose
from rmab_agents.agents.settings import Fitted, SteinSettings
from rmab_agents.agents.summary import PosteriorSummary, summarise
from rmab_agents.agents.waits import hope, prefers_rota
from rmab_agents.inference.counts import Layout
from rmab_agents.inference.learner import Learner, PooledLearner
from rmab_agents.planning.beliefs import Dynamics
from rmab_agents.planning.haste import affordable_haste
from rmab_agents.planning.planner import IndexTable, index_table, plain_and_credited, rough_ages
from rmab_gym import checks, spaces
from rmab_gym.checks import Array
from rmab_gym.problem import redraws, rules_of
from rmab_gym.simulator import Observation

# Defaults for arms that are seen only on contact, by what a contact does.
_FOR_HIDDEN_ARMS: dict[str, dict[str, Any]] = {
    # Telling P1 from P0 takes both short and long gaps from every arm, and so more exploration.
    "learned": {"bonus": 2.0},
    # Looks go to the best few arms, which are close together. The error in a mean of few particles reorders them.
    "none": {"n_particles": 64},
}

_PLANS_PER_SEASON = 12

# Updates are this share of the steps so far apart, within these limits, until there are ample sightings.
_UPDATE_GROWTH, _LONGEST_INTERVAL, _AMPLE_SIGHTINGS = 0.1, 25, 20_000
# For this many rounds, all that is known of restart arms may come from one lull or rush. While it takes second looks,
# the agent updates about this often in each.
_FIRST_ROUNDS, _FIRST_UPDATES = 5, 10
# Until an arm's second sighting, its wait is the time since the start. So a change in all arms looks like the worth of
# waiting, and a plan may leave the budget unused.
_CONFOUNDED_ROUNDS = 2

_PUBLISHED: dict[str, Any] = {
    "n_particles": 1,
    "svgd_steps": 40,
    "prior": 5.0,
    "thompson": True,
    "episodes": "dynamic",
    "bonus": 0.0,
    "update_every": 25,
    "exploration": 0.0,
}


class RBStein(PlannedAgent):
    """The learner of Artman et al. (arXiv:2403.10638), with defaults that share strength between arms.

    Of the problem it reads the sizes, the budget, the rewards, the contact structure and the observability.
    It learns the transitions, the unlabeled gaps and the chance that a contact succeeds.

    Args:
        device: where Torch moves the particles.
        keywords: any field of `SteinSettings`, and `max_age`, `tensorboard_log` and `verbose`.
    """

    def __init__(
        self, env: gym.Env[Any, Any], seed: int | None = None, *, device: str = "cpu", **keywords: Any
    ) -> None:
        own = {field.name: keywords.pop(field.name) for field in fields(SteinSettings) if field.name in keywords}
        super().__init__(env, seed, **keywords)
        rules, device = rules_of(self.env), "cpu" if device == "auto" else str(device)
        model = own.get("prior") if isinstance(own.get("prior"), Fitted) else None
        if rules.observability == "activated":
            own = _FOR_HIDDEN_ARMS.get(rules.contact, {}) | own
        self.settings = SteinSettings(**own)
        # A model always has a restart distribution.
        self._layout = Layout(self.n_states, rules.contact, rules.restarts_to_zero and not self.settings.has_model)
        self._rewards, self._fully_observed = rules.rewards, rules.observability == "full"
        self._learner = self.settings.make_learner(self._layout, self.n_arms, self.budget, self._learning_rng, device)
        self._n_observed = 0
        # The period now, and that of the first step.
        self._clock = np.full(2, model.last_period + 1 if model else 0)
        self._meet_arms(model)

    @classmethod
    def paper(cls, env: gym.Env[Any, Any], seed: int | None = None, **keywords: Any) -> Self:
        """As published: one particle per arm, a Dirichlet(5) prior, 40 SVGD steps and dynamic episodes."""
        if keywords.get("sampler", "mirror") == "mirror":
            keywords.setdefault("learning_rate", 0.1)
        return cls(env, seed, **(_PUBLISHED | keywords))

    def observe(self, obs: Mapping[str, Any], action: Any, reward: Any, next_obs: Mapping[str, Any]) -> None:
        """Learn from one step, or from one step of each copy of a vector env whose copies share their arms."""
        before, after = self._checked(obs), self._checked(next_obs)
        tried = np.zeros(before["age"].shape, bool)
        tried.flat[spaces.requested_contacts(action, tried.shape)] = True
        self._follow_env()
        if self.settings.season and not before["age"].any() and not tried.all():
            # An episode starts at the start of a cycle.
            cycles_begun = np.ceil((self._clock[0] - self._clock[1]) / self.settings.season)
            self._clock[0] = self._clock[1] + round(cycles_begun * self.settings.season)
        for copy in np.ndindex(tried.shape[:-1]):
            start, end = ({key: value[copy] for key, value in both.items()} for both in (before, after))
            # Every age is 0 after a real step only if every arm was reached. Otherwise the vector env has reset.
            was_reset = not end["age"].any() and not (tried[copy].all() and end["mask"].all())
            if tried.ndim == 1 or not was_reset:
                self._observe_one(start, tried[copy], end)
        self._clock[0] += 1

    def posterior(self, level: float = 0.9, n_ages: int = 50) -> PosteriorSummary:
        """Means and `level` credible intervals of each arm's matrices, and of its reward at `n_ages` ages.

        The agent is left as it was.
        """
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.9; got {level!r}")
        checks.whole_number("n_ages", n_ages, 1)
        self._follow_env()
        learner = self._learner.updated(*self._evidence.sightings())
        known = self._dynamics(learner.particles)
        batches = (
            known.select(arms).with_matrices(*self._layout.matrices(self._as_now(learner, rows, arms)))
            for arms, rows in learner.draws(np.random.default_rng(0))
        )
        gaps = self._evidence.gap_model(self.settings.gap_family, self.settings.gap_by)
        return summarise(batches, gaps, level, n_ages)

    def _observe_one(self, before: Observation, tried: Array, after: Observation) -> None:
        states = self._evidence.last_state
        self._evidence.add(before, tried, after, self._clock[0])
        self._n_observed += 1
        self._experience += 1
        self._explorer.note(after, self._experience[0], self.rng)
        ends = self._is_update_due()
        if ends:
            self._learner.update(*self._evidence.take_sightings())
            self._has_news, self._experience[1] = True, 0
        if self._second_looks is not SecondLooks.RULED_OUT:
            was_full = is_full(self._rewards[:, 1], np.arange(self.n_arms), self._evidence.last_state)
            self._explorer.follow_up(was_full & (after["age"] == 0))
        if self.settings.episodes == "dynamic":
            ends = self._episodes.ends_after(states, tried.view(np.int8))
        season = self.settings.season
        season_moved = season and self._n_observed % max(1, round(season / _PLANS_PER_SEASON)) == 0
        if season_moved or (ends and (self._has_news or self._draws)):
            self._replan()

    def _is_update_due(self) -> bool:
        """Often while each step adds much to what is known, or while the next step depends on a passing level."""
        if self.settings.update_every is not None:
            return self._n_observed % self.settings.update_every == 0
        n_steps, since_update = self._experience
        if n_steps * self.budget > _AMPLE_SIGHTINGS and not self._learner.has_levels:
            return bool(since_update >= _LONGEST_INTERVAL)
        if self._learner.has_levels and not self._restarts:
            return True
        interval = min(max(_UPDATE_GROWTH * n_steps, 2), _LONGEST_INTERVAL)
        if self._second_looks is not SecondLooks.RULED_OUT:
            interval = min(interval, self.n_arms // (self.budget * _FIRST_UPDATES))
        return bool(since_update >= interval)

    @property
    def _second_looks(self) -> SecondLooks:
        """They are tried in the first rounds, where a contact earns all the reward and the restart is not yet known."""
        learner, may_apply = self._learner, self._layout.learns_restart and self._rounds < _FIRST_ROUNDS
        applies = may_apply and not (self.settings.has_model or self._rewards[:, 0].any())
        if applies and self._explorer.strength and isinstance(learner, PooledLearner):
            return judge(learner.posterior.sightings, self._rewards[:, 1])
        return SecondLooks.RULED_OUT

    @property
    def _rounds(self) -> float:
        """How often the budget could have gone round these arms."""
        return float(self._experience[0] * self.budget / self.n_arms)

    @property
    def _restarts(self) -> bool:
        return self._layout.contact == "restart"

    @property
    def _draws(self) -> bool:
        return self.settings.thompson and self.settings.n_particles > 1

    def _meet_arms(self, model: Fitted | None = None) -> None:
        self._instance = rules_of(self.env)  # compared by identity, to notice new arms
        start_is_known = self._instance.start_is_known
        self._evidence = Evidence(self._layout, self.n_arms, self.budget, self._fully_observed, start_is_known)
        # The steps spent with these arms, and those since the last update.
        self._experience = np.zeros(2, np.int64)
        if model is not None and len(model.attempts) == self.n_arms:
            self._evidence.attempts += model.attempts
            self._experience[0] = model.attempts[:, 0].sum() // self.budget
        strength = 0.0 if self._fully_observed else self.settings.exploration
        self._explorer = Explorer(self.n_arms, self.budget, strength, self._layout.contact)
        self._episodes = DynamicEpisodes(self.n_arms, self.n_states)
        self._replan()

    def _follow_env(self) -> None:
        """With `instance_seed=None` a reset brings new arms, of which only the population is known."""
        if rules_of(self.env) is not self._instance and redraws(self.env):
            self._learner.restart(self.n_arms)
            self._meet_arms()

    def _as_now(self, learner: Learner, particles: Array, arms: Array | slice = slice(None)) -> Array:
        """The chains that the coming sightings will see, after the usual wait."""
        usual_gap = np.full(self.n_arms, 0 if self._fully_observed else self.n_arms // self.budget - 1)
        return learner.shifted(particles, int(self._clock[0]) + 1, usual_gap, arms)

    def _dynamics(self, particles: Array) -> Dynamics:
        unlabeled = self._evidence.unlabeled_law(self.settings.gap_family, self.settings.gap_by)
        passive, active = self._layout.matrices(particles)
        return Dynamics(passive, active, self._rewards, unlabeled, self._evidence.contact_prob(), self._fully_observed)

    def _replan(self) -> None:
        draw = self.rng.integers(self.settings.n_particles, size=self.n_arms) if self._draws else None
        dynamics, settings = self._dynamics(self._as_now(self._learner, self._learner.particles)), self.settings
        # Where arms follow levels or refill at once, the gain from waiting is less sure than the chain says.
        doubts_waiting = (self._restarts and self._learner.has_levels) or self._second_looks is SecondLooks.PAY
        haste = affordable_haste(self._rounds) if doubts_waiting else 0.0
        ages = rough_ages(dynamics, self.budget, settings.policy)
        given = dynamics, self.budget, settings.policy
        if self._restarts and not haste and (strength := self._explorer.strength):
            credit = strength * hope(dynamics, self._learner.counts, self._layout, ages, self._rounds)
            self._plan, hopeful, leads = plain_and_credited(*given, credit, bonus=settings.bonus, draw=draw, ages=ages)
            idles_too_soon = self._plan.may_idle and self._rounds < _CONFOUNDED_ROUNDS
            keeps_rota = idles_too_soon or prefers_rota(leads, self._rounds)
        else:
            self._plan = index_table(*given, bonus=settings.bonus, haste=haste, draw=draw, ages=ages)
            hopeful, keeps_rota = None, False
        self._explorer.keeps_rota[...] = keeps_rota
        self._explorer.hopeful, self._has_news = hopeful, False

    def _meet_env(self) -> None:
        rules = rules_of(self.env)
        is_alike = rules.contact == self._layout.contact and (rules.observability == "full") == self._fully_observed
        if not is_alike or (self._layout.restarts_to_zero and not rules.restarts_to_zero):
            raise ValueError("this RBStein was made for another kind of contact or observability than this env has")
        self._evidence.start_is_known = rules.start_is_known
        if not np.array_equal(rules.rewards, self._rewards):
            self._rewards = rules.rewards
            self._replan()

    def _table(self) -> IndexTable:
        self._follow_env()
        return self._plan

    def _indices(self, observation: Observation) -> tuple[Array, bool]:
        return super()._indices(observation | {"age": self._evidence.since_known(observation["age"])})

    def act(self, observation: Observation, deterministic: bool) -> Array:
        if deterministic:
            return super().act(observation, deterministic)
        age = observation["age"]
        if self._n_observed < self.settings.random_steps:
            luck = uneven_luck(self._fixed_luck, self.rng)
            return choose(luck, age, luck, self.budget, self.max_age)
        indices, may_idle = self._indices(observation)
        indices = self._explorer.adjusted(indices, age, self._clock[0], *self._experience)
        return choose(indices, age, self.rng.random(self.n_arms), self.budget, self.max_age, may_idle)

    def _description(self) -> dict[str, Any]:
        structure = {"contact": self._layout.contact, "restarts_to_zero": self._layout.restarts_to_zero}
        return super()._description() | structure | {"fully_observed": self._fully_observed}

    def _keywords(self) -> dict[str, Any]:
        return super()._keywords() | self.settings.to_json()

    @classmethod
    def _from_saved(cls, keywords: dict[str, Any]) -> dict[str, Any]:
        return SteinSettings.from_json(keywords)

    def _fixed_size_state(self) -> dict[str, Array]:
        """The arrays that keep their shape, and can so be restored in place."""
        evidence = self._evidence
        return {
            "clock": self._clock,
            "experience": self._experience,
            "in_a_run": self._explorer.in_a_run,
            "left_alone": self._explorer.left_alone,
            "keeps_rota": self._explorer.keeps_rota,
            "last_state": evidence.last_state,
            "attempts": evidence.attempts,
            "gap_sums": evidence.gap_sums,
            "longest_gap": evidence.longest_gap,
            "visits": self._episodes.visits,
            "episode_lengths": self._episodes.lengths,
        }

    def _state(self) -> dict[str, Array]:
        plan, (pending, periods), hopeful = self._table(), self._evidence.sightings(), self._explorer.hopeful
        return (
            super()._state()
            | self._fixed_size_state()
            | self._learner.state()
            | ({} if hopeful is None else {"hopeful_indices": hopeful.values})
            | {
                "rewards": self._rewards,
                "pending": pending,
                "pending_periods": periods,
                "indices": plan.values,
                "ages": plan.ages,
                "counters": np.array([self._n_observed, self._has_news, plan.may_idle, plan.n_unindexable]),
            }
        )

    def _restore(self, arrays: dict[str, Array], changed: set[str]) -> None:
        super()._restore(arrays, changed)
        if np.array_equal(self._learner.state().get("feature_columns", []), arrays.get("feature_columns", [])):
            changed = changed - {"features"}
        if fixed := changed & {"n_particles", "prior", "features", "season"}:
            raise ValueError(
                f"the saved posterior depends on {' and '.join(sorted(fixed))}; leave that as it was saved"
            )
        pending = self._learner.checked(storage.entry(arrays, "pending", (None, 4)))
        not_in_early_formats = {
            "left_alone": np.zeros(self.n_arms),
            "keeps_rota": np.zeros((), bool),
            "clock": np.zeros(2),
            "experience": np.zeros(2),
            "pending_periods": np.zeros(len(pending), int),
        }
        # Format 2 kept a pace for each arm's wait, and marked a run by a pace of −1.
        arrays = not_in_early_formats | {"in_a_run": arrays.get("paces", np.ones(self.n_arms)) == -1} | arrays
        for name, array in self._fixed_size_state().items():
            array[...] = storage.entry(arrays, name, array.shape)
        self._learner.restore(arrays)
        self._evidence.pending = [np.column_stack([pending, storage.entry(arrays, "pending_periods", (len(pending),))])]
        self._n_observed, has_news, may_idle, n_unindexable = storage.entry(arrays, "counters", (4,)).tolist()
        ages = storage.entry(arrays, "ages", (None,))
        indices = storage.entry(arrays, "indices", (*self._plan.values.shape[:2], len(ages)))
        self._plan, self._has_news = IndexTable(indices, ages, bool(may_idle), n_unindexable), bool(has_news)
        self._explorer.hopeful = None
        if "hopeful_indices" in arrays:
            self._explorer.hopeful = IndexTable(storage.entry(arrays, "hopeful_indices", indices.shape), ages)
        if changed & vars(self.settings).keys() or not np.array_equal(arrays["rewards"], self._rewards):
            self._replan()
