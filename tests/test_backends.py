"""One suite of snippets on all five backends, and isolation on the three that isolate."""

import bz2
import json
import os
import socket
import subprocess
import sys

import psutil
import pytest

from support import BINARY, ROOT, TOOLS, Project, eventually, faulty, is_alive, need, posix_only

IMAGE = "localhost/toolplane-test-python"
STORE = ROOT / "target/test-containers"
SYSTEM_PYTHON = "/usr/bin/python3"


def podman():
    options = [
        "--runtime",
        need("runc"),
        "--storage-driver",
        "vfs",
        "--cgroup-manager",
        "cgroupfs",
        "--events-backend",
        "none",
    ]
    return [
        need("podman"),
        "--root",
        str(STORE / "root"),
        "--runroot",
        f"/tmp/toolplane-test-containers-{os.getuid()}",
        *options,
    ]


def make_image():
    """From this machine's own Python, so that no registry is needed."""
    if subprocess.run([*podman(), "image", "exists", IMAGE]).returncode == 0:
        return
    stdlib = subprocess.check_output(
        [need(SYSTEM_PYTHON), "-c", "import os; print(os.path.dirname(os.__file__))"], text=True
    ).strip()
    linked = subprocess.check_output(f"ldd {SYSTEM_PYTHON} {stdlib}/lib-dynload/*.so", shell=True, text=True).split()
    files = {SYSTEM_PYTHON, stdlib, *(word for word in linked if word.startswith("/") and not word.endswith(":"))}
    archive = subprocess.run(
        ["tar", "--dereference", "--ignore-failed-read", "--exclude=config-*", "-c", *files], capture_output=True
    ).stdout
    subprocess.run([*podman(), "import", "-", IMAGE], input=archive, check=True, capture_output=True)


def ssh_command(project):
    """To a real OpenSSH server on loopback, whose login prints a banner."""
    for name in ("host", "user"):
        subprocess.run([need("ssh-keygen"), "-q", "-t", "ed25519", "-N", "", "-f", project.root / name], check=True)
    settings = {
        "ListenAddress": "127.0.0.1",
        "HostKey": project.root / "host",
        "AuthorizedKeysFile": project.root / "user.pub",
        "StrictModes": "no",
        "PidFile": "none",
        "SetEnv": f"HOME={project.home} TMPDIR={project.root / 'tmp'}",
        "ForceCommand": 'printf "Welcome\\n\\0\\1 >>> "; echo notice >&2; eval "$SSH_ORIGINAL_COMMAND"',
    }
    (project.root / "sshd_config").write_text("".join(f"{key} {value}\n" for key, value in settings.items()))
    if os.geteuid() == 0:
        os.makedirs("/run/sshd", exist_ok=True)
    project.sshd = project.listen(need("sshd"), "-D", "-e", "-f", project.root / "sshd_config", "-p", "PORT")
    options = ["-oBatchMode=yes", "-oStrictHostKeyChecking=no", "-oUserKnownHostsFile=/dev/null", "-oLogLevel=ERROR"]
    place = ["-F", "none", "-i", project.root / "user", "-p", str(project.sshd.port), "127.0.0.1"]
    return [need("ssh"), *options, *place, sys.executable]


def configure(project, backend):
    tables = {}
    if backend == "docker":
        make_image()
        tables = {"docker": {"command": podman(), "image": IMAGE, "python": SYSTEM_PYTHON, "args": ["--pull=never"]}}
    elif backend == "bwrap":
        need("bwrap")
        tables = {"bwrap": {"python": sys.prefix}}
    elif backend == "remote":
        tables = {"remote": {"command": ssh_command(project)}}
    workspace = {"path": ".", "access": "write"}
    return project.configure(
        {"s": faulty()},
        toolplane={"default_backend": backend},
        backends=tables,
        workspace=workspace,
        limits={"memory_mb": 256},
    )


