"""The warnings of a fit: what the log cannot tell, and where it speaks against the model."""

import shlex
from typing import NamedTuple

import numpy as np

from rmab_agents.analysis.chains import sightings_of
from rmab_agents.analysis.stocks import SLIP_OPENING, slips
from rmab_agents.inference.filter.scoring import NINETY, error_of_sum, less_group_means
from rmab_agents.inference.fit.contact_choice import better_contact
from rmab_agents.inference.fit.estimator import Estimator
from rmab_agents.inference.fit.scope import Scope
from rmab_agents.inference.model.features import Encoding
from rmab_agents.inference.model.population import Features
from rmab_agents.planning.estimates import Estimate
from rmab_agents.reading.contact_log import ContactLog
from rmab_agents.reading.states import UNLABELED
from rmab_gym.checks import Array

# The contrast needs the precision of this many sightings on either side, and contact structures as many in all.
_LEAST_COMPARED, _MOST_COMPARED = 30, 8000
_CLEAR = 3.0  # standard errors
# Another contact structure is named if it wins this much log-likelihood for each sighting.
_WORTH_SWITCHING = 0.005
_MEANINGS = {"restart": "a contact resets the arm", "none": "a contact only looks", "learned": "its effect is learned"}


class Contrast(NamedTuple):
    mean: float
    error: float

    @property
    def estimate(self) -> Estimate:
        """With a 90% interval."""
        return Estimate(*(self.mean + NINETY * self.error * np.array([0, -1, 1])))


def of_the_fit(log: ContactLog, contact: str, objective: str, converged: bool) -> list[str]:
    n_states, moves, found = len(log.states), log.transitions(), []
    if not converged:
        found.append(
            "The fit did not converge, so treat its numbers as rough. Fewer states or --pooling full may help."
        )
    if len(moves.arm) < 10 * n_states**2:
        found.append(
            f"There are only {len(moves.arm)} transitions for {n_states} states, so the estimates lean on the prior."
            " Use a longer log, or fewer states (--relabel or --bins)."
        )
    if unseen := [label for state, label in enumerate(log.states) if state not in log.state]:
        found.append(
            f"These states never appear in the log, so their rows are guesses: {', '.join(unseen)}."
            " Check the spelling in --states, or the edges in --bins."
        )
    closing = set(log.visits.state[log.visits.closed].tolist())
    if final := [
        log.states[state] for state in sorted(set(log.seen.state.tolist()) - set(moves.last_state.tolist()) - closing)
    ]:
        found.append(
            f"No sighting ever follows {', '.join(map(repr, final))}, so that row of the matrix is a guess, and such"
            f" arms are still listed. If it ends a case, add --closed {shlex.quote(','.join(final))}."
        )
    if np.ptp(moves.gap) == 0 and (moves.gap[0] > 0 or (contact != "none" and moves.contacted.all())):
        advice = (
            "make --period that long"
            if contact == "none"
            else "the effect of a contact cannot be told from that of time until you vary the wait"
        )
        found.append(
            f"Every contact came {moves.gap[0] + 1} {log.clock.unit}(s) after the last,"
            f" so the data cannot identify the matrix; {advice}."
        )
    if contact == "none" and objective == "maintain":
        found.append(
            "With --contact none and --objective maintain a contact changes nothing, so every index is 0 and a plan"
            " lists those who have waited longest. If contacts may help, use --contact learned."
        )
    return found


def of_the_amounts(log: ContactLog) -> list[str]:
    moves, found = log.transitions(), []
    if (n_positive := np.count_nonzero(moves.amount)) < _LEAST_COMPARED:
        found.append(
            f"Only {n_positive} repeat visit(s) collected anything, so the estimates are rough. Use a longer log."
        )
    if np.ptp(moves.gap) == 0:
        found.append(
            f"Every contact came {moves.gap[0] + 1} {log.clock.unit}(s) after the last, so the log cannot show what"
            " waiting brings or spoils; vary the wait."
        )
    return found + slips(log)


def of_the_options(
    log: ContactLog, season: str | float | None, scope: Scope, features: Features, encoding: Encoding
) -> list[str]:
    """What the user asked for and the fit could not use."""
    varies, owners = (
        np.ptp(features.columns, axis=0) > 0,
        [encoding.names[term] for term in features.terms],
    )
    found = [
        f"The feature {name!r} cannot be used: it is the same for all arms, or has no label that two arms share."
        " Check its column, or leave it out of --features."
        for name in log.options.get("features", [])
        if not varies[[name == owner for owner in owners]].any()
    ]
    if str(season).strip().lower() not in ("none", "auto") and not scope.cycles:
        found.append(
            f"The log is much shorter than one cycle of --season {season}, so that season was not used."
            " Use a longer log, or leave the flag out."
        )
    return found


