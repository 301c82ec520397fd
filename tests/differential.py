"""The same code on Pyodide and on native CPython with the same versions of the same packages."""

import json
import math
import re
import subprocess

from support import FIXTURES, TOOLS, WHEELS

ZONE = "America/New_York"
BINARIES = ["git", "cat", "echo", "wc", "sort", "sleep", "false", "no-such-program"]
FLOAT = re.compile(r"(-?\d+\.\d*(?:e[-+]?\d+)?|-?\d+e[-+]?\d+)")


def furnish(folder):
    """Gives a folder the files that snippets of the corpus read."""
    (folder / "folder").mkdir(parents=True)
    files = {
        "data.txt": ("".join(f"line {n}\n" for n in range(10000)), 0o644),
        "script.sh": ("#!/bin/sh\n", 0o755),
        "private.txt": ("", 0o600),
        "folder/inner.txt": ("inner", 0o444),
    }
    for name, (text, mode) in files.items():
        (folder / name).write_text(text)
        (folder / name).chmod(mode)
    (folder / "folder").chmod(0o750)
    subprocess.run(["touch", "-t", "202601020304", "data.txt"], cwd=folder, check=True)
    for command in (["git", "init", "--quiet"], ["git", "add", "data.txt"]):
        subprocess.run(command, cwd=folder, check=True)
    return folder


class Native:
    def __init__(self, project, name="native"):
        self.process = project.spawn(
            TOOLS / "native/bin/python",
            FIXTURES / "native_runner.py",
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            cwd=furnish(project.root / name),
            env={"TZ": ZONE, "MPLBACKEND": "agg", "PYTHONUTF8": "1", "OMP_NUM_THREADS": "1"},
        )

    def run(self, code):
        print(json.dumps(code), file=self.process.stdin, flush=True)
        return json.loads(self.process.stdout.readline())


class Sandboxed:
    def __init__(self, project):
        self.wire = project.configure(
            packages={"find_links": [WHEELS], "offline": True, "allow": ["black"]},
            workspace={"path": furnish(project.folder / "work"), "access": "write"},
            session={"timezone": ZONE},
            cli={"mode": "allowlist", "allow": BINARIES},
            limits={"timeout_seconds": 400, "max_output_chars": 10**7, "memory_mb": 2048},
            history={"enabled": False},
        ).wire()

    def run(self, code):
        self.wire.value("await reset_session()")
        outcome = self.wire.execute(code)
        error = outcome.get("error", {})
        return {"stdout": outcome.get("stdout", ""), "raised": error.get("type"), "why": error}


def agree(ours, theirs, tolerance=1e-9):
    """Whether two outputs are the same but for the last digits of floats, which depend on the processor."""
    if ours == theirs:
        return True
    ours, theirs = (FLOAT.split(text) for text in (ours, theirs))
    words = [[re.sub(r"\s+", "", word) for word in parts[::2]] for parts in (ours, theirs)]
    return words[0] == words[1] and all(
        math.isclose(float(a), float(b), rel_tol=tolerance, abs_tol=1e-12)
        for a, b in zip(ours[1::2], theirs[1::2], strict=True)
    )