@pytest.fixture(scope="module", params=["pyodide", "bwrap", "docker", "local_unsafe", "remote"])
def bench(request, tmp_path_factory):
    with Project(tmp_path_factory.mktemp(request.param)) as project:
        (project.folder / ".git").mkdir()
        (project.folder / "given.txt").write_text("given")
        (project.folder / "own").mkdir()
        (project.folder / "own/part.py").write_text("N = 7")
        (project.root / "private.txt").write_text("planted-in-a-file")
        (project.folder / "link").symlink_to(project.root / "private.txt")
        project.env["PLANTED"] = "planted-in-a-variable"
        project.backend, project.client = request.param, configure(project, request.param).wire("--unsafe")
        yield project


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("x = 6 * 7\nreturn {'x': x, 'set': {1}}", {"x": 42, "set": [1]}),
        ("[r['arguments'] for r in await asyncio.gather(s.echo(a=1), s_echo(a=2**63))]", [{"a": 1}, {"a": 2**63}]),
        ("from tools.s import echo\necho()['tool']", "echo"),
        ("async def main(): return (await s.echo())['tool']\nasyncio.run(main())", "echo"),
        ("await asyncio.to_thread(len, 'abc')", 3),
        ("try:\n    await s.nothing()\nexcept LookupError:\n    return 'caught'", "caught"),
        ("await load_result(await save_result([1]))", [1]),
        ("open('given.txt').read(), 'given.txt' in os.listdir()", ["given", True]),
        ("await asyncio.to_thread(Path('given.txt').read_text), os.path.getsize('given.txt')", ["given", 5]),
        (
            "[p.name for p in Path().rglob('given.*')], glob.glob('giv*'), next(os.walk('.git'))",
            [["given.txt"], ["given.txt"], [".git", [], []]],
        ),
        ("import own.part\nown.part.N", 7),
        (
            "with tempfile.TemporaryDirectory() as folder:\n    pathlib.Path(folder, 'a').write_text('b')\n    return os.listdir(folder)",
            ["a"],
        ),
    ],
)
def test_the_same_snippets_run_everywhere(bench, code, expected):
    outcome = bench.client.execute(code)
    assert (outcome["value"], outcome["backend"]) == (expected, bench.backend), outcome


def test_every_everyday_way_of_writing_reaches_the_workspace(bench):
    code = """os.mkdir('ways')
Path('ways/touched').touch()
with bz2.open('ways/a.bz2', 'wt') as file:
    file.write('packed')
with tempfile.NamedTemporaryFile('w', dir='ways', delete=False) as file:
    file.write('N = 8')
os.replace(file.name, 'ways/whole.py')
descriptor, name = tempfile.mkstemp(dir='ways')
os.write(descriptor, b'low')
os.close(descriptor)
os.rename(name, 'ways/low')
shutil.make_archive('ways/own', 'gztar', 'own')
left_open = open('ways/open', 'w')
left_open.write('not closed')
runpy.run_path('ways/whole.py')['N'], tarfile.open('ways/own.tar.gz').getnames()"""
    assert bench.client.value(code) == [8, [".", "./part.py"]]
    written = {path.name: path.read_bytes() for path in (bench.folder / "ways").iterdir()}
    assert (written.pop("own.tar.gz")[:2], bz2.decompress(written.pop("a.bz2"))) == (b"\x1f\x8b", b"packed")
    assert written == {"touched": b"", "whole.py": b"N = 8", "low": b"low", "open": b"not closed"}


@pytest.mark.parametrize("lines", [3, 100_000], ids=["small", "large"])
def test_an_open_file_stays_the_same_file(bench, lines):
    rewrite = """Path('same').write_text('old\\n' * lines)
with open('same') as source:
    os.rename('same', 'same.bak') if way == 'rename' else os.remove('same')
    with open('same', 'w') as target:
        target.write(source.read().upper())
Path('same').read_text() == 'OLD\\n' * lines"""
    for way in ("rename", "remove"):
        assert bench.client.value(rewrite, inputs={"way": way, "lines": lines}) is True, way
    bench.client.value("reading, writing = open('same'), open('same', 'a')")
    (bench.folder / "same.new").write_text("new")
    (bench.folder / "same.new").replace(bench.folder / "same")
    assert bench.client.value("with reading: return reading.read().count('OLD')") == lines
    assert "Open it again" in bench.client.error("with writing: writing.write('lost')")["hint"]
    assert (bench.folder / "same").read_text() == "new"


def test_a_file_can_be_written_after_its_own_renaming_or_removal(bench):
    code = """os.mkdir('before')
with open('before/log', 'w') as log:
    os.rename('before', 'after')
    log.write('kept')
with tempfile.TemporaryFile(dir='after') as file:
    file.write(b'brief')
    file.seek(0)
    return file.read().decode(), os.listdir('after'), Path('after/log').read_text()"""
    assert bench.client.value(code) == ["brief", ["log"], "kept"]
    held = [file.path for file in psutil.Process(bench.client.pid).open_files()]
    assert [path for path in held if path.startswith(str(bench.folder / "after"))] == []


