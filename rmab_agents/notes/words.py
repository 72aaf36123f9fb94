"""The user's own words for an arm and for a reward."""

import re
from collections.abc import Iterable
from typing import NamedTuple

#: What is quoted is the user's text, and stays as it is. So does the name of a setting.
_ARM = re.compile(r"""(?<!\w)(?:'[^']*'|"[^"]*")(?!\w)|“[^”]*”|`[^`]*`|\b([Aa]n )?([Aa]rm)(s\b|\(s\)|\b)""")
_IRREGULAR = {"person": "people", "child": "children", "woman": "women", "man": "men"}


class Words(NamedTuple):
    noun: str = "arm"
    nouns: str = "arms"
    unit: str = ""

    def say(self, text: str) -> str:
        """Return `text` with the noun wherever it speaks of arms."""

        def reworded(match: re.Match[str]) -> str:
            article, arm, ending = match.groups()
            if not arm:
                return match[0]
            either = f"{self.noun}(s)" if self.nouns == f"{self.noun}s" else self.nouns
            word = {"": self.noun, "s": self.nouns, "(s)": either}[ending]
            if article:
                return f"{article[0]}{'n' * (word[0].lower() in 'aeio')} {word}"
            return word[0].upper() + word[1:] if arm == "Arm" else word

        return _ARM.sub(reworded, text)

    def amount(self, value: float, sign: str = "") -> str:
        """Write a reward with its unit. Large ones have no decimals, and small ones two figures."""
        digits = ",.0f" if abs(value) >= 1000 else ".2g" if 1e-4 <= abs(value) < 0.01 else ".2f"
        return f"{value:{sign}{digits}} {self.unit}".rstrip()


def counted(number: float, unit: str) -> str:
    return f"{number:,.10g} {unit}{'s' * (number != 1)}"


def plural(noun: str) -> str:
    if re.search("[^aeiou]y$", noun):
        return f"{noun[:-1]}ies"
    return _IRREGULAR.get(noun, noun + ("es" if re.search("(s|x|z|ch|sh)$", noun) else "s"))


def some(texts: Iterable[str], most: int = 10) -> str:
    """Quote the first few of `texts`."""
    listed = list(texts)
    return ", ".join(repr(text[:60]) for text in listed[:most]) + ", ..." * (len(listed) > most)
