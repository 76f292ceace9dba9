"""What the text around a table says about its columns. It can stop a guess, but never makes one."""

import re

from .names import CURRENT, FOREIGN, OTHER, TIME, Quantity, is_unit, word_set, words_of
from .text import Line

# Words that make "Time series" a title and not the names of two columns.
TITLE_WORDS = word_set(
    "series history profile log data trace table unit units column is of the and",
)

_PROSE_ON_TIME = re.compile(
    r"\btime[ -]?(series|history|trace|zone|domain)\b|\breal[ -]time\b",
    re.I,
)
_AMOUNT = re.compile(r"(?<![^\W\d])\d[\d.,]* ?(?:%|°?[^\W\d]+(?:/\w+)?)")  # "a 5 min test"
_DEFINES_UNIT = re.compile(r"\b(?:units?|count|tick|lsb) ?(?:=|:|of|is) ?[\d.]+ [^\W\d]+\W*$", re.I)
_DRIVE_CYCLE = re.compile(r"\bdriv(?:e|ing)[ _-]?(?:cycle|schedule)", re.I)
_SETTING = re.compile(
    r"\D*[:=,;\t]\s*[-+]?\d[\d.,]*\s*\S{0,5}\s*"  # "Temperature: 25"
    rf"|\D* \d[\d.,]* ?(?:°?C|Hz|bar|km/h|{FOREIGN.pattern})\W*",  # "Rated power 90 kW"
    re.I,
)
_CIRCUMSTANCE = re.compile(r"\bcurrent\b.*\b(?:at|with|for|of|from|under|during)\b.*", re.I)
# In these, a quantity is part of the name of a device, a test or a condition.
_IN_PASSING = re.compile(
    r"\w+ (?:supply|meter|sensor|controller|lab|limit)\b"
    r"|\w+ (?:on|off)$"
    r"|\bat (?:high|low) \w+"
    r"|\b(?:high|low)[ -]\w+ (?:test|run)\b",
    re.I,
)
# Few words are as short as a unit or hold a slash, and those of three letters have a vowel.
_SHORT_UNIT = r"[^\d\s()\[\]]{1,2}|[^\W\daeiou]{3}|\w+[/*·]\w+"
_STATED_UNIT = re.compile(
    rf"\w ?[(\[]({_SHORT_UNIT})[)\]]"
    rf"|(?i:\b(?:load|demand|values?|data) in |units? ?[:=] ?)({_SHORT_UNIT})\.?$",
)
# A line that lists columns: "Column 2: lambda", or "Test (sec) Lambda".
_LISTS_COLUMNS = re.compile(r"^\W*(?i:column) \d|[(\[/]s(ec)?\b")
_RELATIVE_CURRENT = re.compile(
    r"\b(?:current|demand|load)\b[^\d,;]{0,20}?(%|percent|A ?/ ?c?m\w*|\bC-rate|\bin C$)",
    re.I,
)
# Units that are too short, or too common in prose, to count unless they stand where a unit would.
_TIME_UNIT_IN_PLACE = re.compile(
    r"(?:^|[,;\t(\[]|\b(?:in|units?|t|time)\b[ :=/]+) *(h|(?-i:us)|hhmmss) *(?:$|[,;.\t)\]])",
    re.I,
)


def other_unit(note: Line, quantity: Quantity) -> str | None:
    """Find a unit of the quantity other than seconds or amperes."""
    text = note.text if _DEFINES_UNIT.search(note.text) else _AMOUNT.sub("", note.text)
    for word in words_of(text):
        unit = quantity.spellings.get(word)
        is_prose = len(word) == 1 or word in ("us", "day", "na", "std")
        if unit and quantity.sizes[unit] != 1 and not is_prose:
            return unit
    return _first_group(_TIME_UNIT_IN_PLACE if quantity is TIME else r"\b(nA)\b", text)


def current_not_in_amperes(note: Line) -> str | None:
    """Find a current that is given as a share, for each unit of area, or as a sensor's volts."""
    words = words_of(note.text.lstrip(" %"))
    only_lists_units = all(word in ("unit", "units") or is_unit(word) for word in words)
    if only_lists_units and CURRENT.spellings.keys().isdisjoint(words):
        return next(filter(FOREIGN.fullmatch, words), None)
    return _first_group(_RELATIVE_CURRENT, note.text)


def foreign_subject(note: Line) -> str | None:
    """Find power, speed, voltage or the like, named as what the table holds."""
    return next(filter(FOREIGN.fullmatch, words_of(_subject(note))), None)


def other_subject(note: Line) -> str | None:
    """Find any other quantity or unit, known or not, of which the note could be the header."""
    subject = _subject(note)
    words = words_of(subject)
    if known := foreign_subject(note) or next((word for word in words if word in OTHER), None):
        return known
    if names_current(note):
        return None
    if cycle := _DRIVE_CYCLE.search(note.text):  # A speed, unless it says more.
        return cycle[0]
    familiar = TIME.vocabulary | CURRENT.vocabulary | TITLE_WORDS
    for unit in map("".join, _STATED_UNIT.findall(subject)):
        if not familiar.issuperset(words_of(unit)):
            return unit
    # A header with an unknown name. A line with a date or a clock time is only a remark.
    is_header = TIME.words.intersection(words) or _LISTS_COLUMNS.search(subject)
    if is_header and not re.search(r"\d[:/.-]\d", subject):
        return next((word for word in words if word not in familiar and not word.isdigit()), None)
    return None


def names_current(note: Line) -> bool:
    """Tell whether a note speaks of a current."""
    return bool(
        CURRENT.words.intersection(words_of(note.text)) or re.search(r"[(\[/][mk]?A\b", note.text),
    )


def says_x_is_time(notes: list[Line]) -> bool:
    """Tell whether a note such as "X axis: time" explains a column that is only called x."""
    openings = (words_of(note.text)[:4] for note in notes)
    return any(words[:1] == ["x"] and TIME.words.intersection(words) for words in openings)


def check_time_comes_first(notes: list[Line]) -> None:
    """Refuse bare columns if the notes list the current before the time."""
    current_note = None
    for note in notes:
        for word in words_of(note.text):
            if word in TIME.words and current_note:
                raise current_note.error(
                    "names the current before the time, but is not a header that fits the rows. "
                    "Pass time_column= and current_column= as indices from 0.",
                )
            if word in TIME.words or word in ("vs", "versus", "over", "against"):
                return
            if word in CURRENT.words:
                current_note = current_note or note


def _subject(note: Line) -> str:
    """Return a note without its amounts, settings and prose, which are not about a column."""
    if _SETTING.fullmatch(note.text):
        return ""
    text = note.text.lstrip(" %")  # Here the sign starts a comment.
    text = _CIRCUMSTANCE.sub("current", text)
    text = _IN_PASSING.sub("", text)
    text = _PROSE_ON_TIME.sub("", text)
    return _AMOUNT.sub("", text)


def _first_group(pattern: str | re.Pattern[str], text: str) -> str | None:
    match = re.search(pattern, text)
    return match[1] if match else None
