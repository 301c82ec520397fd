"""The time zone of a session."""

import os
import sys
import time

from .frames import Zone

_adopted: Zone | None = None


def adopt(zone: Zone) -> None:
    """`zone` is the host's description of `session.timezone`."""
    global _adopted
    # A zone that a snippet has set stays until the config names another.
    if zone == _adopted:
        return
    _adopted = zone
    name = zone["name"]
    if sys.platform == "emscripten" or os.path.exists(f"/usr/share/zoneinfo/{name}"):
        os.environ["TZ"] = name
    elif zone["rule"]:
        os.environ["TZ"] = zone["rule"]
    if hasattr(time, "tzset"):
        time.tzset()
