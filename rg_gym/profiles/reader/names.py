"""What names and notes say of a column's quantity and unit. A note can stop a guess, but never makes one."""

import re
import unicodedata
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property, lru_cache
from itertools import filterfalse

from .text import Line

UNKNOWN_UNIT = "?"
# The time that some of the patterns below take grows steeply with the length of a text, so none sees more than this.
_LONGEST_TEXT = 300


class Rating(IntEnum):
    """How plainly a name means a quantity."""

    NONE = 0
    LOOSE = 1  # "Prog Time", "CH1 (A)"
    SYMBOL = 2  # "t", "I/mA", "Test (Sec)"
    PLAIN = 3  # "Test time", "Stack current (A)"


@dataclass(frozen=True, eq=False)
class Quantity:
    """The words and units that mark a column as time or as current."""

    name: str  # As in the options of `from_csv`.
    words: set[str]  # These can mean nothing else.
    symbols: set[str]
    hints: set[str]  # These count only as the last word of a name, and loosely.
    qualifiers: set[str]  # These may stand beside its name and leave it plain.
    sizes: dict[str, float]  # Each unit in seconds or amperes.
    spellings: dict[str, str]  # The unit that each lower-case spelling stands for.

    @cached_property
    def vocabulary(self) -> set[str]:
        """All the words that a plain name may hold."""
        return self.words | self.symbols | self.qualifiers | set(self.spellings)


def word_set(words: str) -> set[str]:
    """Return the words of a list that is written as one text."""
    return set(words.split())


def _spellings(**units: str) -> dict[str, str]:
    return {word: unit for unit, rest in units.items() for word in (unit.lower(), *rest.split())}


def _prefixed(prefixes: str, words: str) -> str:
    return " ".join(prefix + word for prefix in prefixes.split() for word in words.split())


_SECONDS = "sec secs second seconds sek sekunden"
_AMPERES = "amp amps ampere amperes"
_QUALIFIERS = word_set(
    "in stack st fc fuel cell load demand demanded requested desired target set setpoint ref "
    "reference cyc cycle test sim simulation rel relative stamp utc local unix epoch iso",
)
TIME = Quantity(
    name="time",
    words=word_set(
        "time times timestamp datetime elapsed zeit temps tiempo tempo tijd время 时间 時間",
    ),
    symbols=word_set("t date datum"),
    hints=word_set("runtime uptime laufzeit"),
    qualifiers=_QUALIFIERS | word_set("total cumulative"),
    sizes={"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0},
    spellings=_spellings(
        ns="nanos " + _prefixed("n nano", _SECONDS),
        us="μs micros " + _prefixed("u μ micro", _SECONDS),
        ms="мс millis " + _prefixed("m milli", _SECONDS),
        s="с 秒 " + _SECONDS,
        min="mins minute minutes minuten",
        h="hr hrs hour hours std stunden",
        d="day days",
    ),
)
CURRENT = Quantity(
    name="current",
    words=word_set("current currents strom courant corriente corrente stroom ток 电流 電流"),
    symbols=word_set("i ist demand"),
    hints=word_set("i cur curr"),
    qualifiers=_QUALIFIERS,
    sizes={"nA": 1e-9, "uA": 1e-6, "mA": 1e-3, "A": 1.0, "kA": 1e3},
    spellings=_spellings(
        nA=_prefixed("n nano", _AMPERES),
        uA="μa " + _prefixed("u μ micro", _AMPERES),
        mA="ма " + _prefixed("m milli", _AMPERES),
        A="а " + _AMPERES,
        kA=_prefixed("k kilo", _AMPERES),
    ),
)
# Units and quantities that are never taken for seconds or amperes, even in a chosen column.
FOREIGN = re.compile(
    r"%|pct|percent|pu|pa|ps|density|[ck]?m2|[mk]?[wv]|(kilo|milli)?(watt|volt)s?|m?ah|k?wh|hp"
    r"|kva|mps|kmh|kph|mph|rpm|speed|velocity|power|voltage|weeks?|years?|ticks?",
)
# Other quantities and units. A plant may take them as its reference, so a user can ask for them.
OTHER = word_set(
    "potential torque force pressure temperature temp flow energy capacity soc resistance "
    "frequency acceleration distance position level height altitude grade throttle rate "
    "humidity irradiance thrust mass nm kn bar kpa psi hz ohm km kg degc slpm deg rad "
    "leistung spannung geschwindigkeit drehzahl puissance tension vitesse potencia velocidad",
)
NAME_OF_NOTES = re.compile(r"note|comment|remark|descr|text|kommentar|bemerkung", re.I)
# With one of these, a name stands for a setting, a span or a ratio, not for what was logged.
_NOT_LOGGED = word_set(
    "step duration dwell hold rest delay interval period delta dt constant remaining end "
    "limit lim max maximum minimum range error offset ripple cutoff threshold width length gain "
    "normalized normalised specific",
)
# Words that may follow a name or a unit without changing it.
_REMARK = re.compile(r"avg|mean|average|meas|measured|actual|dc|rms|\w*load|(?!x)[a-z]+\d")
# A capital starts a word, but a closing mA or kW stays whole.
_WORD_START = re.compile(r"([mk][AWV]$|(?<=[a-z])(?<![mk](?=[AWV]$))[A-Z])")
_BRACKETED = re.compile(r"[(\[{<]([^)\]}>]+)[)\]}>]?")
_CLOCK_FORMAT = re.compile(
    r"[(\[]?[ymd/. -]*(?<![a-z])(h+:m+(?:in)?(?::s+)?|m+:s+|hhmm(?:ss)?)[.,fms0]*[)\]]?",
    re.I,
)
_ODD_UNIT = re.compile(
    r"[?\ufffd][sA]\b"  # A µ that was lost in saving.
    r"|(?<![a-z])[x×*] ?\d"  # "x10"
    r"|(?<![^\W_])\d+[mμµunk]?[sAa]\b"  # "10ms"
    r"|[_ ][cd][sA]$"  # Hundredths and tenths.
    r"|(?i:(nano|micro|milli|centi|deci|kilo)[ _-](amp|sec|[as]$))",  # A prefix that stands apart.
)
_VOCABULARY = TIME.vocabulary | CURRENT.vocabulary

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
    r"(?:^|[,;\t(\[]|\b(?:in|units?|t|time)\b[ :=/]+) *(h|(?-i:us)|hhmm(?:ss)?) *(?:$|[,;.\t)\]])",
    re.I,
)


