"""The Gymnasium environments."""

import inspect
from typing import Any, ClassVar, Protocol

import gymnasium as gym
import numpy as np

from rmab_gym import checks, render, spaces
from rmab_gym.checks import Array
from rmab_gym.problem import Rules
from rmab_gym.settings import BanditSettings, MultiActionSettings, RestartSettings, Settings
from rmab_gym.simulator import Observation, Simulator


class Stepper(Protocol):
    """The arms behind an env."""

    def reset(self, rng: np.random.Generator, start: Array | None) -> Observation: ...

    def step(self, contacts: Array, rng: np.random.Generator, actions: Array | None) -> tuple[Observation, Array]: ...


class ContactEnv(gym.Env[Observation, Array]):
    """What simulated and replayed envs share: the action and its budget, the ending, and the pictures."""

    metadata = {"render_modes": ["ansi", "rgb_array"], "render_fps": 8}  # noqa: RUF012 - Gymnasium's field
    numbers_actions: ClassVar[bool] = False

    def __init__(self, rules: Rules, horizon: int, strict_budget: bool, render_mode: str | None) -> None:
        if render_mode is not None:
            checks.one_of("render_mode", render_mode, self.metadata["render_modes"])
        self.render_mode, self.rules, self.horizon, self._is_strict = render_mode, rules, horizon, strict_budget
        self.action_space = gym.spaces.MultiBinary(rules.n_arms)
        if self.numbers_actions:
            self.action_space = gym.spaces.MultiDiscrete(np.full(rules.n_arms, rules.n_actions))
        self._shape = (rules.n_arms,)
        self._arms: Stepper | None = None
        self.n_steps = 0  # of this episode
        self.start: Array | None = None  # its first states, if they were given
        self.last_reward = 0.0  # before any wrapper

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        super().reset(seed=seed)
        self._arms, self.n_steps, self.start = self._next_arms(), 0, spaces.start_of(options, self.rules)
        self._shown = self._arms.reset(self.np_random, self.start)
        return self._shown, {}

    def step(self, action: Array) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        if self._arms is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        rng = self.np_random
        asked, actions = spaces.requested(action, self._shape, self.rules)
        contacts, actions = spaces.granted(asked, actions, self.rules, self._is_strict, rng)
        self._shown, reward = self._arms.step(contacts, rng, actions)
        dropped = len(asked) - len(contacts)
        self.n_steps, self.last_reward = self.n_steps + 1, float(reward)
        return self._shown, self.last_reward, False, self.n_steps >= self.horizon, {"dropped": dropped}

    def is_at(self, observation: Observation) -> bool:
        """Whether `observation` is the last one shown, so that nobody else has stepped or reset the env since."""
        return self._arms is not None and np.array_equal(self._shown["age"], observation["age"])

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        if self._arms is None:
            raise gym.error.ResetNeeded("call reset() before render()")
        return render.frame(self.render_mode, self._shown, self.rules.n_states, self.n_steps)

    def _next_arms(self) -> Stepper:
        raise NotImplementedError


class BanditEnv(ContactEnv):
    """`RMAB-v0`: N arms that change unseen, of which at most `budget` are contacted in a step.

    ## Action space
    `MultiBinary(N)`: 1 contacts the arm. Over budget, a random `budget` of the requests are kept and
    `info["dropped"]` counts the rest, unless `strict_budget=True`, which raises.

    ## Observation space
    A `Dict` of `[N]` arrays: `mask` (seen in this step), `state` (the state seen, S where masked), `gap`
    (passive transitions behind the sighting), `age` (steps since last reached) and `last_state`.

    ## Reward
    The sum of r[1, state] over the arms reached and r[0, state] over the others.

    ## Ending
    Step number `horizon` returns `truncated`. An episode never terminates.

    ## Arguments
    `transitions` (`[N, 2, S, S]`), `rewards` (`[N, 2, S]` or `[2, S]`), `observability` and `contact`, or a
    `family`; `n_arms`, `n_states`, `budget`, `horizon`, `instance_seed`, `unlabeled_prob`, `unlabeled_rate`,
    `max_unlabeled`, `contact_prob`, `groups`, `strict_budget`, `render_mode`. See docs/environment.md.
    """

    settings_type: ClassVar[type[Settings]] = BanditSettings

    def __init__(self, render_mode: str | None = None, **keywords: Any) -> None:
        if "horizon" not in keywords and (limit := _time_limit()):
            keywords["horizon"] = limit
        self.settings = settings = self.settings_type(**keywords)
        self.problem = settings.draw()
        super().__init__(self.problem.rules, settings.horizon, settings.strict_budget, render_mode)
        limits = settings.horizon, self.problem.max_unlabeled
        self.observation_space = spaces.observation_space(self.rules, *limits, settings.shows_last_state)

    def _next_arms(self) -> Stepper:
        if self.settings.redraws:
            self.problem, self._arms = self.settings.draw(self.np_random), None
            self.rules = self.problem.rules
        return self._arms or Simulator([self.problem], self._shape, self.settings.shows_last_state)


def _time_limit() -> int | None:
    """The `max_episode_steps` of the `gym.make` call that is making this env. Gymnasium does not pass it on."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not gym.make.__code__:
        frame = frame.f_back
    given = {} if frame is None else frame.f_locals
    limit = given.get("max_episode_steps") or getattr(given.get("env_spec"), "max_episode_steps", None)
    return limit if limit and limit > 0 else None


class RestartEnv(BanditEnv):
    """`RMAB-CRE-v0`: the controlled-restart problem of Artman et al. (arXiv:2403.10638).

    A contact sees the arm's state, collects its reward and restarts the arm. Other arms pay nothing.

    ## Action space, reward and ending
    As in `BanditEnv`.

    ## Observation space
    As in `BanditEnv`, without `last_state`, which a restart makes irrelevant.

    ## Arguments
    As in `BanditEnv`, but `transitions` is P0 alone (`[S, S]` or `[N, S, S]`), `restart` is the restart
    distribution and `rewards` what a contact pays (each `[S]` or `[N, S]`), and `unlabeled_prob` is 0.25.
    """

    settings_type = RestartSettings


class MultiActionEnv(BanditEnv):
    """`RMAB-MultiAction-v0`: several kinds of contact, whose costs may add up to at most `budget` in a step.

    ## Action space
    `MultiDiscrete`: an action's number for each arm. Action 0 is passive and free. Over budget, requests are kept in a
    random order until one does not fit, and `info["dropped"]` counts the rest.

    ## Observation space
    As in `BanditEnv`, with `last_action`: the one with which each arm was last reached.

    ## Reward and ending
    As in `BanditEnv`. An arm that is reached pays r[action, state], and any other r[0, state].

    ## Arguments
    As in `BanditEnv`, but `transitions` is `[N, A, S, S]`, `rewards` `[N, A, S]` and `costs` `[N, A]`, each of which
    may be shared. Without them, the arms are those of the two-process problem.
    """

    settings_type = MultiActionSettings
    numbers_actions = True
