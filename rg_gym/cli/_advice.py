"""The library's messages advise Python arguments. On the command line, the same advice must name flags."""

from __future__ import annotations

import re
import shlex
from collections.abc import Collection

_QUOTED = r"""'[^'\n]*'|"[^"\n]*\""""
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
_VALUE = rf"{_QUOTED}|\([^()]*\)|\[[^\[\]]*\]|{_NUMBER}"
# Quoted text on its own comes from the user's file, and stays as it is.
_KEYWORD = re.compile(rf"(?<!\w)(?:{_QUOTED})|\b(?P<name>[a-z_]+)=(?P<value>{_VALUE})?")

# Advice that is more than one keyword, and what to say in its place.
_PHRASES = {
    r"profiles\.from_csv\(path, ([^()]*)\)": r"\1",
    r"map_to=plant\.steady_range": "map_to=(low, high)",
    r"Give load_policy the file": "Give the file",
    r"What VecFrameStack gives is FlattenObservation\(FrameStackObservation\(env, (\d+).*": r"Pass frame_stack=\1.",
    r"Pass a built-in name \(.*": "Give --profile one of paper, steps, fc-dlc and random, or the path of a file.",
}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def in_flags(message: str, options: Collection[str]) -> str:
    """The message with `name=value` as `--name value`, for each of a command's options."""

    def reworded(match: re.Match[str]) -> str:
        if match["name"] not in options:
            return match[0]
        return " ".join([flag(match["name"]), *_shell_words(match["value"] or "")])

    for phrase, replacement in _PHRASES.items():
        message = re.sub(phrase, replacement, message)
    return _KEYWORD.sub(reworded, message)


def _shell_words(value: str) -> list[str]:
    words = []
    for item in re.findall(rf"{_QUOTED}|[^\s,()\[\]]+", value):
        if item.startswith(("'", '"')):
            text = item[1:-1]
            # A lone mark keeps its quotes, or it would read as the end of the sentence.
            words.append(shlex.quote(text) if any(map(str.isalnum, text)) else item)
        elif item.isalpha():  # a placeholder
            words.append(item.upper())
        else:
            words.append(item)
    return words
