"""A fit's findings in plain words, for the terminal, the report and Python alike."""

import numpy as np

from rmab_agents.analysis.chains import FittedChains
from rmab_agents.analysis.findings import Facts
from rmab_agents.analysis.fitted import Fitted
from rmab_agents.analysis.words import counted

#: No change in a chance is claimed below this, nor any change below this many standard errors.
_LEAST_CHANGE, _CLEAR = 0.05, 2.0
EFFECT_CAVEAT = (
    "A contact effect learned from a log is not causal: those who were contacted may differ from those who were not."
)


def summary(model: Fitted, facts: Facts) -> dict[str, list[str]]:
    """Sentences by topic, from `findings.findings`."""
    topics = {
        "pace": [(_amounts if model.log.has_amounts else _chances)(course, model) for course in facts["pace"]]
        or ["There are too few repeat visits to say how fast arms change."],
        "season": [_season(season, model) for season in facts["seasons"]] or [_no_season(model)],
        "trend": _trend(facts["trend"], facts["thin_after"], model),
        "features": _features(facts["features"], model),
        "contact": _contact(model),
    }
    return {topic: list(map(model.words.say, sentences)) for topic, sentences in topics.items()}


def _chances(course: Facts, model: Fitted) -> str:
    (first, last), (early, late) = (counted(wait, model.clock.unit) for wait in course["waits"]), course["chances"]
    state = f"“{course['state']}”"
    if model.contact != "restart":
        subject = f"After a contact finds {state}, the chance of finding that again"
    else:
        subject = f"After a contact, the chance of {state}{' or higher' * (course['state'] != model.states[-1])}"
    if first == last:
        return f"{subject} is {early:.0%} after {first}, the log's usual wait."
    if abs(late - early) < max(_LEAST_CHANGE, _CLEAR * course["error"]):
        return f"{subject} is about {course['overall']:.0%}, with no clear change from {first} to {last}."
    passes_between = course["even_after"] not in (None, course["waits"][-1])
    even = f", passing a half at about {counted(course['even_after'], model.clock.unit)}" if passes_between else ""
    return f"{subject} goes from {early:.0%} after {first} to {late:.0%} after {last}{even}."


def _amounts(course: Facts, model: Fitted) -> str:
    (first, last), (early, late) = (counted(wait, model.clock.unit) for wait in course["waits"]), course["amounts"]
    amount = model.words.amount
    usual = (
        f"A repeat visit collects {amount(course['overall'])} on average, and {course['share_empty']:.0%} find nothing"
    )
    if first == last:
        return f"{usual}."
    return f"{usual}. The average is {amount(early)} after {first}, and {amount(late)} after {last}."


def _season(season: Facts, model: Fitted) -> str:
    low, *_, high = sorted(season["profile"], key=lambda part: part["worth"])
    span, at = {"year": ("the year", "in"), "week": ("the week", "on")}.get(
        season["cycle"], (f"a cycle of about {counted(round(season['length'], 1), model.clock.unit)}", "around")
    )
    if not season["shared"]:
        return f"Over {span}, arms rise and fall at different times, with no clear pattern common to all."
    return (
        f"Over {span}, visits find most {at} {high['when']}, with an average of {model.words.amount(high['worth'])},"
        f" and least {at} {low['when']}, with {model.words.amount(low['worth'])}."
    ) + " The pattern differs between arms." * season["differs"]


def _no_season(model: Fitted) -> str:
    if isinstance(model, FittedChains) and model.pooling == "partial" and model.prior.hazard > 0:  # cycles were sought
        days = model.clock.days(model.log.period)
        is_short = len(days) > 0 and np.ptp(days) < 365
        return "No repeating season was found." + " A yearly one takes about a year of visits to show." * bool(is_short)
    return "This fit uses no repeating season."


def _trend(trend: Facts | None, thin_after: str | None, model: Fitted) -> list[str]:
    time = "" if model.clock.uses_dates else "time "
    if trend is None:
        return [f"Few visits come after {time}{thin_after}, so no trend is carried into plans."] if thin_after else []
    early, late = map(model.words.amount, trend["worth"])
    return [
        f"The model uses a trend over time. Visits found an average of {early} up to {time}{trend['until']}, and"
        f" {late} from {time}{trend['since']} on. Plans hold the trend level from {time}{trend['level_from']}."
    ]


def _features(features: list[Facts], model: Fitted) -> list[str]:
    """Those with the widest range first."""
    ranges, sentences, amount = [], [], model.words.amount
    for feature in features:
        if feature["used"] and len(feature["groups"]) > 1:
            low, *_, high = sorted(feature["groups"], key=lambda group: group["worth"])
            ranges.append((high["worth"] - low["worth"], feature["feature"], low, high))
        elif feature["used"]:
            sentences.append(f"“{feature['feature']}” helps the forecast, but its groups are too small to show.")
    sentences[:0] = [
        f"By “{name}”, what a visit finds runs from an average of {amount(low['worth'])} (“{low['group']}”)"
        f" to {amount(high['worth'])} (“{high['group']}”)."
        for _, name, low, high in sorted(ranges, key=lambda found: -found[0])
    ]
    if ranges:
        sentences.append("These are differences between groups of arms. The feature need not be the cause.")
    if unused := [f"“{feature['feature']}”" for feature in features if not feature["used"]]:
        sentences.append(f"Left out, as adding nothing clear to the rest of the model: {', '.join(unused)}.")
    return sentences


def _contact(model: Fitted) -> list[str]:
    if not isinstance(model, FittedChains):
        return ["A contact is taken to collect all that an arm has. That is a setting, not a finding."]
    if model.contact == "restart":
        return ["A contact is taken to reset an arm, whatever it found. That is a setting, not a finding."]
    if model.contact == "none":
        return ["A contact is taken only to look. That is a setting, not a finding."]
    if model.effect is None:
        return ["This model holds no estimate of a contact's effect; fit again to get one."]
    if model.effect_warnings:
        return ["This log cannot show what a contact does, for the reason in the warning. A pilot can."]
    sentences = []
    for state, mean, lower, upper in zip(model.states, *model.effect, strict=True):
        size = model.words.amount(abs(mean))
        change = f"seems to {'raise' if mean > 0 else 'lower'} the next {model.clock.unit}'s score by {size}"
        finding = "makes no clear difference" if lower <= 0 <= upper else change
        sentences.append(f"A contact that finds “{state}” {finding} (90% interval {lower:+,.2f} to {upper:+,.2f}).")
    return [
        *sentences,
        "By your word, contacts were given at random, so these are their effects."
        if model.randomised
        else EFFECT_CAVEAT,
    ]