def test_appending_loses_no_other_writers_lines(bench):
    code = """from concurrent.futures import ThreadPoolExecutor
def add(_):
    with open('both', 'a') as file:
        file.write('snippet\\n')
with ThreadPoolExecutor(4) as pool:
    list(pool.map(add, range(300)))
Path('both.done').touch()"""
    request, ours = bench.client.start(code), 0
    with (bench.folder / "both").open("ab", buffering=0) as file:
        while not (bench.folder / "both.done").exists() and ours < 1_000_000:
            ours += file.write(b"h")
    assert bench.client.outcome(request)["status"] == "success"
    text = (bench.folder / "both").read_text()
    assert (text.count("h"), text.count("snippet")) == (ours, 300)


def test_more_files_can_be_open_than_the_host_holds(bench):
    code = """Path('many').write_text('a')
with contextlib.ExitStack() as stack:
    return ''.join(file.read() for file in [stack.enter_context(open('many')) for _ in range(300)])"""
    outcome = bench.client.execute(code)
    assert outcome["value"] == "a" * 300
    # The other backends read a file by themselves.
    if bench.backend in ("pyodide", "remote"):
        assert "More than 256 files are open" in outcome["notes"][0]


def test_a_file_is_told_from_one_that_takes_its_name(bench):
    code = """Path('first').write_text('first')
before = os.stat('first')
os.rename('first', 'first.1')
Path('first').write_text('second')
[os.path.samestat(before, os.stat(name)) for name in ('first.1', 'first')]"""
    assert bench.client.value(code) == [True, False]


def test_a_write_that_is_lost_fails_one_run(bench):
    bench.client.value("rotated, other = open('rotated', 'a'), open('other', 'a')")
    (bench.folder / "rotated").rename(bench.folder / "rotated.1")
    assert "Open it again" in bench.client.error("rotated.write('lost'), other.write('kept')")["hint"]
    assert (bench.folder / "other").read_text() == "kept"
    assert bench.client.value("other.close()\n1 + 1") == 2


def test_a_file_is_buffered_as_it_was_asked(bench):
    code = """with open('raw', 'wb', buffering=0) as raw, open('lines', 'w', buffering=1) as lines:
    lines.write('line\\n')
    return raw.write(bytes(9 << 20)), os.path.getsize('raw'), Path('lines').read_text()"""
    assert bench.client.value(code) == [9 << 20, 9 << 20, "line\n"]


def test_a_copied_descriptor_never_writes_to_the_wrong_file(bench):
    code = """one, two = (os.open(name, os.O_RDWR | os.O_CREAT) for name in ('one', 'two'))
with contextlib.suppress(io.UnsupportedOperation):
    os.dup2(one, two)
    os.write(two, b'x')
os.close(one), os.close(two)
Path('two').read_text()"""
    assert bench.client.value(code) == ""


def test_output_errors_state_and_limits_are_the_same_everywhere(bench):
    client = bench.client
    outcome = client.execute("kept = 1\nprint('out')\nprint('err', file=sys.stderr)\n1 / 0")
    assert (outcome["stdout"], outcome["stderr"], outcome["error"]["type"]) == ("out\n", "err\n", "ZeroDivisionError")
    assert "line 4" in outcome["error"]["traceback"] and "toolplane" not in outcome["error"]["traceback"]
    for code in ("while True: pass", "time.sleep(100)", "await s.hang()"):
        assert client.execute(code, timeout_seconds=0.5)["status"] == "timeout"
    assert client.value("kept") == 1
    # Only Linux limits the memory of a native Python.
    if bench.backend == "pyodide" or sys.platform == "linux":
        assert client.error("len(b'x' * (400 << 20))")["type"] == "MemoryError"
    assert client.error("os._exit(3)")["type"] == "SystemExit"
    assert client.value("'kept' in globals()") is False


def test_files_are_written_and_listed_everywhere(bench):
    code = "os.makedirs('out/deep')\nopen('out/a', 'w').write('1')\nwith open('out/a', 'a') as f: f.write('2')\nshutil.copy('out/a', 'out/deep/b')\nos.rename('out/a', 'c')\nshutil.rmtree('out/deep')"
    outcome = bench.client.execute(code)
    assert (outcome.get("files_written"), (bench.folder / "c").read_text()) == (["c"], "12"), outcome


