"""A fit's findings and a plan's reasons in plain words, for the terminal, the report and Python alike."""

import numpy as np

from rmab_agents.analysis.findings import Facts
from rmab_agents.analysis.fitted import FittedArms

#: No change in a chance is claimed below this, or below this over the root of the number of visits. The latter is
#: two standard errors of the difference between the quarters of the visits with the shortest and the longest waits.
_LEAST_CHANGE, _NOISE = 0.05, 2.8
EFFECT_CAVEAT = (
    "A contact effect learned from a log is not causal: those who were contacted may differ from those who were not."
)


def summary(model: FittedArms, facts: Facts) -> dict[str, list[str]]:
    """Sentences by topic, from `findings.findings`."""
    unit = facts["unit"]
    return {
        "pace": [_pace(course, model, unit, bool(facts["seasons"])) for course in facts["pace"]]
        or ["There are too few repeat visits to say how fast arms change."],
        "season": [_season(season, unit) for season in facts["seasons"]] or [_no_season(model)],
        "features": _features(facts["features"]),
        "contact": _contact(model),
    }


def counted(number: float, unit: str) -> str:
    return f"{number:,.10g} {unit}{'s' * (number != 1)}"


def _pace(course: Facts, model: FittedArms, unit: str, has_season: bool) -> str:
    (first, last), (early, late) = (counted(wait, unit) for wait in course["waits"]), course["chances"]
    state = f"“{course['state']}”"
    after = "Season aside, after" if has_season else "After"
    if model.contact != "restart":
        subject = f"{after} a contact finds {state}, the chance of finding that again"
    else:
        subject = f"{after} a contact, the chance of {state}{' or higher' * (course['state'] != model.states[-1])}"
    if first == last:
        return f"{subject} is {early:.0%} after {first}, the log's usual wait."
    if abs(late - early) < max(_LEAST_CHANGE, _NOISE / np.sqrt(max(1, course["n_visits"]))):
        return f"{subject} is about {(early + late) / 2:.0%}, with no clear change from {first} to {last}."
    passes_between = course["even_after"] not in (None, course["waits"][-1])
    even = f", passing a half at about {counted(course['even_after'], unit)}" if passes_between else ""
    return f"{subject} goes from {early:.0%} after {first} to {late:.0%} after {last}{even}."


def _season(season: Facts, unit: str) -> str:
    low, *_, high = sorted(season["profile"], key=lambda part: part["worth"])
    span, at = {"year": ("the year", "in"), "week": ("the week", "on")}.get(
        season["cycle"], (f"a cycle of about {counted(round(season['length'], 1), unit)}", "around")
    )
    if not season["shared"]:
        return f"Over {span}, arms rise and fall at different times, with no clear pattern common to all."
    return (
        f"Over {span}, visits find most {at} {high['when']}, with an expected worth of {high['worth']:,.2f},"
        f" and least {at} {low['when']}, with {low['worth']:,.2f}."
    ) + " The pattern differs between arms." * season["differs"]


def _no_season(model: FittedArms) -> str:
    if model.pooling == "partial" and model.prior.hazard > 0:  # only then is it known that cycles were looked for
        days = model.clock.days(model.log.period)
        is_short = len(days) > 0 and np.ptp(days) < 365
        return "No repeating season was found." + " A yearly one takes about a year of visits to show." * bool(is_short)
    return "This fit uses no repeating season."


def _features(features: list[Facts]) -> list[str]:
    """Those with the widest range first."""
    ranges, sentences = [], []
    for feature in features:
        if feature["used"] and len(feature["groups"]) > 1:
            low, *_, high = sorted(feature["groups"], key=lambda group: group["worth"])
            ranges.append((high["worth"] - low["worth"], feature["feature"], low, high))
        elif feature["used"]:
            sentences.append(f"“{feature['feature']}” helps the forecast, but its groups are too small to show.")
    sentences[:0] = [
        f"By “{name}”, a visit's expected worth runs from {low['worth']:,.2f} ({low['group']})"
        f" to {high['worth']:,.2f} ({high['group']})."
        for _, name, low, high in sorted(ranges, key=lambda found: -found[0])
    ]
    if ranges:
        sentences.append("These are differences between groups of arms. The feature need not be the cause.")
    if unused := [f"“{feature['feature']}”" for feature in features if not feature["used"]]:
        sentences.append(f"Left out, as adding nothing clear to the rest of the model: {', '.join(unused)}.")
    return sentences


def _contact(model: FittedArms) -> list[str]:
    if model.contact == "restart":
        return ["A contact is taken to reset an arm, whatever it found. That is a setting (--contact), not a finding."]
    if model.contact == "none":
        return ["A contact is taken only to look. That is a setting (--contact), not a finding."]
    if model.effect is None:
        return ["This model holds no estimate of a contact's effect; fit again to get one."]
    sentences = []
    for state, mean, lower, upper in zip(model.states, *model.effect, strict=True):
        change = f"seems to {'raise' if mean > 0 else 'lower'} the next {model.clock.unit}'s worth by {abs(mean):,.2f}"
        finding = "makes no clear difference" if lower <= 0 <= upper else change
        sentences.append(f"A contact that finds “{state}” {finding} (90% interval {lower:+,.2f} to {upper:+,.2f}).")
    return [*sentences, EFFECT_CAVEAT]
