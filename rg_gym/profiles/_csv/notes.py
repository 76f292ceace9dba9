"""What the text around a table says about its columns. It can stop a guess, but never makes one."""

import re

from .names import CURRENT, FOREIGN, OTHER, TIME, Quantity, word_set, words_of
from .text import Line

# Words that make "Time series" a title and not the names of two columns.
TITLE_WORDS = word_set("series history profile log data trace table unit units column is of the and")

_AMOUNT = re.compile(r"(?<![^\W\d])\d[\d.,]* ?(?:%|°?[^\W\d]+(?:/\w+)?)")  # "a 5 min test"
_SETTING = re.compile(r"\D*(?:[:=]\s*[-+]?[\d.,]+|\d[\d.,]*(?= ?[^\d\s.,]))\s*\S{0,5}\s*")  # "Power: 90 kW"
_CIRCUMSTANCE = re.compile(r"\bcurrent\b.*\b(?:at|with|for|of|from|under|during)\b.*", re.I)
_SHORT_BRACKET = re.compile(r"[(\[]([^\d\s()\[\]]{1,5})[)\]]")
# Units that are too short, or too common in prose, to count unless they stand where a unit would.
_UNIT_IN_PLACE = {
    "time": re.compile(
        r"(?:^|[,;\t(\[]|\b(?:in|units?|t|time)\b[ :=/]+) *(h|(?-i:us)|hhmmss)(?= *(?:$|[,;.\t)\]]))", re.I
    ),
    "current": re.compile(r"\b(?:current|demand|load)\b[^\d,;]{0,20}?(%|percent|A ?/ ?c?m|(?-i:nA))", re.I),
}


def other_unit(note: Line, quantity: Quantity) -> str | None:
    """Find a unit of the quantity other than seconds or amperes."""
    for word in words_of(_AMOUNT.sub("", note.text)):
        is_prose = len(word) == 1 or word in ("us", "day", "na")
        if not is_prose and quantity.sizes.get(quantity.spellings.get(word, ""), 1) != 1:
            return word
    match = _UNIT_IN_PLACE[quantity.name].search(note.text)
    return match[1] if match else None


def names_foreign(note: Line) -> bool:
    """Tell whether a note names power, speed, voltage or the like as what the table holds."""
    return any(map(FOREIGN.fullmatch, words_of(_subject(note))))


def names_other(note: Line) -> bool:
    """Tell whether a note could be the header of any other quantity, known or not."""
    subject = _subject(note)
    words = set(words_of(subject))
    units = TIME.spellings.keys() | CURRENT.spellings.keys()
    if words & OTHER or names_foreign(note):
        return True
    if names_current(note):
        return False
    if not units.issuperset(words_of(" ".join(_SHORT_BRACKET.findall(subject)))):
        return True
    # A line that names the time and then something unknown. One with a clock time is a remark.
    unknown = words - TIME.words - TIME.symbols - TIME.qualifiers - TITLE_WORDS - units
    names_time = words & TIME.words or re.search(r"[(\[/]s(ec)?\b", subject)
    return bool(names_time and unknown) and not re.search(r"\d[:/.-]\d", subject)


def names_current(note: Line) -> bool:
    """Tell whether a note speaks of a current."""
    return bool(CURRENT.words.intersection(words_of(note.text)) or re.search(r"[(\[/][mk]?A\b", note.text))


def says_x_is_time(notes: list[Line]) -> bool:
    """Tell whether a note such as "X axis: time" explains a column that is only called x."""
    openings = (words_of(note.text)[:4] for note in notes)
    return any(words[:1] == ["x"] and TIME.words.intersection(words) for words in openings)


def check_time_comes_first(notes: list[Line]) -> None:
    """With no header the time is taken to come first, unless the notes list the current before it."""
    current_note = None
    for note in notes:
        for word in words_of(note.text):
            if word in TIME.words and current_note:
                raise current_note.error(
                    "names the current before the time, but is not a header that fits the rows. "
                    "Pass time_column= and current_column= as indices from 0."
                )
            if word in TIME.words or word in ("vs", "versus", "over", "against"):
                return
            if word in CURRENT.words:
                current_note = current_note or note


def _subject(note: Line) -> str:
    """Return a note without its amounts and settings, which are not about a column."""
    if _SETTING.fullmatch(note.text):
        return ""
    return _AMOUNT.sub("", _CIRCUMSTANCE.sub("current", note.text.lstrip(" %")))