def contrast(log: ContactLog, worth: Array) -> Contrast | None:
    """What a contact adds to the next period's worth, with no model; or None if the log has too few such cases.

    Sightings are compared by whether there was a contact in the period before, among those that are alike in the
    last sighting that this contact cannot have changed: its state, its distance and whether it was a contact.
    If contacts were given at random, that is their effect. The error allows for repeated sightings of an arm.
    """
    seen = log.seen
    rows = np.flatnonzero(np.diff(seen.arm, prepend=-1) == 0)
    is_next_day = seen.period[rows] - seen.period[rows - 1] == 1
    treated = is_next_day & seen.contacted[rows - 1]
    if seen.contacted.all():
        anchor = rows - 1 - is_next_day
        usable = (anchor >= 0) & (seen.arm[anchor] == seen.arm[rows])
    else:  # the state on the day of a contact is known for those left alone too
        anchor, usable = rows - 1, is_next_day
    rows, anchor, treated = rows[usable], anchor[usable], treated[usable]
    kinds = (seen.period[rows] - seen.period[anchor]) * len(worth) + seen.state[anchor]
    stratum = np.unique(kinds, return_inverse=True)[1]
    dose, outcome = less_group_means(treated.astype(float), stratum), less_group_means(worth[seen.state[rows]], stratum)
    if dose @ dose < _LEAST_COMPARED / 2:
        return None
    mean = dose @ outcome / (dose @ dose)
    error = error_of_sum(dose * (outcome - mean * dose), seen.arm[rows])
    return Contrast(float(mean), float(error / (dose @ dose)))


def of_the_reach(log: ContactLog) -> list[str]:
    """A warning, if attempts fail more often after some states than after others."""
    rows, is_seen = np.arange(len(log.arm)), log.state != UNLABELED
    before = np.maximum.accumulate(np.where(is_seen, rows, 0))[:-1]  # the last sighting before each later row
    tried = np.flatnonzero(log.contacted[1:] & is_seen[before] & (log.arm[before] == log.arm[1:]))
    state, arm, is_reached = log.state[before[tried]], log.arm[tried + 1], is_seen[tried + 1]
    gaps = []
    for one in np.unique(state).tolist():
        if min(np.count_nonzero(among := state == one), np.count_nonzero(~among)) >= _LEAST_COMPARED:
            dose, rates = among - among.mean(), (is_reached[among].mean(), is_reached[~among].mean())
            error = error_of_sum(dose * (is_reached - np.where(among, *rates)), arm) / (dose @ dose)
            gaps.append((abs(rates[0] - rates[1]) / max(error, 1e-9), one, *rates))
    evidence, one, own, others = max(gaps, default=(0, 0, 0, 0))
    if evidence < _CLEAR:
        return []
    return [
        f"The chance of reaching an arm depends on its state: {own:.0%} of attempts succeed after finding"
        f" {log.states[one]!r}, and {others:.0%} otherwise. Those who are found are then no fair sample, which can pass"
        " for a contact's effect where there is none. Do not rely on the effect without a pilot (rmab pilot assign)."
    ]


def quotes_an_id(warning: str) -> bool:
    return warning.startswith(SLIP_OPENING)


def of_the_effect(log: ContactLog, effect: Estimate, worth: Array) -> list[str]:
    unit, check = log.clock.unit, contrast(log, worth)
    if check is None:
        return [
            f"The log cannot support an estimate of a contact's effect: too few sightings come one {unit} after a"
            " contact, beside like ones that do not. Its estimate is the model's guess. Vary the time between"
            " contacts, choose a longer --period, or record states seen without a contact (--action)."
        ]
    found = np.bincount(log.state[log.contacted & (log.state != UNLABELED)], minlength=len(worth))
    modelled = float(found @ effect.mean / max(1, found.sum()))
    if abs(modelled - check.mean) <= max(_CLEAR * check.error, 0.02 * np.ptp(worth)):
        return []
    return [
        f"The model and the log disagree on a contact's effect. The model puts it at {modelled:+.3f} on average, but"
        f" a direct comparison of sightings with and without a contact one {unit} earlier gives {check.mean:+.3f}"
        f" ± {NINETY * check.error:.3f}. Contacts may not have been given at random; do not rely on either figure"
        " without a trial."
    ]


def of_the_contact(log: ContactLog, fitted: Estimator) -> list[str]:
    if (found := better_contact(lambda layout: sightings_of(log, layout), fitted)) is None:
        return []
    (best, gain), chosen = found, fitted.layout.contact
    return [
        f"--contact {best} ({_MEANINGS[best]}) predicts this log clearly better than --contact"
        f" {chosen}, by {gain:.3f} in log loss. Fit again with it, if it describes your work."
    ]
