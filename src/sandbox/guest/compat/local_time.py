"""The functions of `time` that Pyodide's C library lacks or gets wrong."""

import functools
import os
import re
import time
from typing import Any

YEAR_SECONDS = 365.25 * 86400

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


@functools.wraps(_strftime)
def strftime(pattern: str, /, *moment: Any) -> str:
    """Pyodide's C library computes `%s`, the seconds since 1970, as if local time were UTC. `datetime` calls this too."""
    if isinstance(pattern, str) and "%s" in pattern:
        seconds = str(int(time.mktime(moment[0]) if moment else time.time()))
        # Going through all directives keeps "%%s" as it is.
        pattern = re.sub("%.", lambda directive: seconds if directive[0] == "%s" else directive[0], pattern)
    return _strftime(pattern, *moment)


def install() -> None:
    vars(time).update(tzset=tzset, strftime=strftime)
