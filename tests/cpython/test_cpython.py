"""CPython's own tests pass in a writable workspace, but for those that known.toml explains.

`TOOLPLANE_CPYTHON_MODULES` picks modules, as in "time os", and `TOOLPLANE_CPYTHON_SECONDS` is the limit for one case.
target/cpython gets the outcome of every case, with its notes and the reason for a skip.

The tests of sockets, logging and most of asyncio are left out, since they start servers or make loops of their own.
So are the property tests of zoneinfo, which need Hypothesis and read every zone as they load.
"""

import collections
import fnmatch
import itertools
import json
import os
import shutil
import time
from pathlib import Path

import pytest
import tomllib

from support import ROOT, TOOLS, stop

HERE = Path(__file__).parent
OUTCOMES = ROOT / "target/cpython"
CASE_SECONDS = int(os.environ.get("TOOLPLANE_CPYTHON_SECONDS", 20))
LOAD_SECONDS = 120
MODULES = """
    time strftime strptime datetime calendar zoneinfo.test_zoneinfo locale _locale
    os posix stat posixpath genericpath shutil pathlib glob tempfile filecmp fileinput unicode_file unicode_file_functions
    io fileio file bufio univnewlines mmap fcntl select errno pwd getpass resource platform
    gzip bz2 lzma zlib zstd tarfile zipfile sqlite3 dbm dbm_dumb dbm_sqlite3 shelve csv mailbox
    hashlib hmac random uuid secrets json builtin ast
    math cmath float complex strtod struct
    thread threading threading_local queue sched context
    concurrent_futures.test_thread_pool concurrent_futures.test_future concurrent_futures.test_wait
    concurrent_futures.test_as_completed concurrent_futures.test_shutdown concurrent_futures.test_init
    subprocess popen signal warnings
    asyncio.test_locks asyncio.test_queues asyncio.test_taskgroups asyncio.test_timeouts asyncio.test_waitfor
    asyncio.test_threads asyncio.test_runners asyncio.test_futures2 asyncio.test_staggered
    import importlib zipimport pkgutil runpy linecache
""".split()
GROUPS = tomllib.loads((HERE / "known.toml").read_text())["group"]
#: Each start of a worker gets an empty folder.
FOLDERS = itertools.count()
KINDS = {"silent", "loud", "machinery", "left out"}


class Runner:
    """Runs the cases of one module, and starts afresh after one that hangs or ends the worker."""

    def __init__(self, project, module):
        self.project = project
        self.module = module
        self.start()

    def start(self):
        self.wire = self.project.wire()
        code = (
            f"sys.path.insert(0, '/workspace/lib')\nimport inside\ninside.load('test_{self.module}', '{next(FOLDERS)}')"
        )
        self.names = self.wire.value(code, timeout_seconds=LOAD_SECONDS)

    def run(self, number):
        began = time.monotonic()
        outcome = self.wire.execute(f"inside.run({number})")
        seconds = round(time.monotonic() - began, 2)
        if outcome["status"] == "success":
            status, why = outcome["value"]
        else:
            status, why = "failed", json.dumps(outcome["error"])
            stop(self.wire.process)
            self.start()
        return {"status": status, "why": why, "notes": outcome.get("notes", []), "seconds": seconds}


@pytest.fixture(scope="module")
def project(shared):
    library = shared.folder / "work/lib"
    shutil.copytree(TOOLS / "cpython/test", library / "test")
    shutil.copy(HERE / "inside.py", library)
    return shared.configure(
        workspace={"path": library.parent, "access": "write"},
        cli={"mode": "allowlist", "allow": ["python3"]},
        packages={"offline": True},
        limits={"timeout_seconds": CASE_SECONDS, "max_output_chars": 10**7},
        history={"enabled": False},
    )


def patterns(module, kinds):
    groups = [group for group in GROUPS if group["kind"] in kinds]
    return [pattern for group in groups for pattern in group["cases"].get(module, "").split()]


def matches(name, patterns):
    return any(fnmatch.fnmatchcase(name, pattern) for pattern in patterns)


def surprises(module, outcomes):
    """Where the outcomes and the list disagree, in either direction."""
    known = patterns(module, KINDS - {"left out"})
    for name, outcome in outcomes:
        if outcome["status"] == "failed" and not matches(name, known):
            yield f"{name} fails and is not listed:\n{outcome['why']}"
        if outcome["status"] == "passed" and matches(name, known):
            yield f"{name} is listed and passes"
    for status, listed in [("failed", known), ("left out", patterns(module, {"left out"}))]:
        names = [name for name, outcome in outcomes if outcome["status"] == status]
        for pattern in listed:
            if not fnmatch.filter(names, pattern):
                yield f"{pattern} is listed, and no such case is {status}"


def test_each_group_has_a_kind_a_reason_and_modules_that_run():
    for group in GROUPS:
        assert group["kind"] in KINDS
        assert group["reason"]
        assert group["cases"].keys() <= set(MODULES)


@pytest.mark.timeout(1800)
@pytest.mark.parametrize("module", os.environ.get("TOOLPLANE_CPYTHON_MODULES", "").split() or MODULES)
def test_only_the_listed_cases_fail(project, module):
    runner = Runner(project, module)
    assert runner.names
    left_out = patterns(module, {"left out"})
    outcomes = []
    for number, name in enumerate(runner.names):
        outcome = {"status": "left out"} if matches(name, left_out) else runner.run(number)
        outcomes.append((name, outcome))
    stop(runner.wire.process)
    OUTCOMES.mkdir(exist_ok=True)
    (OUTCOMES / f"{module}.json").write_text(json.dumps(outcomes, indent=1))
    counts = collections.Counter(outcome["status"] for _, outcome in outcomes)
    print(f"\n{module}:", ", ".join(f"{count} {status}" for status, count in sorted(counts.items())), end=" ")
    if found := list(surprises(module, outcomes)):
        pytest.fail("\n".join(found), pytrace=False)
