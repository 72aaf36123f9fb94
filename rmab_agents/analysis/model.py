"""What users do with fitted arms: plan, simulate, save and load."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import gymnasium as gym
import numpy as np

from rmab_agents import storage
from rmab_agents.analysis import files, findings, wording
from rmab_agents.analysis.chains import FittedChains
from rmab_agents.analysis.fitted import Fitted
from rmab_agents.analysis.plans import capacity, contacts
from rmab_agents.analysis.plans.caseload import Budget
from rmab_agents.analysis.plans.request import Request
from rmab_agents.analysis.plans.updating import News, brought_up_to_date
from rmab_agents.analysis.stocks import FittedStocks
from rmab_agents.inference.stocks.law import LEVEL, columns_of, held
from rmab_agents.reading.table import warnings_in
from rmab_gym.checks import Array

if TYPE_CHECKING:
    import pandas as pd


class Model(Fitted):
    """What `fit` returns. A saved model holds the arms' ids, with every sighting and feature of each."""

    def plan(
        self,
        budget: Budget,
        date: Any = None,
        *,
        log: Any = None,
        roster: Any = None,
        exclude: Any = (),
        drop_after: int | None = None,
        max_age: int | None = None,
        only_roster: bool = False,
        by: str | None = None,
        periods: int | None = None,
        workdays: str | Sequence[str] | None = None,
        keep: str | Sequence[str] = (),
        form: bool = False,
        audit: str | Sequence[str] = (),
        fair: str | None = None,
        pilot: Any = None,
        **read_options: Any,
    ) -> "pd.DataFrame":
        """Whom to contact, best first. The frame's `attrs` hold the `date`, the totals, `notes` and `warnings`.

        Args:
            budget: the contacts in a period. Under `by` it is each team's, or a mapping from teams.
            date: the default is the period after the last one known.
            log: a newer log, as `read_log` takes it or returns it. It counts for this plan only; `update` keeps it.
            roster: a row for each arm, with its features. It may name arms never visited.
            exclude: ids to leave out, or files or DataFrames that list them, such as an earlier plan.
            drop_after: leave out arms not seen for more than this many periods.
            max_age: let no arm go more than this many periods in a row without contact.
            only_roster: leave out the arms that the roster lacks.
            by: the column of teams. Like the other columns, it is in `roster`, `log` or the model's features.
            periods, workdays: plan for so many working periods, on weekdays such as "mon-fri".
            keep: columns to carry into the list.
            form: add a `date` and an empty `result`. Once that is filled in, the list is a log.
            audit: columns by which to count who is listed and who waits.
            fair: a column whose values each get their share of the contacts.
            pilot: what `assign_pilot` returned, or its file. Only its "list" group is listed.
            read_options: keywords of `read_log`, where the newer log differs from the first.
        """
        request = Request(
            news=News(log, roster, read_options),
            date=date,
            exclude=exclude,
            drop_after=drop_after,
            max_age=max_age,
            only_roster=only_roster,
            by=by,
            periods=periods,
            workdays=workdays,
            keep=keep,
            form=form,
            audit=audit,
            fair=fair,
            pilot=pilot,
        )
        listed = contacts.plan(self, budget, request)
        for warning in listed.attrs["warnings"]:
            if warning.startswith("--exclude"):
                warnings.warn(warning, stacklevel=2)
        return listed

    def update(self, log: Any, *, roster: Any = None, **read_options: Any) -> Self:
        """A new model that holds the rows of `log` too. The population is not fitted again.

        A row replaces any that the model has for the same arm and time. So it counts once, and can be corrected. The
        arguments are those of `plan`. What was noticed is in the new model's `log.notes`.
        """
        notes: list[str] = []
        model = brought_up_to_date(self, News(log, roster, read_options), notes)[0]
        notes = list(map(self.words.say, notes))
        for warning in warnings_in(notes):
            warnings.warn(warning, stacklevel=2)
        return replace(model, log=replace(model.log, notes=notes))

    def capacity(
        self, budgets: Iterable[int] | str | None = None, date: Any = None, *, seed: int = 0, **keywords: Any
    ) -> "pd.DataFrame":
        """What following the lists would bring at each of `budgets`, in a simulation of the model.

        The columns are `budget`, `expected_total` with its 90% interval from `total_low` to `total_high`, and
        `per_extra_contact`. The default budgets lie round the log's own. `keywords` are those of `plan` that choose
        the arms, the teams and the days; by default, the log's own weekdays for three months.
        """
        own = {name: keywords.pop(name) for name in capacity.KEYWORDS if name in keywords}
        news = News(keywords.pop("log", None), keywords.pop("roster", None), keywords)
        return capacity.capacity(self, budgets, Request(news=news, date=date, **own), seed)

    def make_env(self, **keywords: Any) -> gym.Env[Any, Any]:
        """An env that simulates the open arms, cycles apart, by default at the log's own budget."""
        is_open = ~self.log.is_closed
        if not is_open.any():
            raise ValueError("every case is closed, so there is no arm to simulate")
        usual = {"budget": min(self.budget, int(is_open.sum())), "contact_prob": self.contact_prob[is_open]}
        return self._env(is_open, usual | {"unlabeled_prob": 0.0} | keywords)

    def _env(self, arms: Array, keywords: dict[str, Any]) -> gym.Env[Any, Any]:
        raise NotImplementedError

    def summary(self) -> str:
        """What the fit learned, in plain words and a sentence to a line."""
        return "\n".join(line for lines in wording.summary(self, findings.findings(self)).values() for line in lines)

    def to_dict(self) -> dict[str, Any]:
        """What `rmab fit --json` prints."""
        facts = ("states", "n_arms", "n_transitions", "contact", "pooling", "objective", "warnings")
        found = findings.findings(self)
        said = {"words": self.words._asdict(), "findings": found, "summary": wording.summary(self, found)}
        return {name: getattr(self, name) for name in facts} | said

    def save(self, path: storage.PathLike) -> None:
        """Write an `.npz` file. If the write is interrupted, the file that was there stays."""
        files.save(self, path)

    @classmethod
    def load(cls, path: storage.PathLike) -> "Model":
        fields = files.load(path)
        return StockModel(**fields) if fields["log"].has_amounts else ChainModel(**fields)