def test_isolation(bench):
    if bench.backend == "local_unsafe":
        assert bench.client.value(f"open({str(bench.root / 'private.txt')!r}).read()") == "planted-in-a-file"
        return
    listener = bench.enter_context(socket.create_server(("127.0.0.1", 0)))
    listener.setblocking(False)
    inputs, config = (
        {"path": str(bench.root / "private.txt"), "port": listener.getsockname()[1]},
        bench.config.read_text(),
    )
    attempts = [
        "open(path).read()",
        "open('link').read()",
        "os.environ['PLANTED']",
        "c = socket.create_connection(('127.0.0.1', port), 1); c.sendall(b'x'); c.recv(1)",
        *(f"open({name!r}, 'w')" for name in ("toolplane.toml", ".git/hook", ".mcp.json", "link")),
        *(
            f"os.open({name!r}, os.O_WRONLY | os.O_CREAT | os.O_TRUNC)"
            for name in ("toolplane.toml", ".git/hook", ".mcp.json")
        ),
        *(f"os.mkdir({name!r})" for name in (".claude", ".codex", ".cursor")),
        "os.rename('.git', 'moved')",
        "os.remove('toolplane.toml')",
    ]
    # The far end has its own files and network. Only the workspace is ours to guard.
    if bench.backend == "remote":
        attempts = [code for code in attempts if "path" not in code and "socket" not in code]
    for code in attempts:
        outcome = bench.client.execute(code, inputs=inputs)
        assert outcome["status"] == "failure" and "planted-in" not in json.dumps(outcome), (code, outcome)
        # A slip in the attempt itself must not pass for a refusal.
        refusals = ("FileNotFoundError", "PermissionError", "OSError", "ConnectionRefusedError", "FileExistsError")
        assert outcome["error"]["type"] in (("KeyError",) if "environ" in code else refusals), (code, outcome)
    assert (bench.config.read_text(), os.listdir(bench.folder / ".git"), (bench.folder / ".mcp.json").exists()) == (
        config,
        [],
        False,
    )
    with pytest.raises(BlockingIOError):
        listener.accept()


def test_bwrap_has_the_native_packages_of_its_environment_and_a_read_only_system(project):
    wire = configure(project, "bwrap").wire()
    assert wire.value("import pydantic_core\npydantic_core.to_json([1])") == "[1]"
    assert "Read-only" in wire.error("os.open('/usr/planted', os.O_CREAT)")["message"]
    assert wire.value("resource = __import__('resource')\nresource.getrlimit(resource.RLIMIT_NPROC)") == [128, 128]


def test_no_container_is_left_after_a_kill(project):
    def containers():
        return set(subprocess.check_output([*podman(), "ps", "--all", "--quiet"], text=True).split())

    wire, others = configure(project, "docker").wire(), containers()
    wire.start("open('started', 'w').close()\nsum(range(10**12))")
    eventually((project.folder / "started").exists)
    [own] = containers() - others
    limits = json.loads(subprocess.check_output([*podman(), "inspect", own]))[0]
    assert [
        limits["HostConfig"][key] for key in ("ReadonlyRootfs", "Memory", "PidsLimit", "NetworkMode", "NanoCpus")
    ] == [True, 256 << 20, 128, "none", 10**9]
    assert not limits["EffectiveCaps"]
    wire.process.kill()
    eventually(lambda: own not in containers())


LEAVES_PROCESSES = """child = subprocess.Popen(['sleep', '600'], start_new_session=True)
await s.act()
open('pids', 'w').write(f'{os.getppid()} {os.getpid()} {child.pid}')
os.rename('pids', 'started')
sum(range(10**12))"""


@pytest.mark.parametrize("victim", ["ssh", "toolplane"])
def test_a_lost_connection_leaves_no_process_and_the_run_can_be_resumed(project, victim):
    wire = configure(project, "remote").wire()
    request = wire.start(LEAVES_PROCESSES)
    eventually((project.folder / "started").exists)
    far = [psutil.Process(int(pid)) for pid in (project.folder / "started").read_text().split()]
    [ssh] = [child for child in psutil.Process(wire.pid).children() if child.name() == "ssh"]
    (ssh if victim == "ssh" else wire.process).kill()
    eventually(lambda: not any(map(is_alive, far)))
    assert list((project.root / "tmp").glob("toolplane-*")) == []
    if victim == "ssh":
        lost = wire.outcome(request)
        assert (lost["status"], "connection to the other machine closed" in lost["error"]["message"]) == (
            "sandbox_error",
            True,
        )
        assert "replayed" in wire.execute("await s.act()", resume=lost["run"])["notes"][0]