def fold(name: str) -> str:
    """Return a name without differences of case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


@lru_cache(maxsize=1024)  # Callers do not change the list.
def words_of(name: str) -> list[str]:
    """Split a name such as "Stack current (mA)" or "cycSecs" into lower-case words."""
    words = []
    for token in re.findall(r"[^\W_]{1,40}|%", unicodedata.normalize("NFKC", name)):
        folded = token.casefold()
        cuts = [cut for cut in range(2, len(folded)) if {folded[:cut], folded[cut:]} <= _VOCABULARY]
        around_word = re.fullmatch(r"(.+)(current|time)(.+)", folded)
        if folded in _VOCABULARY or FOREIGN.fullmatch(folded):
            words.append(folded)
        elif cuts:  # "testtime"
            words += [folded[: cuts[0]], folded[cuts[0] :]]
        elif around_word and around_word[3] in _VOCABULARY:  # "stackcurrentma"
            words += around_word.groups()
        else:
            words += _WORD_START.sub(r" \1", token).casefold().split()
    return words


def without_brackets(name: str) -> str:
    """Return a name without what it has in brackets."""
    return _BRACKETED.sub(" ", name)


@lru_cache(maxsize=1024)  # Each name is rated for every delimiter and at several steps.
def rate(name: str, quantity: Quantity) -> Rating:
    """Rate how plainly a name means the quantity."""
    if fold(name) in ("a", "s", "h", "d", "min", "day") or name == "Ns":  # Too short to tell.
        return Rating.NONE
    if fold(name) in ("date", "datum") or name == "T":  # Perhaps a day alone, or a temperature.
        return Rating.LOOSE if quantity is TIME else Rating.NONE
    name = _normalised(name)
    words = words_of(without_brackets(name))
    unit = stated_unit(name, quantity)
    has_word = not quantity.words.isdisjoint(words)
    has_symbol = not quantity.symbols.isdisjoint(words)
    if quantity.vocabulary.issuperset(words):
        if has_word and unit != UNKNOWN_UNIT:
            return Rating.PLAIN
        has_only_units_in_brackets = quantity.spellings.keys() >= set(_bracketed_words(name))
        if has_word or (has_only_units_in_brackets and (has_symbol or unit in quantity.sizes)):
            return Rating.SYMBOL
    if unit == UNKNOWN_UNIT or _NOT_LOGGED.intersection(words):
        return Rating.NONE
    # The last word says what a name is: "Battery current" is a current, and "Current mode" is not.
    nouns = [word for word in words if word not in quantity.spellings]
    last = next(filterfalse(_REMARK.fullmatch, reversed(nouns)), None)
    is_named = last in quantity.words | quantity.hints
    # "ibat_mA" ends in a unit, but the letter in "phase_A" need not be one.
    ending = "".join(words[-1:])
    ends_in_unit = quantity is CURRENT and len(ending) > 1 and ending in quantity.spellings
    has_unit = _unit_apart(name, quantity) or (unit and (has_word or has_symbol or ends_in_unit))
    return Rating.LOOSE if is_named or has_unit else Rating.NONE


def is_other_quantity(name: str) -> bool:
    """Tell whether a name holds a known quantity or unit that is neither time nor current."""
    return any(word in OTHER or FOREIGN.fullmatch(word) for word in words_of(name))


def is_unit(cell: str) -> bool:
    """Tell whether a cell holds only a unit, as in a row of units below the names."""
    words = words_of(cell)
    if len(words) != 1:
        return False
    (word,) = words
    # The longer foreign words are quantities, such as "power" and "speed".
    is_foreign_unit = len(word) < len("power") and FOREIGN.fullmatch(word) is not None
    return word in TIME.spellings or word in CURRENT.spellings or is_foreign_unit


def stated_unit(name: str, quantity: Quantity) -> str | None:
    """Return the unit in a name: None if there is none, UNKNOWN_UNIT if not the quantity's."""
    name = _normalised(name)
    words = words_of(name)
    known = set(quantity.spellings) | quantity.qualifiers
    suffixes = _bracketed_words(name) + words_of(name.partition("/")[2])
    has_strange_suffix = any(word not in known and not _REMARK.fullmatch(word) for word in suffixes)
    if has_strange_suffix or _ODD_UNIT.search(name):
        return UNKNOWN_UNIT
    if unit := _unit_apart(name, quantity):
        return unit
    units = {quantity.spellings[word] for word in words if word in quantity.spellings}
    # "m" may be minutes or milliseconds, and "Amp-hr" is a charge.
    doubtful = {"m"} if quantity is TIME else {"h", "hr", "hrs", "hour", "hours"}
    is_foreign = any(word in doubtful or FOREIGN.fullmatch(word) for word in words)
    is_dimensionless = not units and "-" in _BRACKETED.findall(name)
    if len(units) > 1 or is_foreign or is_dimensionless:
        return UNKNOWN_UNIT
    return units.pop() if units else None


