"""Drives the real binary: as a command, through the official MCP SDK, and line by line."""

import contextlib
import itertools
import json
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import httpx2
import psutil
import pytest
from anyio.from_thread import start_blocking_portal
from mcp import Client, StdioServerParameters, stdio_client

ROOT = Path(__file__).resolve().parent.parent
TOOLS = ROOT / "target/tools"
FIXTURES = ROOT / "fixtures"
IS_WINDOWS = sys.platform == "win32"
EXE = ".exe" if IS_WINDOWS else ""
BINARY = Path(os.environ.get("TOOLPLANE_TEST_BINARY", ROOT / f"target/debug/toolplane{EXE}")).resolve()
NODE = TOOLS / f"node/node_modules/node/bin/node{EXE}"
WHEELS = TOOLS / "wheels"
#: Shared by the tests, since making the snapshot takes seconds.
CACHE = ROOT / "target/test-cache"
ERAS = ["legacy", "2026-07-28"]
#: The tests that use these are about Linux, or set them up in Linux's way.
LINUX_PROGRAMS = {"bwrap", "podman", "runc", "dbus-run-session", "gnome-keyring-daemon", "secret-tool", "nginx", "sshd"}
#: Programs do not start on Windows without these.
WINDOWS_VARIABLES = ["SYSTEMROOT", "COMSPEC", "PATHEXT"]

posix_only = pytest.mark.skipif(IS_WINDOWS, reason="it needs sh, signals, a terminal or file modes")


def give_up(reason):
    """A test that lacks something fails in CI, and elsewhere is skipped with the reason."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def need(program):
    """The path of a system program."""
    if program in LINUX_PROGRAMS and sys.platform != "linux":
        pytest.skip(f"{program} is tested on Linux")
    path = shutil.which(program, path=os.environ["PATH"] + os.pathsep + "/usr/sbin")
    if path is None:
        give_up(f"{program} is not installed")
    return path


def catalogs(project):
    """Each server's tools: those in the folder that TOOLPLANE_CATALOGS names, or else those of two large servers."""
    if folder := os.environ.get("TOOLPLANE_CATALOGS"):
        listed = json.loads(Path(folder, "livemcpbench.json").read_text())
        return {**listed, "GitHub": json.loads(Path(folder, "github.json").read_text())["github"]}
    # Listing needs an address and a token, but uses neither.
    env = {"GITLAB_API_URL": "http://127.0.0.1:1", "GITLAB_PERSONAL_ACCESS_TOKEN": "unused", "GITLAB_TOOLSETS": "all"}
    listed = {}
    for name, script in {
        "gitlab": "@zereight/mcp-gitlab/build/index.js",
        "playwright": "@playwright/mcp/cli.js",
    }.items():
        path = TOOLS / "search-npm/node_modules" / script
        if not path.exists():
            give_up("TOOLPLANE_CATALOGS is not set, and `make test` has not installed the servers that stand in")
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        wire = Wire(project.spawn(NODE, path, env={**env, "GITLAB_DISABLE_VERSION_CHECK": "true"}, **pipes))
        wire.greet()
        listed[name] = wire.request("tools/list")["result"]["tools"]
    return listed


