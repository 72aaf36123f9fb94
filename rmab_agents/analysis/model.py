"""What users do with fitted arms: plan, simulate, save and load."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import gymnasium as gym

from rmab_agents import storage
from rmab_agents.analysis import files, findings, wording
from rmab_agents.analysis.fitted import FittedArms
from rmab_agents.analysis.plans import contacts
from rmab_agents.analysis.plans.caseload import Budget
from rmab_agents.analysis.plans.request import Request
from rmab_agents.analysis.plans.updating import News, brought_up_to_date
from rmab_agents.reading.table import warnings_in

if TYPE_CHECKING:
    import pandas as pd


class Model(FittedArms):
    """What `fit` returns. A saved model holds the arms' ids, with every sighting and feature of each."""

    def __repr__(self) -> str:
        return f"Model({self.n_arms} arms, states {self.states}, contact={self.contact!r}, pooling={self.pooling!r})"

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
        for warning in warnings_in(notes):
            warnings.warn(warning, stacklevel=2)
        return replace(model, log=replace(model.log, notes=notes))

    def make_env(self, **keywords: Any) -> gym.Env[Any, Any]:
        """An env that simulates the open arms, by default at the log's own budget."""
        is_open = ~self.log.is_closed
        if not is_open.any():
            raise ValueError("every case is closed, so there is no arm to simulate")
        both, budget = self.transitions[is_open], min(self.budget, int(is_open.sum()))
        keywords = {"budget": budget, "contact_prob": self.contact_prob[is_open], "unlabeled_prob": 0.0, **keywords}
        if self.contact == "restart" and self.objective == "collect":
            return gym.make(
                "RMAB-CRE-v0", transitions=both[:, 0], restart=both[:, 1, 0], rewards=self.rewards, **keywords
            )
        return gym.make("RMAB-v0", transitions=both, rewards=self.action_rewards, contact=self.contact, **keywords)

    def summary(self) -> str:
        """What the fit learned, in plain words and a sentence to a line."""
        return "\n".join(line for lines in wording.summary(self, findings.findings(self)).values() for line in lines)

    def to_dict(self) -> dict[str, Any]:
        """What `rmab fit --json` prints. `active` has one row for a restart."""
        (passive, *passive_ends), (active, *active_ends) = (
            part.tolist() for part in self.layout.matrices(self.population)
        )
        facts = ("states", "n_arms", "n_transitions", "contact", "pooling", "objective", "log_likelihood", "warnings")
        effect = (
            {}
            if self.effect is None
            else {"effect": {key: part.tolist() for key, part in self.effect._asdict().items()}}
        )
        found = findings.findings(self)
        return (
            {name: getattr(self, name) for name in facts}
            | effect
            | {
                "rewards": self.rewards.tolist(),
                "passive": passive,
                "passive_interval": passive_ends,
                "active": active,
                "active_interval": active_ends,
                "findings": found,
                "summary": wording.summary(self, found),
            }
        )

    def save(self, path: storage.PathLike) -> None:
        """Write an `.npz` file. If the write is interrupted, the file that was there stays."""
        files.save(self, path)

    @classmethod
    def load(cls, path: storage.PathLike) -> "Model":
        return cls(**files.load(path))
