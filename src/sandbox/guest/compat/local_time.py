"""The functions of `time` that Pyodide's C library lacks or gets wrong."""

import functools
import os
import re
import time
from typing import Any

YEAR_SECONDS = 365.25 * 86400

#: Pyodide's C library gives nothing at all for a pattern with any other directive, or with `%Z` for a tuple, and gets `%s` wrong.
_KNOWN = "aAbBcCdDeFgGhHIjmMnprRStTuUVwWxXyYz%"
_STAND_INS = {"k": "H", "l": "I", "P": "p"}
_UNUSUAL = re.compile(f"%(?![{_KNOWN}])|%$")
_DIRECTIVE = re.compile(r"%([-_0^#]*)([0-9]{0,3})[EO]?(.?)", re.DOTALL)

_strftime = time.strftime


def tzset() -> None:
    """Makes local time follow the environment variable TZ."""
    with open("/dev/timezone", "w") as device:
        device.write(os.environ.get("TZ", "").removeprefix(":") or "UTC")
    # CPython takes these from this year's January and July too.
    new_year = time.time() // YEAR_SECONDS * YEAR_SECONDS
    seasons = [time.localtime(new_year), time.localtime(new_year + YEAR_SECONDS / 2)]
    winter, summer = sorted(seasons, key=lambda moment: moment.tm_gmtoff)
    vars(time).update(
        timezone=-winter.tm_gmtoff,
        altzone=-summer.tm_gmtoff,
        daylight=int(winter.tm_gmtoff != summer.tm_gmtoff),
        tzname=(winter.tm_zone, summer.tm_zone),
    )


def _expand(directive: re.Match[str], moment: Any) -> str:
    flags, width, letter = directive.groups()
    if letter == "s":
        text = str(int(time.mktime(moment)))
    elif letter == "Z":
        is_summer = moment[8]
        text = getattr(moment, "tm_zone", None) or (time.tzname[is_summer > 0] if is_summer >= 0 else "")
    elif letter in _STAND_INS:
        text = _strftime(f"%{_STAND_INS[letter]}", moment).lower()
    elif letter and letter in _KNOWN:
        text = _strftime(f"%{letter}", moment)
    else:
        return directive[0]
    if "^" in flags or ("#" in flags and letter != "c"):
        text = text.lower() if letter == "P" or ("#" in flags and letter in "pZ") else text.upper()
    paddings = [flag for flag in flags if flag in "-_0"]
    if not text.strip().isdigit():
        return text.rjust(int(width or 0), "0" if paddings[-1:] == ["0"] else " ")
    padding = paddings[-1] if paddings else "_" if letter in "ekls" else "0"
    length = max(int(width or 0), 0 if padding == "-" else len(text))
    return str(int(text)).rjust(length, "0" if padding == "0" else " ")


@functools.wraps(_strftime)
def strftime(pattern: str, /, *moment: Any) -> str:
    """`datetime` calls this too."""
    if not isinstance(pattern, str) or not _UNUSUAL.search(pattern):
        return _strftime(pattern, *moment)
    [when] = moment or [time.localtime()]
    return _DIRECTIVE.sub(lambda directive: _expand(directive, when), pattern)


def install() -> None:
    vars(time).update(tzset=tzset, strftime=strftime)
