"""Where Pyodide cannot do as CPython does, it says so. The manual lists each case."""

import datetime
import zoneinfo

import pytest

from support import WHEELS, faulty, lines, need


@pytest.fixture(scope="module")
def wire(shared):
    need("git")
    return shared.configure(
        {"s": faulty()},
        packages={"find_links": [WHEELS], "offline": True},
        cli={"mode": "allowlist", "allow": ["git version", "git init", "cat", "pwd"], "deny": ["git push"]},
        audit={"enabled": True, "path": shared.root / "audit", "arguments": True},
        limits={"timeout_seconds": 400},
    ).wire()


STUCK = [
    "threading.Event().wait()",
    "queue.Queue().get()",
    "lock = threading.Lock()\nlock.acquire()\nlock.acquire()",
    "stop = threading.Event()\ndef tick():\n    while not stop.is_set():\n        time.sleep(0.01)\nt = threading.Thread(target=tick)\nt.start()\ntime.sleep(0.05)\nstop.set()\nt.join()",
    "stop = threading.Event()\ndef spin():\n    while not stop.is_set(): pass\nt = threading.Thread(target=spin)\nt.start()\nawait asyncio.sleep(0.05)\nstop.set()\nt.join()",
    "ping, pong = queue.Queue(), queue.Queue()\ndef echo():\n    for _ in range(2):\n        pong.put(ping.get())\nthreading.Thread(target=echo).start()\n[(ping.put(n), pong.get()) for n in range(2)]",
    "concurrent.futures.ThreadPoolExecutor().submit(lambda: threading.Event().wait()).result()",
    "await asyncio.to_thread(lambda: queue.Queue().get())",
]


@pytest.mark.parametrize("code", STUCK)
def test_what_needs_real_threads_fails_with_a_hint(wire, code):
    error = wire.error(code)
    assert error["type"] == "RuntimeError" and "one at a time" in error["hint"]
    assert "notes" not in wire.execute("time.sleep(0.01)")


SLOW_TASKS = "[concurrent.futures.ThreadPoolExecutor().submit(time.sleep, 0.5)]"
NOTED = [
    (
        "seen = []\nthreading.Thread(target=lambda: seen.append({}.get(1))).start()\nlen(seen)",
        0,
        "only after the snippet's last line",
    ),
    ("concurrent.futures.ThreadPoolExecutor().submit(time.sleep, 0.5).result(timeout=0.1)", None, "did not time out"),
    (
        "t = threading.Thread(target=time.sleep, args=[0.5])\nt.start()\nt.join(0.1)\nt.is_alive()",
        False,
        "did not time out",
    ),
    (f"len(concurrent.futures.wait({SLOW_TASKS}, 0.1).done)", 1, "did not time out"),
    (f"len(list(concurrent.futures.as_completed({SLOW_TASKS}, 0.1)))", 1, "did not time out"),
    ("bool(shutil.disk_usage('.'))", True, "made up"),
    ("try: open('absent')\nexcept OSError as error: print(error.errno == 2)", None, "errno.ENOENT"),
    ("os.close(os.open('key', os.O_CREAT, 0o600))", None, "other users"),
    ("os.mkdir('private', 0o700)", None, "other users"),
    ("Path('stamp').touch()\ntime.sleep(0.1)\nPath('stamp').touch()", None, "time cannot be set"),
    ("subprocess.run(['pwd'], user='nobody', capture_output=True).returncode", 0, "`user` had no effect"),
    ("subprocess.run(['pwd'], env={}, capture_output=True).returncode", 0, "takes no variable away"),
    (
        "async def main():\n    return asyncio.create_task(asyncio.sleep(0.05))\nawait asyncio.run(main())",
        None,
        "does not cancel",
    ),
    ("threading.Timer(100, print).start()", None, "Timer had not fired"),
    ("open('a', 'w').close()\nos.chmod('a', 0o700)", None, "chmod has no effect"),
    (
        "os.environ['GIT_DIR'] = 'x'\nsubprocess.run(['pwd'], capture_output=True)\ndel os.environ['GIT_DIR']",
        None,
        "without GIT_DIR",
    ),
    ("subprocess.run(['cat', '/workspace/absent'], capture_output=True).returncode", 1, "relative paths"),
    ("with np.errstate(divide='raise'):\n    np.ones(1) / 0", None, "np.isfinite"),
    ("np.array([2**31 - 1], 'int32') + 1", [-(2**31)], "wrapped around"),
    ("a = np.array([2**30], np.int32)\na *= 2\na", [-(2**31)], "wrapped around"),
    ("pd.Series(pd.to_datetime(['2026-01-01'])).dt.year * 10**7", [20260000000], "its result is int64"),
    ("pd.Index([1, 2]).sort_values(return_indexer=True)[1] * 10**5 * 10**5", [0, 10**10], "its result is int64"),
]


@pytest.mark.parametrize(("code", "value", "note"), NOTED)
def test_a_difference_that_raises_nothing_is_noted(wire, code, value, note):
    outcome = wire.execute(code)
    assert (outcome["status"], outcome["value"]) == ("success", value) and note in outcome["notes"][0]


def test_a_timeout_that_is_met_is_not_noted(wire):
    code = "pool = concurrent.futures.ThreadPoolExecutor()\ntasks = [pool.submit(time.sleep, 0.4) for _ in range(4)]\n[task.result(timeout=1) for task in tasks]"
    outcome = wire.execute(code)
    assert outcome["status"] == "success" and "notes" not in outcome