def clock_unit(name: str) -> str | None:
    """Return "h" for a name such as "Time (hh:mm)", "min" for "Time (mm:ss)", "hhmm" or "hhmmss"."""
    match = _CLOCK_FORMAT.search(_shortened(name).lower())
    if match is None:
        return None
    if ":" not in match[1]:
        return match[1]
    return "h" if match[1].startswith("h") else "min"


def _normalised(name: str) -> str:
    """Drop what only looks like a unit: a clock's format, and the brackets in "<I>" and "WE(1)."."""
    return re.sub(r"^<(\w+)>(?=.)|\(\d\)(?=\.)", r"\1", _CLOCK_FORMAT.sub("", _shortened(name)))


def _shortened(name: str) -> str:
    """Drop the middle of a very long name. Its ends say what it is, and in which unit."""
    if len(name) <= _LONGEST_TEXT:
        return name
    return f"{name[: _LONGEST_TEXT // 2]} {name[-_LONGEST_TEXT // 2 :]}"


def _bracketed_words(name: str) -> list[str]:
    return words_of(" ".join(_BRACKETED.findall(name)))


def _unit_apart(name: str, quantity: Quantity) -> str | None:
    """Return the one unit that is set apart by brackets, a slash, a comma or "in"."""
    parts = _BRACKETED.findall(name) + re.split(r"[/,]| in ", without_brackets(name))[1:]
    units = {quantity.spellings.get(fold(part).rstrip(".")) for part in parts} - {None}
    before_slash = words_of(name.partition("/")[0])
    # "t/min" is a name with its unit, but "l/min" is a rate.
    is_rate = quantity is TIME and TIME.vocabulary.isdisjoint(before_slash)
    is_ratio = "/" in name and (is_rate or quantity.spellings.keys() & before_slash)
    return units.pop() if len(units) == 1 and not is_ratio else None


def in_pieces(notes: list[Line]) -> list[Line]:
    """Return notes without their padding, and with long ones broken between words, for the functions below."""
    pieces = []
    for note in notes:
        text = re.sub(r"(\W)\1{8,}", r"\1\1", re.sub(r"(\s)\s{8,}", r"\1", note.text))
        texts = re.findall(rf".{{1,{_LONGEST_TEXT}}}(?:\s|$)|.{{{_LONGEST_TEXT}}}", text)
        pieces += [Line(note.number, piece) for piece in dict.fromkeys(texts)]
    return pieces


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
