"""Typical work, run after the snapshot is taken, so that V8 optimises what workers will need and can save it."""

import collections
import json
import marshal
import pathlib
import re
import sys
import tempfile
from typing import Any

compile_snippet = sys.modules["_toolplane.core.snippet"].compile_snippet
values = sys.modules["_toolplane.core.values"]

SNIPPET = """
class Tally:
    def __init__(self, rows):
        self.rows = sorted(rows, key=lambda row: -row["amount"])

async def fetch(n):
    return {"value": [n * 2.5, f"{n:>4}".strip().upper()]}

total = 0
for n in range(60):
    total += (await fetch(n))["value"][0] + n % 7
return total, [row["id"] for row in Tally(rows).rows if row["amount"] > 9 and "x" in row["note"]]
"""


def exercise() -> None:
    rows: Any = [{"id": n, "note": f'"x" {n}\n', "amount": n % 20 * 1.5, "open": n > 9} for n in range(100)]
    for number in range(150):
        snippet = compile_snippet(SNIPPET, number)
        try:
            eval(
                marshal.loads(marshal.dumps(snippet.code)),
                {"rows": rows, "__awaitable__": lambda x: x, "__wide_call__": lambda x: x},
            ).send(None)
        except StopIteration:
            rows = marshal.loads(marshal.dumps(values.decode("json", values.encode(rows))))
        collections.Counter(re.findall(r"\w+", json.dumps(rows[:20])))


def count() -> float:
    """V8 decides what to inline in the interpreter by what it has seen called."""
    total, share = 0, 0.0
    for n in range(300_000):
        total += n % 7 * 3 - (n >> 2)
        share += n / 3 if n & 1 else abs(-n)
    return total + share


def read_files() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = pathlib.Path(name)
        for number in range(100):
            (folder / f"{number}.txt").write_text("text\n" * 400)
        for _ in range(30):
            for path in folder.rglob("*.txt"):
                path.read_text()


count()
read_files()
exercise()