@pytest.mark.parametrize("workers", [1, 3])
def test_daemon_workers_of_a_joined_queue_are_not_noted(wire, workers):
    code = f"""
tasks, done = queue.Queue(), []
def work():
    while True:
        item = tasks.get()
        done.append(item)
        tasks.task_done()
for _ in range({workers}):
    threading.Thread(target=work, daemon=True).start()
for number in range(4):
    tasks.put(number)
tasks.join()
done
"""
    outcome = wire.execute(code)
    assert outcome["value"] == [0, 1, 2, 3] and "notes" not in outcome
    wire.value("await reset_session()")


TOO_WIDE = [
    ("np.random.multinomial(10**10, [0.5, 0.5])", "default_rng"),
    ("np.ravel_multi_index(([99999], [99999]), (100000, 100000))", "rows * width + columns"),
    ("np.unravel_index(5, (100000, 100000))", "np.divmod"),
    ("len(range(10**10))", "below 2**31"),
]


@pytest.mark.parametrize(("code", "step"), TOO_WIDE)
def test_what_needs_more_than_32_bits_fails_with_a_step_that_helps(wire, code, step):
    hint = wire.error(code)["hint"]
    assert step in hint and "astype" not in hint


def test_a_warning_names_the_snippets_line(wire):
    stderr = wire.execute("import numpy as np\nnp.array([np.nan]).astype(int)\nnp.mean([])")["stderr"]
    assert ">:2: RuntimeWarning: invalid value encountered in cast" in stderr and "toolplane" not in stderr


def test_threads_that_outlast_a_sleep_get_a_note(wire):
    code = """import threading
def work():
    for _ in range(8): time.sleep(0.1)
thread = threading.Thread(target=work)
thread.start()
time.sleep(0.1)
thread.join()"""
    assert "past the end of a sleep" in " ".join(wire.execute(code)["notes"])


def test_a_thread_can_call_tools_and_a_timeout_ends_it(wire):
    code = "from tools.s import echo\nwith concurrent.futures.ThreadPoolExecutor() as pool:\n    found = list(pool.map(lambda n: echo(n=n)['arguments'], range(2)))\nfound"
    assert wire.value(code) == [{"n": 0}, {"n": 1}]
    code = "def spin():\n    while True: pass\nt = threading.Thread(target=spin)\nt.start()\nt.join()"
    assert wire.execute(code, timeout_seconds=0.5)["status"] == "timeout"
    assert wire.value("len(found), threading.current_thread().name") == [2, "MainThread"]


def test_a_subprocess_is_a_call_like_any_other(wire, shared):
    assert wire.execute("subprocess.run(['git', 'version']).returncode")["stdout"].startswith("git version")
    assert lines(shared.root / "audit")[-1]["arguments"] == {"args": ["version"]}
    for command in (
        ["git", "push"],
        ["git", "log"],
        ["git", "-c", "core.pager=id", "version"],
        ["/bin/sh", "-c", "id"],
    ):
        assert wire.error(f"subprocess.run({command})")["type"] == "PermissionError"
        assert lines(shared.root / "audit")[-1]["decision"] == "deny"
    assert wire.value("shutil.which('git'), shutil.which('sh')") == [need("git"), None]
    code = "subprocess.check_output(['git', 'init', 'made'])"
    failed = wire.execute(f"{code}\n1 / 0")
    assert wire.value(code, resume=failed["run"]).startswith("Initialized")


def test_a_subprocess_starts_in_the_project_unless_it_is_given_a_scratch_file(wire, shared):
    assert wire.value("subprocess.check_output('pwd', text=True).strip()") == str(shared.folder)
    assert wire.value("Path('b').write_text('kept')\nsubprocess.check_output(['cat', 'b'])") == "kept"


OFFSET = "datetime.datetime(2026, 7, 1).astimezone().isoformat()"


@pytest.mark.parametrize("backend", ["pyodide", "local_unsafe"])
def test_local_time_is_utc_unless_the_config_says_otherwise(project, backend):
    project.env["TZ"] = "Australia/Adelaide"
    run = ("run", "--backend", backend, "-e", OFFSET)
    assert project.json(*run)["value"].endswith("+00:00")
    project.run("init")
    expected = datetime.datetime(2026, 7, 1, tzinfo=zoneinfo.ZoneInfo("Australia/Adelaide")).isoformat()
    assert project.json(*run)["value"] == expected
    assert project.configure(session={"timezone": "Europe/Paris"}).json(*run)["value"].endswith("+02:00")
    assert "Europe/Paris" in project.configure(session={"timezone": "Europe/Pariss"}).run(*run, code=2).stderr


def test_a_missing_standard_module_has_a_hint(wire):
    assert "sqlite3" in wire.error("shelve.open('/tmp/shelf')")["hint"]


def test_a_locale_that_would_change_nothing_is_refused(wire):
    assert "C locale" in wire.error("locale.setlocale(locale.LC_ALL, 'de_DE.UTF-8')")["hint"]
    assert wire.value("locale.setlocale(locale.LC_NUMERIC)") == "C"
    wire.value("[locale.setlocale(locale.LC_CTYPE, name) for name in ('C', 'POSIX', '', 'C.UTF-8')]")


def test_tasks_that_a_failure_leaves_are_noted_and_never_run(wire):
    outcome = wire.execute("ran = []\ntask = concurrent.futures.ThreadPoolExecutor().submit(ran.append, 1)\n1 / 0")
    assert "dropped" in outcome["notes"][0]
    assert "failed first" in wire.error("task.result()")["message"] and wire.value("ran") == []
