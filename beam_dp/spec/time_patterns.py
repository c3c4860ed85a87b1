"""The written forms of a time, as regular expressions that Arrow applies to whole columns.

Groups: Y or y year, m month, b month name, d day, j day of the year, V and u ISO week and
weekday, H, M, S, f decimals, p AM or PM, z offset.
"""

import re

from beam_dp.errors import BeamDpError

_OFFSET = r"(?P<z>Z|UTC|GMT|(?:UTC|GMT)?[+-]\d{1,2}(?::?\d\d)?)"
_MERIDIEM = r"(?P<p>[AP])\.?M\.?"
_DECIMALS = r"(?:[.,](?P<f>\d{0,9}))?"
_TIME = rf"(?P<H>\d\d?)(?::(?P<M>\d\d?)(?::(?P<S>\d\d?){_DECIMALS})?)?\s*(?:{_MERIDIEM})?"
_CLOCK = rf"(?:(?:T|,?\s+(?:at\s+)?|[_:]){_TIME}\s*{_OFFSET}?(?:\s+UTC|\[[\w/+-]+\])?)?"
_WEEKDAY = r"(?:(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun)[a-z]*\.?,?\s+)?"
_MONTH = r"(?P<b>[a-zä]{3,9})\.?"  # Arrow would take 12 ms to compile \pL, at each call
_DAY = r"(?P<d>\d\d?)(?:st|nd|rd|th|\.)?"
_YEAR = r"(?P<Y>\d{4})"

# Forms in which the order of day and month is beyond doubt.
UNAMBIGUOUS = [
    rf"(?i)^{pattern}$"
    for pattern in (
        rf"{_YEAR}[-/.](?P<m>\d\d?)[-/.](?P<d>\d\d?){_CLOCK}",
        rf"{_YEAR}-?(?P<m>\d\d)-?(?P<d>\d\d)"
        rf"(?:[T ](?P<H>\d\d):?(?:(?P<M>\d\d):?(?:(?P<S>\d\d){_DECIMALS})?)?\s*{_OFFSET}?)?",
        rf"{_WEEKDAY}{_DAY}[-/ ]*{_MONTH}[-/, ]*{_YEAR}{_CLOCK}",
        rf"{_WEEKDAY}{_MONTH}[-/ ]+{_DAY}[-/, ]+{_YEAR}{_CLOCK}",
        rf"{_YEAR}[-/ ]{_MONTH}[-/ ]{_DAY}{_CLOCK}",
        rf"{_WEEKDAY}{_MONTH}\s+{_DAY}\s+{_TIME}\s*{_OFFSET}?\s+{_YEAR}",
        rf"{_YEAR}-W(?P<V>\d\d)-(?P<u>[1-7]){_CLOCK}",
        rf"{_YEAR}-(?P<j>\d{{3}}){_CLOCK}",
    )
]
COMPACT = UNAMBIGUOUS[1]  # digits alone

_DIRECTIVES = {
    "Y": _YEAR,
    "y": r"(?P<y>\d\d)",
    "b": _MONTH,
    "B": _MONTH,
    "e": r"\s?(?P<d>\d\d?)",
    "j": r"(?P<j>\d{1,3})",
    "I": r"(?P<H>\d\d?)",
    "f": r"(?P<f>\d{0,9})",
    "p": _MERIDIEM,
    "z": _OFFSET,
    "Z": _OFFSET,
    "a": r"\pL+\.?",
    "A": r"\pL+",
    "%": "%",
} | {letter: rf"(?P<{letter}>\d\d?)" for letter in "mdHMS"}


def compile_strptime(pattern: str) -> str:
    """The regular expression of a strptime pattern. Decimals after the seconds are optional."""
    expanded = pattern.replace("%F", "%Y-%m-%d").replace("%T", "%H:%M:%S")
    expanded = re.sub(r"%S[.,]%f", "%S", expanded)

    def translate(match: re.Match[str]) -> str:
        token = match[0]
        if token.isspace():
            return r"\s*"
        if not token.startswith("%"):
            return token if token.isalnum() or not token.isascii() else rf"\x{ord(token):02x}"
        if token[-1] not in _DIRECTIVES or len(token) == 1:
            known = " ".join(f"%{letter}" for letter in _DIRECTIVES)
            raise BeamDpError(f"the directive {token} is not supported. Use: {known}.")
        decimals = _DECIMALS if token[-1] == "S" and "%f" not in expanded else ""
        return _DIRECTIVES[token[-1]] + decimals

    regex = re.sub(r"%-?.?|\s+|.", translate, expanded)
    groups = re.findall(r"\(\?P<(\w)>", regex)
    has = set(groups)
    if len(has) < len(groups):
        raise BeamDpError("a field occurs twice. Note that %m is the month and %M the minute.")
    if not (has & {"Y", "y"} and ("j" in has or ("d" in has and has & {"m", "b"}))):
        raise BeamDpError(
            "the pattern needs a year, a month and a day, as in '%d/%m/%Y %H:%M'. For Unix time "
            "use unix_s, unix_ms, unix_us or unix_ns, and for serial dates excel."
        )
    if "%I" in expanded and "p" not in has:
        raise BeamDpError("%I is a 12-hour clock. Add %p for AM and PM, or use %H.")
    return rf"(?i)^{regex}$"
