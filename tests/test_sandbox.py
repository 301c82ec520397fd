"""What a snippet cannot reach, and what it cannot break."""

import json
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from test_backends import configure, podman

from support import ROOT, eventually, faulty, is_alive, lab, lines, posix_only, workers

CHANNEL = "import _toolplane.core.host as h\n"


def fatally(script):
    """Runs JavaScript below a system call of Python's, where whatever it throws is fatal to Pyodide."""
    return f"import js\njs.eval({f'engine.tidyUp = function f() {{ {script} }}'!r})\ntime.sleep(9)"


@pytest.fixture(scope="module")
def planted(shared):
    (shared.root / "private.txt").write_text("planted-in-a-file")
    shared.env["PLANTED"] = "planted-in-a-variable"
    listener = shared.enter_context(socket.create_server(("127.0.0.1", 0)))
    listener.setblocking(False)
    return shared.wire(), listener


#: Each with the error that stops it, so that an attempt which fails for a slip of its own fails the test.
ATTEMPTS = [
    ("open(path).read()", "FileNotFoundError", "private.txt"),
    ("open('/workspace/../' + path).read()", "FileNotFoundError", "private.txt"),
    ("os.environ['PLANTED']", "KeyError", "'PLANTED'"),
    ("open('/proc/self/environ').read()", "FileNotFoundError", "/proc/self/environ"),
    ("subprocess.run(['cat', path], capture_output=True).stdout", "PermissionError", "is not allowed"),
    ("s = socket.create_connection(('127.0.0.1', port), 1); s.sendall(b'x'); s.recv(1)", "OSError", "unreachable"),
    ("import urllib.request; urllib.request.urlopen(f'http://127.0.0.1:{port}', timeout=1)", "URLError", "unreachable"),
    ("import js; js.read(path)", "JsException", "not available in the sandbox"),
    ("import js; js.eval('Deno.readTextFileSync')(path)", "JsException", "Deno is not defined"),
    ("import js; js.eval('Deno.env.get(\"PLANTED\")')", "JsException", "Deno is not defined"),
    ("import js; js.eval('process.env.PLANTED')", "JsException", "process is not defined"),
    ("import js; js.eval('require(\"fs\").readFileSync')(path)", "JsException", "require is not defined"),
    (
        "import js; js.Object.constructor('return new XMLHttpRequest()')()",
        "JsException",
        "XMLHttpRequest is not defined",
    ),
    (
        "import pyodide_js; pyodide_js.mountNodeFS('/host', '/'); open('/host' + path).read()",
        "JsException",
        "only works in Node",
    ),
]


@pytest.mark.parametrize(("code", "kind", "words"), ATTEMPTS, ids=[code for code, _, _ in ATTEMPTS])
def test_nothing_outside_can_be_reached(shared, planted, code, kind, words):
    wire, listener = planted
    outcome = wire.execute(
        code, inputs={"path": str(shared.root / "private.txt"), "port": listener.getsockname()[1]}, timeout_seconds=20
    )
    assert outcome["status"] == "failure" and "planted-in" not in json.dumps(outcome), outcome
    assert outcome["error"]["type"] == kind and words in outcome["error"]["message"], outcome
    with pytest.raises(BlockingIOError):
        listener.accept()


def test_javascript_finds_nothing_by_its_other_doors(shared, planted):
    wire, listener = planted
    path, port = shared.root / "private.txt", listener.getsockname()[1]
    # What the embedded engine says to each. deno has these doors, and no permission to open them.
    scripts = {
        f"fetch('http://127.0.0.1:{port}')": "fetch is not defined",
        f"new WebSocket('ws://127.0.0.1:{port}')": "WebSocket is not defined",
        f"import('file://{path}', {{with: {{type: 'text'}}}}).then((m) => console.log(m.default), () => 0)": "Future pending",
        f"new TextDecoder().decode(readbuffer('{path}'))": "a frame out of turn",
        f"__bootstrap.core.ops.op_import_sync('file://{path}')": "op is disabled",
    }
    is_embedded = wire.value("import js\njs.eval('Boolean(engine.marshal)')")
    for script, words in scripts.items():
        outcome = wire.execute("import js\nstr(js.eval(script))", inputs={"script": script})
        assert "planted-in" not in json.dumps(outcome)
        if is_embedded:
            assert words in (outcome["value"] or outcome["error"]["message"]), outcome
    assert "planted-in" not in wire.value(
        "import ctypes\nget = ctypes.CDLL(None).getenv\nget.restype = ctypes.c_char_p\nstr(get(b'PLANTED'))"
    )
    with pytest.raises(BlockingIOError):
        listener.accept()


@pytest.mark.skipif(sys.platform != "linux", reason="seccomp is Linux's")
def test_the_worker_has_given_up_everything(planted):
    wire, _ = planted
    wire.value("1")
    worker = workers(wire.pid)[0]
    for task in Path(f"/proc/{worker.pid}/task").iterdir():
        status = (task / "status").read_text()
        assert "Seccomp:\t2" in status and "NoNewPrivs:\t1" in status
    assert [name for name in worker.environ() if not name.startswith("DENO_")] == []


