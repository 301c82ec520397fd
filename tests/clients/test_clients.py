"""Real Claude Code and Codex, with a throw-away home, no network, and a scripted model. Run by `make test-clients`."""

import json
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from support import BINARY, FIXTURES, NODE, ROOT, TOOLS, eventually, faulty, lab, lines


@pytest.fixture
def client(project):
    assert os.environ.get("TOOLPLANE_TEST_LOOPBACK_ONLY") == "1", "these clients run only where the network is closed"
    (project.root / "bin").mkdir()
    (project.root / "bin/toolplane").symlink_to(BINARY)
    project.env["PATH"] = f"{project.root / 'bin'}:{TOOLS / 'clients/node_modules/.bin'}:{NODE.parent}:/usr/bin:/bin"

    def run(*command, cwd=None, **env):
        done = subprocess.run(
            command,
            cwd=cwd or project.folder,
            env={**project.env, **env},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run


def model(project, *steps):
    script = [json.dumps(steps)] if steps else []
    return project.listen(
        sys.executable, FIXTURES / "scripted_model.py", "PORT", project.root / "requests", *script
    ).url


def ask_claude(client, url, **options):
    env = {"ANTHROPIC_BASE_URL": url, "ANTHROPIC_API_KEY": "scripted", "CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC": "1"}
    return client("claude", "-p", "Go.", "--allowedTools", "mcp__toolplane", **env, **options).replace("\\", "")


def codex_settings(url, *settings):
    settings = [
        'model="scripted"',
        'model_provider="local"',
        f'model_providers.local={{name="local", base_url="{url}/v1", wire_api="responses"}}',
        'mcp_servers.toolplane.default_tools_approval_mode="approve"',
        *settings,
    ]
    return [word for setting in settings for word in ("-c", setting)]


def ask_codex(client, url, *settings, **options):
    words = codex_settings(url, *settings)
    return client("codex", "exec", "--skip-git-repo-check", *words, "Go.", **options).replace("\\", "")


def check(answer):
    assert "await s.echo()" in answer and '"status":"success","value":{"n":42}' in answer, answer


def test_claude_code(project, client):
    project.configure({"s": faulty()})
    client("claude", "mcp", "add", "toolplane", "--", "toolplane", "serve", "mcp", "--config", "./toolplane.toml")
    assert "Connected" in client("claude", "mcp", "list")
    check(ask_claude(client, model(project)))


def test_codex(project, client):
    project.configure({"s": faulty()})
    client("toolplane", "install", "codex")
    check(ask_codex(client, model(project)))


def test_one_set_up_serves_two_clients_in_two_projects_and_takes_a_new_server(project, client):
    for command in ("init --user", "cli allow --user git rg", "install claude", "install codex"):
        client("toolplane", *command.split(), cwd=project.home)
    look = "[open('notes.txt').read().strip(), await rg('TODO').lines(), await git.log(format='%s').lines()]"
    wait = "while not os.path.exists('added'):\n    await asyncio.sleep(0.1)"
    call = "[kept, (await late.echo(n=1))['arguments']]"
    url = model(project, *(("execute_code", {"code": code}) for code in (f"kept = {look}", wait, call)))
    folders = [project.repository(name) for name in ("alpha", "beta")]
    with ThreadPoolExecutor() as pool:
        answers = [
            pool.submit(ask, client, url, cwd=at) for ask, at in zip((ask_claude, ask_codex), folders, strict=True)
        ]
        eventually(lambda: [run["status"] for run in project.json("runs")].count("success") >= 2, 120)
        server = faulty()
        client("toolplane", "mcp", "add", "--user", "late", "--", server["command"], *map(str, server["args"]))
        for folder in folders:
            (folder / "added").touch()
    for answer, name in zip(answers, ("alpha", "beta"), strict=True):
        assert f'[["TODO in {name}",["notes.txt:TODO in {name}"],["{name}"]],{{"n":1}}]' in answer.result()


def test_codex_collects_a_job_that_outlasts_its_timeout(project, client):
    log = project.root / "calls"
    project.configure({"s": faulty("delay=12", f"log={log}")}, limits={"reply_seconds": 2})
    client("toolplane", "install", "codex")
    start = {"code": "(await s.act(verdict='passed'))['arguments']", "background": True}
    url = model(project, ("execute_code", start), ("execute_code", {"wait": "RUN"}))
    answer = ask_codex(client, url, "mcp_servers.toolplane.tool_timeout_sec=5")
    assert answer.count('"status":"running"') >= 3 and '"status":"success","value":{"verdict":"passed"}' in answer
    assert sum("call" in entry for entry in lines(log)) == 1


def test_codex_is_told_of_the_run_that_it_gave_up_on(project, client):
    project.configure({"s": faulty()})
    client("toolplane", "install", "codex")
    url = model(project, *(("execute_code", {"code": code}) for code in ("await s.act()\nawait s.hang()", "1")))
    answer = ask_codex(client, url, "mcp_servers.toolplane.tool_timeout_sec=10")
    assert "finished: mcp:s/act (1). Calls whose outcome is unknown: mcp:s/hang (1)" in answer, answer


@pytest.mark.parametrize("always_load", [True, False])
@pytest.mark.parametrize("name", ["claude", "gpt-5.5", "gpt-6.3-astra"])
def test_with_tool_search_on_the_first_request_has_the_calls(project, client, name, always_load):
    project.configure({"lab": lab()}, toolplane={"always_load": always_load})
    # Codex does not pass this on, so its server would look in another cache.
    del project.env["XDG_CACHE_HOME"]
    client("toolplane", "mcp", "status")
    client("toolplane", "install", "claude" if name == "claude" else "codex")
    call = ("execute_code", {"code": "await lab.get_user('ada')"})
    # The newest models of Codex call tools from its own code mode, which the scripted one does not speak.
    calls_at_once = always_load and name != "gpt-6.3-astra"
    url = project.listen(
        sys.executable,
        FIXTURES / "scripted_model.py",
        "PORT",
        project.root / "requests",
        json.dumps([call] * calls_at_once),
    ).url
    if name == "claude":
        answer = ask_claude(client, url, ENABLE_TOOL_SEARCH="true")
    else:
        answer = ask_codex(client, url, f'model="{name}"')
    first = lines(project.root / "requests")[0]
    first["tools"] = [tool for tool in first.get("tools", []) if not tool.get("defer_loading")]
    assert re.search("ToolSearch|tool_search|deferred", json.dumps(first))
    assert ("lab.get_user(name)" in json.dumps(first)) == always_load
    assert ('"value":{"name":"ada"' in answer) == calls_at_once


@pytest.mark.parametrize("name", ["claude", "codex"])
def test_install_and_uninstall_can_run_twice(client, name):
    for verb in ("install", "install", "uninstall", "uninstall"):
        client("toolplane", verb, name)
        assert ("serve mcp" in client(name, "mcp", "list")) == (verb == "install")


def test_the_plugin_is_valid(client):
    for path in (ROOT, ROOT / "plugin"):
        assert "passed" in client("claude", "plugin", "validate", path)