def toml(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{toml(key)} = {toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(toml, value)) + "]"
    return json.dumps(str(value) if isinstance(value, Path) else value, ensure_ascii=False)


def lab(**more):
    return {"command": sys.executable, "args": [FIXTURES / "lab.py"], **more}


def faulty(*faults, **more):
    return {"command": sys.executable, "args": ["-IS", FIXTURES / "faulty.py", *faults], **more}


def npm_server(name, *args, **more):
    group = "node" if name == "everything" else "demo"
    script = TOOLS / group / f"node_modules/@modelcontextprotocol/server-{name}/dist/index.js"
    return {"command": NODE, "args": [script, *args], **more}


def eventually(condition, seconds=60):
    """Waits for something that must happen. The limit only keeps a failure from hanging."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return result


def lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def is_alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def workers(pid):
    found = []
    for child in psutil.Process(pid).children():
        with contextlib.suppress(psutil.Error):
            found += [child] if {"__worker", "--no-prompt"} & set(child.cmdline()) else []
    return found


class Tools:
    """The three tools, over any `call(name, arguments)` that returns a result as a dict."""

    def text(self, name, **arguments):
        return self.call(name, arguments)["content"][0]["text"]

    def search(self, query="", **arguments):
        return self.text("search_capabilities", query=query, **arguments)

    def schemas(self, *names, **arguments):
        return self.text("get_capability_schemas", names=list(names), **arguments)

    def execute(self, code, **arguments):
        result = self.call("execute_code", {"code": code, **arguments})
        outcome = json.loads(result["content"][0]["text"])
        assert result.get("isError", False) == (outcome["status"] not in ("success", "running", "planned"))
        assert "structuredContent" not in result
        return {**outcome, "images": result["content"][1:]} if len(result["content"]) > 1 else outcome

    def value(self, code, **arguments):
        outcome = self.execute(code, **arguments)
        assert outcome["status"] == "success", json.dumps(outcome, indent=1)
        return outcome["value"]

    def until_value(self, code):
        """For code that fails until a change has been taken up."""
        return eventually(lambda: (outcome := self.execute(code))["status"] == "success" and outcome, 20)["value"]

    def error(self, code, **arguments):
        outcome = self.execute(code, **arguments)
        assert outcome["status"] == "failure", outcome
        return outcome["error"]


class Agent(Tools):
    """The official SDK's client, for tests that are not async."""

    def __init__(self, portal, client):
        self.portal, self.client, self.progress = portal, client, []

    def ask(self, method, *args):
        return self.portal.call(getattr(self.client, method), *args).model_dump(
            mode="json", by_alias=True, exclude_none=True
        )

    def call(self, name, arguments):
        async def note(progress, total, message):
            self.progress.append(message)

        return self.ask("call_tool", name, arguments, None, note)


class Wire(Tools):
    """JSON-RPC by hand, for what an SDK would not send or would hide."""

    def __init__(self, process):
        self.process, self.pid, self.ids, self.replies = process, process.pid, itertools.count(1), {}

    def write(self, message):
        self.process.stdin.write(json.dumps({"jsonrpc": "2.0", **message}) + "\n")
        self.process.stdin.flush()

    def send(self, method, params):
        self.write({"id": (number := next(self.ids)), "method": method, "params": params})
        return number

    def receive(self, number):
        while number not in self.replies:
            line = self.process.stdout.readline()
            if not line:
                raise EOFError
            message = json.loads(line)
            assert message["jsonrpc"] == "2.0"
            self.replies[message.get("id")] = message
        return self.replies.pop(number)

    def request(self, method, params=None):
        return self.receive(self.send(method, params or {}))

    def greet(self, version="2025-06-18"):
        reply = self.request(
            "initialize",
            {"protocolVersion": version, "capabilities": {}, "clientInfo": {"name": "test", "version": "1"}},
        )
        self.write({"method": "notifications/initialized"})
        return reply["result"]

    def call(self, name, arguments):
        return self.request("tools/call", {"name": name, "arguments": arguments})["result"]

    def start(self, code, **arguments):
        return self.send("tools/call", {"name": "execute_code", "arguments": {"code": code, **arguments}})

    def outcome(self, number):
        return json.loads(self.receive(number)["result"]["content"][0]["text"])


class Project(contextlib.ExitStack):
    """A folder with a config, a home of its own, and the processes started in it."""

    def __init__(self, folder):
        super().__init__()
        self.root = folder.resolve()
        self.folder, self.home, self.log = self.root / "project", self.root / "home", self.root / "stderr.log"
        self.config, self.state = self.folder / "toolplane.toml", self.home / ".local/state/toolplane"
        for made in (self.folder, self.home, self.root / "tmp"):
            made.mkdir()
        self.env = {
            "PATH": os.environ["PATH"],
            "HOME": str(self.home),
            "TMPDIR": str(self.root / "tmp"),
            "XDG_CACHE_HOME": str(CACHE),
        }
        self.users_config = self.home / ".config/toolplane/toolplane.toml"
        if IS_WINDOWS:
            self.use_windows_folders()
        self.stderr = self.enter_context(self.log.open("a"))

    def use_windows_folders(self):
        self.env |= {name: os.environ[name] for name in WINDOWS_VARIABLES}
        self.env |= {"USERPROFILE": str(self.home), "TEMP": self.env["TMPDIR"], "TMP": self.env["TMPDIR"]}
        self.env |= {"APPDATA": str(self.home / ".config"), "LOCALAPPDATA": str(CACHE), "PYTHONUTF8": "1"}
        self.state = self.users_config.parent

    def configure(self, servers=None, file=None, **tables):
        tables = {**({"mcp": {"servers": servers}} if servers else {}), **tables}
        (file or self.config).parent.mkdir(parents=True, exist_ok=True)
        (file or self.config).write_text("".join(f"{name} = {toml(table)}\n" for name, table in tables.items()))
        return self

    def repository(self, name, files=None):
        """A folder beside the project, with one commit whose subject is its name."""
        folder = self.root / name
        folder.mkdir(exist_ok=True)
        for file, text in (files or {"notes.txt": f"TODO in {name}\n"}).items():
            (folder / file).write_text(text)
        for words in (["init"], ["add", "."], ["commit", "-m", name]):
            self.git(folder, *words)
        return folder

    def git(self, folder, *words):
        command = [need("git"), "-c", "user.name=T", "-c", "user.email=t@example.com", *words]
        subprocess.run(command, cwd=folder, env=self.env, check=True, capture_output=True)

    def faulty_http(self, *faults, **options):
        """Its `calls` is the file that it logs to."""
        log = self.root / "http-calls"
        server = self.listen(sys.executable, "-IS", FIXTURES / "faulty_http.py", "PORT", log, *faults, **options)
        server.calls = log
        return server

    def own_cache(self):
        """With a copy of the snapshot, and nothing else."""
        self.run("run", "-e", "1", "--config", os.devnull)
        shutil.copytree(
            CACHE / "toolplane/snapshots", self.root / "cache/toolplane/snapshots", ignore=shutil.ignore_patterns(".*")
        )
        self.env["LOCALAPPDATA" if IS_WINDOWS else "XDG_CACHE_HOME"] = str(self.root / "cache")
        return self.root / "cache/toolplane"

    def run(self, *args, code=0, input="", cwd=None, env=None):
        command = [BINARY, *map(str, args)]
        done = subprocess.run(
            command,
            cwd=cwd or self.folder,
            env={**self.env, **(env or {})},
            input=input,
            capture_output=True,
            text=True,
        )
        assert code is None or done.returncode == code, f"exit {done.returncode}\n{done.stdout}\n{done.stderr}"
        return done

    def json(self, *args, **options):
        return json.loads(self.run(*args, "--json", **options).stdout)

    def spawn(self, *command, env=None, **options):
        options = {
            "stdin": subprocess.DEVNULL,
            "stdout": self.stderr,
            "stderr": self.stderr,
            "cwd": self.folder,
            **options,
        }
        process = self.enter_context(
            subprocess.Popen(list(map(str, command)), env={**self.env, **(env or {})}, text=True, **options)
        )
        self.callback(stop, process)
        return process

    def listen(self, *command, port=None, **options):
        """Starts a server, with PORT in its command or environment replaced by a free one."""
        port = port or free_port()
        process = self.spawn(
            *(port if word == "PORT" else word for word in command),
            env={"PORT": str(port), **options.pop("env", {})},
            **options,
        )
        eventually(lambda: is_listening(port) or process.poll() is not None)
        assert process.poll() is None, self.log.read_text()
        process.port, process.url = port, f"http://127.0.0.1:{port}"
        return process

    def log_in(self, name, group="mcp"):
        """As over SSH: follows the printed address, and pastes where it leads."""
        process = self.spawn(
            BINARY, group, "login", name, "--no-browser", stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )
        page = process.stdout.readline().strip()
        assert page, "no address was printed"
        process.communicate(httpx2.get(page, trust_env=False).headers["location"] + "\n")
        assert process.returncode == 0, "the login failed"

    def nginx(self, servers, port):
        folders = "".join(f"{kind}_temp_path tmp; " for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
        text = (
            f"daemon off; master_process off; pid nginx.pid; events {{}} http {{ access_log off; {folders} {servers} }}"
        )
        (self.root / "nginx.conf").write_text(text)
        return self.listen(need("nginx"), "-p", self.root, "-c", "nginx.conf", "-e", "stderr", port=port)

    def http(self, *args, **options):
        return self.listen(BINARY, "serve", "mcp", "--transport", "http", "--port", "PORT", *args, **options)

    def wire(self, *args, greet=True, **options):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        wire = Wire(self.spawn(BINARY, "serve", "mcp", *args, **pipes, **options))
        if greet:
            wire.greet()
        return wire

    def connect(self, transport, **options):
        portal = self.enter_context(start_blocking_portal())
        return Agent(portal, self.enter_context(portal.wrap_async_context_manager(Client(transport, **options))))

    def agent(self, *args, **options):
        server = StdioServerParameters(command=str(BINARY), args=["serve", "mcp", *args], env=self.env, cwd=self.folder)
        return self.connect(stdio_client(server, self.stderr), **options)


def stop(process):
    process.terminate()
    try:
        process.wait(10)
    except subprocess.TimeoutExpired:
        process.kill()
    if process.stdin:
        with contextlib.suppress(BrokenPipeError):
            process.stdin.close()
