"""Everyday snippets give on Pyodide what they give on CPython. The snippets are in corpus/."""

import re

import pytest
from differential import Native, Sandboxed, agree

from support import ROOT, WHEELS, posix_only

pytestmark = posix_only

CORPUS = ROOT / "tests/corpus"
MODULES = (
    "array ast asyncio base64 bisect calendar collections concurrent.futures copy csv dataclasses datetime decimal "
    "difflib enum fractions functools glob hashlib heapq hmac importlib io itertools json math mmap os pathlib pickle "
    "queue random re shutil sqlite3 stat statistics struct subprocess sys tempfile textwrap threading time unicodedata "
    "uuid warnings zlib zoneinfo"
)
PRELUDE = f"""import {", ".join(MODULES.split())}
from concurrent.futures import ThreadPoolExecutor
import numpy as np, pandas as pd
rng = np.random.default_rng(2026)
"""
#: The snippets that are there to raise an error, by their last line. Any other must run to its end.
RAISING = {
    "np.array([300], dtype=np.uint8)": "OverflowError",
    "np.arange(3) + np.arange(4)": "ValueError",
    "pd.Series([1.5, None]).astype(int)": "IntCastingNaNError",
    'hashlib.pbkdf2_hmac("sha256", "text", b"salt", 1)': "TypeError",
    'hashlib.pbkdf2_hmac("sha256", b"a", b"salt", 0)': "ValueError",
    'hashlib.scrypt(b"a", salt=b"b", n=1000, r=8, p=1)': "ValueError",
    'hashlib.scrypt(b"a", salt=b"b", n=2**15, r=8, p=1)': "ValueError",
    'mmap.mmap(os.open("empty", os.O_RDONLY), 0, access=mmap.ACCESS_READ)': "ValueError",
    'open("no such file")': "FileNotFoundError",
    'ThreadPoolExecutor().submit(int, "x").result()': "ValueError",
    "pool.submit(print)": "RuntimeError",
    "worker.start()": "RuntimeError",
    "queue.Queue().get(timeout=0.05)": "Empty",
    'subprocess.run(["echo"], chek=True)': "TypeError",
    'subprocess.run(["false"], check=True)': "CalledProcessError",
    'subprocess.run(["sleep", "100"], timeout=0.2)': "TimeoutExpired",
    'subprocess.run(["no-such-program"])': "FileNotFoundError",
}


def snippets():
    for path in sorted(CORPUS.glob("*.snippets")):
        paragraphs = path.read_text().strip().split("\n\n")
        with_code = (text for text in paragraphs if not text.splitlines()[-1].startswith("#"))
        yield from (pytest.param(text, id=f"{path.stem}-{number}") for number, text in enumerate(with_code, 1))


@pytest.fixture(scope="module")
def sides(shared):
    return Sandboxed(shared), Native(shared)


@pytest.mark.parametrize("snippet", list(snippets()))
def test_both_sides_agree(sides, snippet):
    *body, last = snippet.splitlines()
    code = "\n".join([PRELUDE, *body, f"print(repr(({last})))"])
    ours, theirs = (side.run(code) for side in sides)
    assert theirs["raised"] == RAISING.get(last), theirs
    assert ours["raised"] == theirs["raised"], ours
    assert agree(ours["stdout"], theirs["stdout"]), f"\nours:   {ours['stdout']}\ntheirs: {theirs['stdout']}"


def test_every_wheel_has_a_snippet():
    comments = re.findall(r"^# ([a-z_0-9 ]+)$", (CORPUS / "packages.snippets").read_text(), re.MULTILINE)
    wheels = {path.name.split("-")[0] for path in WHEELS.glob("*.whl")}
    # micropip exists only for Pyodide, so it has a test of its own.
    assert wheels - set(" ".join(comments).split()) == {"micropip"}


def test_micropip_reads_a_wheels_name(sides):
    code = "from micropip.wheelinfo import WheelInfo\nwheel = WheelInfo.from_url('file:///a_b-1.2-py3-none-any.whl')\nprint(wheel.name, wheel.version)"
    assert sides[0].run(code)["stdout"] == "a-b 1.2\n"


@pytest.mark.parametrize(
    ("ours", "theirs", "expected"),
    [
        ("1.0000000000001", "1.0", True),
        ("1.001", "1.0", False),
        ("4999950001", "4999950000", False),
        ("1", "1.0", False),
    ],
)
def test_only_the_last_digits_of_floats_may_differ(ours, theirs, expected):
    assert agree(ours, theirs) == expected
