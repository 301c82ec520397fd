"""The time zone of a session."""

import os
import sys
import time
from typing import Any

YEAR_SECONDS = 365.25 * 86400


def tzset() -> None:
    """Makes local time follow the environment variable TZ. Under Pyodide it stands in for `time.tzset`."""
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


def adopt(zone: dict[str, Any]) -> None:
    """`zone` is the host's description of `session.timezone`."""
    name = zone["name"]
    if sys.platform == "emscripten" or os.path.exists(f"/usr/share/zoneinfo/{name}"):
        os.environ["TZ"] = name
    elif zone["rule"]:
        os.environ["TZ"] = zone["rule"]
    if hasattr(time, "tzset"):
        time.tzset()