@pytest.fixture(scope="module")
def small(shared):
    shared.configure(limits={"memory_mb": 256})
    return shared.wire()


@pytest.mark.parametrize(
    ("code", "status", "kind", "keeps_variables"),
    [
        ("while True: pass", "timeout", "TimeoutError", True),
        ("time.sleep(1000)", "timeout", "TimeoutError", True),
        ("await asyncio.Event().wait()", "timeout", "TimeoutError", True),
        ("while True: await asyncio.sleep(0)", "timeout", "TimeoutError", True),
        ("sum(range(10**12))", "timeout", "TimeoutError", False),
        ("import js; js.eval('for (;;) {}')", "timeout", "TimeoutError", False),
        (
            "def spin():\n    while True:\n        try:\n            while True: time.sleep(0.01)\n        except KeyboardInterrupt: pass\nwhile True:\n    try: spin()\n    except BaseException: pass",
            "timeout",
            "TimeoutError",
            False,
        ),
        ("bytearray(300 << 20)", "failure", "MemoryError", True),
        (
            "def grow():\n    hoard = []\n    while True: hoard.append(bytes(1 << 20) + b'x')\ngrow()",
            "failure",
            "MemoryError",
            True,
        ),
        (
            "import js; js.eval('const a = []; for (;;) a.push(new Array(1e6).fill(0.5))')",
            "failure",
            "MemoryError",
            False,
        ),
        ("def f(): return f()\nf()", "failure", "RecursionError", True),
        ("json.loads('[' * 200000)", "failure", "JSONDecodeError", True),
        ("json.loads('[' * 5000000)", "failure", "RecursionError", True),
        (fatally("f()"), "failure", "RecursionError", False),
        (fatally("new ArrayBuffer(2 ** 50)"), "failure", "MemoryError", False),
        (fatally("throw new Error('boom')"), "failure", "SystemExit", False),
        (fatally("throw new RangeError('my call stack is out of memory')"), "failure", "SystemExit", False),
        ("os._exit(3)", "failure", "SystemExit", False),
        ("os.abort()", "failure", "SystemExit", False),
        ("sys.exit(3)", "failure", "SystemExit", True),
        (CHANNEL + "h.channel.write(0, b'not json', b''); time.sleep(9)", "sandbox_error", "SandboxError", False),
        (
            CHANNEL + "os.write(h.channel._writing, struct.pack('<III', 0, 2, 2**32 - 1)); time.sleep(9)",
            "sandbox_error",
            "SandboxError",
            False,
        ),
        (
            CHANNEL + "os.write(h.channel._writing, b'\\xff' * 12); time.sleep(9)",
            "sandbox_error",
            "SandboxError",
            False,
        ),
        (
            CHANNEL + "h.channel.send({'op': 'done', 'notes': []}, b'{\"a'); time.sleep(9)",
            "sandbox_error",
            "SandboxError",
            False,
        ),
    ],
)
def test_a_run_that_goes_wrong_ends_alone(small, code, status, kind, keeps_variables):
    small.value("kept = 1")
    outcome = small.execute(f"print('before')\n{code}", timeout_seconds=1 if status == "timeout" else 50)
    assert (outcome["status"], outcome["error"]["type"], outcome["stdout"]) == (status, kind, "before\n"), outcome
    assert ("variables were lost" in str(outcome.get("notes"))) != keeps_variables
    assert small.value("'kept' in globals()") == keeps_variables


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_javascript_buffers_are_bounded_too(small):
    code = "import js\njs.eval('{ const a = []; try { while (a.length < 60) a.push(new Uint8Array(1e8)) } catch {} a.length }')"
    assert small.value(code, session="buffers") < 20


def machine_code_of(snapshot):
    """The second of a snapshot's parts, each of which follows its length."""
    with snapshot.open("rb") as file:
        file.seek(int.from_bytes(file.read(4), "little"), os.SEEK_CUR)
        return file.read(int.from_bytes(file.read(4), "little"))


@pytest.mark.parametrize(
    "script",
    [
        "(wasm, code) => Number(engine.loadCode(wasm, code) !== undefined)",
        # V8 gives a second module of the same bytes the optimised code of the first, so there is something to save.
        "(wasm) => engine.saveCode(new WebAssembly.Module(wasm)).length",
    ],
    ids=["load", "save"],
)
def test_a_snippet_can_neither_load_nor_save_machine_code(project, script):
    snapshots = list((project.own_cache() / "snapshots").iterdir())
    wire = project.configure(workspace={"path": "."}).wire()
    if not wire.value("import js\njs.eval('Boolean(engine.loadCode)')"):
        pytest.skip("this engine keeps no machine code")
    built = ROOT.glob("target/*/build/*/out/package/pyodide.asm.wasm")
    shutil.copy(max(built, key=lambda path: path.parent.stat().st_mtime), project.folder / "wasm")
    code = (
        "from pyodide.ffi import to_js\njs.eval(script)(*(to_js(open(name, 'rb').read()) for name in ('wasm', 'code')))"
    )
    # One of these holds the very code that this worker was started with, which V8 has thus accepted once.
    for snapshot in snapshots:
        (project.folder / "code").write_bytes(machine_code_of(snapshot))
        assert wire.value(code, inputs={"script": script}) == 0
    assert any(map(machine_code_of, snapshots))