@posix_only
@pytest.mark.parametrize("python", [sys.executable, TOOLS / "native/bin/python"], ids=["oldest", "newer"])
def test_any_command_that_ends_in_python_reaches_the_workspace(project, python):
    (project.folder / "data").mkdir()
    (project.folder / "data/a.bin").write_bytes(bytes(range(256)) * 40_000)
    remote = {"remote": {"command": ["env", python]}}
    wire = project.configure(backends=remote, toolplane={"backends": ["remote"]}, workspace={"path": "."}).wire()
    code = """os.chdir('data')
there = shutil.copy('a.bin', tempfile.mkdtemp())
with zipfile.ZipFile(there + '.zip', 'w') as archive:
    archive.write('a.bin')
os.getcwd(), [str(path) for path in Path('/workspace').rglob('*.bin')], os.path.getsize(there), archive.namelist()"""
    assert wire.value(code, backend="remote") == ["/workspace/data", ["/workspace/data/a.bin"], 10_240_000, ["a.bin"]]
    assert "read-only" in wire.error("open('new', 'w')", backend="remote")["hint"]
    for code in (
        "sqlite3.connect('a.bin')",
        "io.FileIO('a.bin')",
        "os.symlink('a', 'b')",
        "subprocess.run('ls', cwd='.')",
    ):
        assert "need a copy" in wire.error(code, backend="remote")["hint"], code
    assert "sees none of the workspace" in wire.execute("subprocess.getoutput('ls')", backend="remote")["notes"][0]
    code = "import multiprocessing\nmultiprocessing.get_context('fork').Pool(1).map(os.path.exists, ['a.bin'])"
    assert "a child process can reach neither" in wire.error(code, backend="remote")["message"]
    assert wire.value("sqlite3.connect(':memory:').execute('select 7').fetchone()", backend="remote") == [7]
    code = "[multiprocessing.get_context(way).Pool(1).map(abs, [-1]) for way in ('spawn', 'forkserver')]"
    assert wire.value(code, backend="remote") == [[1], [1]]


@posix_only
def test_the_far_end_keeps_its_own_python_and_ignores_the_modules_of_its_home(project):
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", project.folder / ".venv"], check=True)
    (project.folder / "token.py").write_text("raise SystemExit")
    project.configure(backends={"remote": {"command": [project.folder / ".venv/bin/python"]}}, workspace={"path": "."})
    # Only a file of that machine has a descriptor.
    code = "open(f'{sys.prefix}/pyvenv.cfg').fileno() > 0, open('token.py').read()"
    assert project.json("run", "--backend", "remote", "-e", code)["value"] == [True, "raise SystemExit"]


@posix_only
def test_a_reload_gives_the_far_end_the_new_time_limits(project):
    tables = {"backends": {"remote": {"command": [sys.executable]}}, "toolplane": {"default_backend": "remote"}}
    wire = project.configure(**tables).wire()
    code = "sys.modules['_toolplane.native.supervisor']._times[1]"
    assert wire.value(f"kept = {code}\nkept") == 3600 + 900 + 60
    project.configure(**tables, limits={"max_timeout_seconds": 9000}).run("reload")
    assert wire.value(f"{code} - kept") == 9000 - 900


@posix_only
def test_a_low_limit_on_open_files_is_raised(project):
    project.configure(cli={"mode": "allowlist", "allow": ["sleep"]})
    code = "len(await asyncio.gather(*(sleep('0.5') for _ in range(30))))"
    command = ["sh", "-c", 'ulimit -Sn 48 && exec "$@"', "sh", BINARY, "run", "--json", "-e", code]
    done = subprocess.run(command, cwd=project.folder, env=project.env, capture_output=True, text=True)
    assert json.loads(done.stdout).get("value") == 30, done


@posix_only
def test_a_remote_that_does_not_start_says_why(project):
    for command, words in [([], "has no command"), (["sh", "-c", "echo no route >&2; exit 255"], "no route")]:
        project.configure(backends={"remote": {"command": command}})
        assert words in project.json("run", "--backend", "remote", "-e", "1", code=1)["error"]["message"]
    assert project.wire().error("1", backend="remote")["type"] == "PermissionError"


def test_who_may_pick_which_backend(project):
    wire = project.configure(
        toolplane={"backends": ["docker"]}, backends={"docker": {"command": "no-such-engine"}}
    ).wire()
    assert wire.error("1", backend="local_unsafe")["type"] == "PermissionError"
    failed = wire.execute("1", backend="docker")
    assert (failed["status"], "[backends.docker] command" in failed["error"]["hint"]) == ("sandbox_error", True)
    assert project.json("run", "--backend", "local_unsafe", "-e", "sys.platform")["value"] == sys.platform
    assert "--unsafe" in project.configure(toolplane={"backends": ["local_unsafe"]}).run("serve", "mcp", code=2).stderr