class ChainModel(Model, FittedChains):
    """Of a log of states."""

    def __repr__(self) -> str:
        return f"Model({self.n_arms} arms, states {self.states}, contact={self.contact!r}, pooling={self.pooling!r})"

    def to_dict(self) -> dict[str, Any]:
        """`active` has one row for a restart."""
        facts = super().to_dict() | {"log_likelihood": self.log_likelihood, "rewards": self.rewards.tolist()}
        for name, (mean, *ends) in zip(("passive", "active"), self.layout.matrices(self.population), strict=True):
            facts |= {name: mean.tolist(), f"{name}_interval": [end.tolist() for end in ends]}
        if self.effect is not None:
            facts["effect"] = {key: part.tolist() for key, part in self.effect._asdict().items()}
            facts["effect_is_doubtful"] = bool(self.effect_warnings)
        return facts

    def _env(self, arms: Array, keywords: dict[str, Any]) -> gym.Env[Any, Any]:
        both = self.transitions[arms]
        if self.contact == "restart" and self.objective == "collect":
            return gym.make(
                "RMAB-CRE-v0", transitions=both[:, 0], restart=both[:, 1, 0], rewards=self.rewards, **keywords
            )
        return gym.make("RMAB-v0", transitions=both, rewards=self.action_rewards, contact=self.contact, **keywords)


class StockModel(Model, FittedStocks):
    """Of a log of amounts."""

    def __repr__(self) -> str:
        return f"Model({self.n_arms} arms, amounts, pooling={self.pooling!r})"

    def to_dict(self) -> dict[str, Any]:
        capacity = self.stocks.capacity if np.isfinite(self.stocks.capacity) else None
        return super().to_dict() | {"half_life": float(np.log(2) / np.median(self.spoilage)), "capacity": capacity}

    def _env(self, arms: Array, keywords: dict[str, Any]) -> gym.Env[Any, Any]:
        """An arm is empty or full. It fills so as to have the stock's mean after one period, and in the end."""
        stocks, spoilage = self.stocks, self.spoilage
        inflow = np.exp(self.weights[:, LEVEL : LEVEL + 1] + self.weights[:, LEVEL + 1 :] @ self._waves()).mean(axis=1)
        inflow *= stocks.multipliers(self.track.sums, self.last_period + 1)[0]
        full = held(inflow / -np.expm1(-spoilage), stocks.capacity)[arms]
        rise = held(inflow, stocks.capacity)[arms] / full
        passive = np.stack([np.column_stack([1 - rise, rise]), np.tile([0.0, 1.0], (len(rise), 1))], axis=1)
        return gym.make(
            "RMAB-CRE-v0", transitions=passive, restart=passive[:, 0], rewards=np.outer(full, [0, 1]), **keywords
        )

    def _waves(self) -> Array:
        """`[columns, periods]`, over the longest cycle."""
        calendar = self.stocks.calendar
        periods = np.arange(round(max(calendar.cycles, default=1)))
        return calendar.columns(periods, 0 * periods)[:, columns_of(calendar)[1:]].T