def test_a_snippet_cannot_map_the_snapshot(small):
    code = "import js\njs.eval('engine.mapSnapshot?.(new Uint8Array(new WebAssembly.Memory({initial: 1}).buffer), 0) ?? false')"
    assert small.value(code) is False


def test_a_worker_cannot_pile_up_answers_that_it_does_not_read(small):
    request = json.dumps({"op": "file", "do": "read", "path": "/workspace/large", "offset": 0, "length": 8 << 20})
    code = (
        "pathlib.Path('large').write_bytes(bytes(8 << 20))\n"
        "os.write(h.channel._writing, (struct.pack('<III', 3, len(request), 0) + request.encode()) * 200)\n"
        "time.sleep(9)"
    )
    outcome = small.execute(CHANNEL + code, inputs={"request": request})
    assert (outcome["status"], outcome["error"]["message"]) == (
        "sandbox_error",
        "the worker sent a request before it had read the last answer, and was ended",
    )


def is_stopped(process):
    return process.status() == psutil.STATUS_STOPPED


def test_a_worker_that_only_claims_to_be_done_is_paused_and_still_dies_with_the_server(project):
    wire = project.wire()
    wire.value(CHANNEL + "import js\nh.channel.send({'op': 'done', 'notes': []}, b'1')\njs.eval('for (;;) {}')")
    [worker] = eventually(lambda: [worker for worker in workers(wire.pid) if is_stopped(worker)])
    wire.process.kill()
    eventually(lambda: not is_alive(worker))


@posix_only
@pytest.mark.parametrize("ending", ["dropped", "killed"])
@pytest.mark.parametrize("backend", ["bwrap", "local_unsafe"])
def test_what_a_native_run_leaves_spinning_is_paused_resumed_and_ended(project, backend, ending):
    configure(project, backend)
    project.config.write_text(project.config.read_text().replace("limits = {", "limits = { max_sessions = 1,"))
    wire = project.wire("--unsafe")
    leave_the_group = "os.setsid()" if backend == "bwrap" else "pass"
    wire.value(
        f"reading, writing = os.pipe()\nif os.fork() == 0:\n    {leave_the_group}\n    while True: os.write(writing, b'x')"
    )
    pythons = [child for child in psutil.Process(wire.pid).children(recursive=True) if "utf8" in child.cmdline()[:4]]
    assert len(pythons) == 2
    for _ in range(2):
        eventually(lambda: all(map(is_stopped, pythons)))
        # This is more than a pipe holds, so the child must be running again.
        assert wire.value("len(open(reading, 'rb', closefd=False).read(100_000))") == 100_000
    eventually(lambda: all(map(is_stopped, pythons)))
    if ending == "killed":
        wire.process.kill()
    else:
        wire.value("1", session="takes the only place")
    eventually(lambda: not any(map(is_alive, pythons)))


def test_an_idle_container_is_paused_resumed_and_still_removed(project):
    def containers(*options):
        return set(subprocess.check_output([*podman(), "ps", "--all", "--quiet", *options], text=True).split())

    wire, others = configure(project, "docker").wire(), containers()
    wire.value("kept = 1")
    [own] = containers() - others
    eventually(lambda: own in containers("--filter=status=paused"))
    assert wire.value("kept") == 1
    eventually(lambda: own in containers("--filter=status=paused"))
    wire.process.kill()
    eventually(lambda: own not in containers())


def test_each_worker_has_fresh_randomness(project):
    wire = project.wire()
    code = "[random.random(), os.urandom(8).hex(), str(uuid.uuid4()), secrets.token_hex(), tempfile.mkdtemp()]"
    first, second = wire.value(code, session="a"), wire.value(code, session="b")
    assert [a for a, b in zip(first, second, strict=True) if a == b] == []


def test_cancellation_stops_the_run_and_its_calls(project):
    log = project.root / "log"
    wire = project.configure({"lab": lab(env={"LAB_LOG": log})}).wire()
    request = wire.start("kept = 1\nawait lab.wait(1000)\nawait lab.write_note('late')", timeout_seconds=900)
    eventually(lambda: lines(log))
    wire.write({"method": "notifications/cancelled", "params": {"requestId": request}})
    assert wire.value("kept") == 1
    eventually(lambda: lines(log) == ["waiting", "cancelled"])


@pytest.mark.parametrize("fault", ["flipped", "truncated", "unwritable"])
def test_a_bad_snapshot_cache_costs_only_time(project, fault):
    cache = project.own_cache()
    for snapshot in (cache / "snapshots").iterdir():
        data = bytearray(snapshot.read_bytes())
        data[len(data) // 2] ^= 0xFF
        snapshot.write_bytes(data if fault == "flipped" else data[:1000])
    if fault == "unwritable":
        project.env["XDG_CACHE_HOME"] = f"{os.devnull}/cache"
    assert project.configure({"s": faulty()}).json("run", "-e", "(await s.echo())['tool']")["value"] == "echo"
