"""What a column's name says about its quantity and unit."""

import re
import unicodedata
from dataclasses import dataclass


def _spellings(**units: str) -> dict[str, str]:
    return {spelling: unit for unit, others in units.items() for spelling in (unit.lower(), *others.split())}


@dataclass(frozen=True)
class Quantity:
    """The words and units that mark a column as time or as current.

    Attributes:
        name: The prefix of the options of `from_csv` for this quantity.
        words: Names that can mean nothing else.
        weak_words: Names that count only when no column has a better one.
        sizes: Each unit in seconds or amperes.
        spellings: The unit that each lower-case spelling stands for.
    """

    name: str
    words: frozenset[str]
    weak_words: frozenset[str]
    sizes: dict[str, float]
    spellings: dict[str, str]


TIME = Quantity(
    "time",
    frozenset({"time", "times", "timestamp", "datetime", "elapsed", "zeit", "temps", "tiempo", "tempo", "tijd"}),
    frozenset({"t", "date", "datum"}),
    {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0},
    _spellings(
        ns="nsec nanos nanosecond nanoseconds",
        us="μs usec μsec micros microsecond microseconds",
        ms="msec msecs millis millisec millisecond milliseconds",
        s="sec secs second seconds sek sekunden",
        min="mins minute minutes minuten",
        h="hr hrs hour hours stunden",
        d="day days",
    ),
)
CURRENT = Quantity(
    "current",
    frozenset({"current", "currents", "strom", "courant", "corriente", "corrente", "stroom"}),
    frozenset({"i", "ist", "demand"}),
    {"uA": 1e-6, "mA": 1e-3, "A": 1.0, "kA": 1e3},
    _spellings(
        uA="μa microamp microamps microampere microamperes",
        mA="milliamp milliamps milliampere milliamperes",
        A="amp amps ampere amperes",
        kA="kiloamp kiloamps kiloampere kiloamperes",
    ),
)

# Words that may surround a quantity's name without making it another quantity.
_QUALIFIERS = frozenset(
    re.findall(
        r"\w+",
        "in stack st fc fuel cell load demand demanded requested desired target set setpoint ref reference "
        "cyc cycle test sim simulation rel relative stamp utc local unix epoch iso",
    )
)
_FOREIGN_UNITS = re.compile(
    r"%|pct|percent|pu|na|density|[ck]?m2|[mk]?[wv]|m?ah|mps|kmh|kph|mph|rpm|speed|power|voltage|weeks?|years?|ticks?"
)
_TOO_SHORT_TO_TELL = ("a", "s", "h", "d", "min", "day")
_BRACKETED = re.compile(r"[(\[{<]([^)\]}>]+)")
_CLOCK_FORMAT = re.compile(r"[(\[]?[ymd/. -]*\b(h+:mm(?::ss)?|m+:ss)[.,fs0]*[)\]]?", re.I)
_VOCABULARY = _QUALIFIERS.union(*(q.words | q.weak_words | set(q.spellings) for q in (TIME, CURRENT)))


def fold(name: str) -> str:
    """Return a name without differences of case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def words_of(name: str) -> list[str]:
    """Split a name such as "Stack current (mA)" or "cycSecs" into lower-case words."""
    words = []
    for token in re.findall(r"[^\W_]+|%", unicodedata.normalize("NFKC", name)):
        folded = token.casefold()
        cuts = [cut for cut in range(2, min(len(folded), 20)) if {folded[:cut], folded[cut:]} <= _VOCABULARY]
        if folded in _VOCABULARY:
            words.append(folded)
        elif cuts:
            words += [folded[: cuts[0]], folded[cuts[0] :]]
        elif (joined := re.fullmatch(r"(.+)(current|time)(.+)", folded)) and joined[3] in _VOCABULARY:
            words += joined.groups()
        else:
            words += re.sub(r"([mk]A$|(?<=[a-z])(?<![mk](?=A$))[A-Z])", r" \1", token).casefold().split()
    return words


def plainness(name: str, quantity: Quantity) -> int:
    """Rate how plainly a name means the quantity: 2 for its word, 1 for a symbol or unit alone, 0 for not at all."""
    name = _CLOCK_FORMAT.sub("", name)
    words = set(words_of(_BRACKETED.sub("", name)))
    bracketed = set(words_of(" ".join(_BRACKETED.findall(name))))
    units = set(quantity.spellings)
    if fold(name) in _TOO_SHORT_TO_TELL or not words <= quantity.words | quantity.weak_words | units | _QUALIFIERS:
        return 0
    if words & quantity.words:
        return 2
    return int(bool(words & quantity.weak_words or (words | bracketed) & units) and bracketed <= units)


def is_unit(cell: str) -> bool:
    """Tell whether a cell holds only a unit of time or current, as in a row of units below the names."""
    words = words_of(cell)
    return len(words) == 1 and (words[0] in TIME.spellings or words[0] in CURRENT.spellings)


def stated_unit(name: str, quantity: Quantity) -> str | None:
    """Return the unit that a name states: None if there is none, and "?" if it is not a unit of the quantity."""
    words = words_of(name)
    units = {quantity.spellings[word] for word in words if word in quantity.spellings}
    suffixes = words_of(" ".join(_BRACKETED.findall(name) + re.findall(r"/(.*)", name)))
    if len(units) > 1 or any(map(_FOREIGN_UNITS.fullmatch, words)):
        return "?"
    if any(word not in quantity.spellings and word not in _QUALIFIERS for word in suffixes):
        return "?"
    # A scaled unit, such as "10ms".
    if any(word[0].isdigit() and word.lstrip("0123456789") in quantity.spellings for word in words):
        return "?"
    if re.search(r"[?\ufffd][sA]\b", name):  # A µ that was lost in saving.
        return "?"
    if quantity is TIME and "m" in words:  # Minutes or milliseconds?
        return "?"
    if not units and "-" in _BRACKETED.findall(name):  # Dimensionless.
        return "?"
    return units.pop() if units else None


def leading_clock_unit(name: str) -> str | None:
    """Return "h" for a name such as "Time (hh:mm)", "min" for "Time (mm:ss)", and otherwise None."""
    match = _CLOCK_FORMAT.search(name)
    return {"h": "h", "m": "min"}[match[1][0].lower()] if match else None
