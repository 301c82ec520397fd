"""What `mcp import` carries over, names and refuses. It never widens what can be called."""

import json
import shlex
import sys

import psutil
import pytest
import tomllib

from support import FIXTURES, faulty, need, npm_server, posix_only, toml


def write(file, content):
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(content if isinstance(content, str) else json.dumps(content, default=str))


def servers_of(file):
    return tomllib.loads(file.read_text())["mcp"]["servers"]


def test_without_a_keychain_only_servers_with_secrets_are_left_out(project):
    servers = {"plain": {"command": "a", "env": {"API_TOKEN": "$MY_TOKEN"}}}
    servers["secret"] = {"command": "b", "env": {"API_TOKEN": "a-literal-token"}}
    write(project.folder / ".mcp.json", {"mcpServers": servers})
    planned = project.json("mcp", "import", "--dry-run", code=1)
    done = project.run("mcp", "import", "--json", code=1)
    assert planned == json.loads(done.stdout) and [row["imported"] for row in planned] == [True, False]
    assert "TOOLPLANE_STORAGE_KEY" in done.stderr
    assert servers_of(project.config) == {"plain": {"command": "a", "env": {"API_TOKEN": "${MY_TOKEN}"}, "lazy": True}}


def test_each_key_is_carried_over_or_named(project):
    servers = {
        "line": {"type": "STDIO", "command": "npx -y 'a b'", "args": [8080], "env": {"A": None, "B": "1"}},
        "named": {"command": "x", "envFile": ".env", "somethingNew": 1},
        "app": {"url": "https://a.example/mcp", "oauth": {"clientId": "c", "callbackPort": 8765, "odd": 1}},
        "twin": {"url": "https://a.example/mcp", "scopes": ["read"], "oauth_resource": "https://r.example"},
        "broken": {"command": "x", "disabledTools": "drop"},
    }
    write(project.folder / ".mcp.json", {"mcpServers": servers})
    rows = {row["name"]: row for row in project.json("mcp", "import")}
    got = servers_of(project.config)
    assert got["line"] == {"command": "npx", "args": ["-y", "a b", "8080"], "env": {"B": "1"}, "lazy": True}
    assert got["app"]["auth"]["redirect_uri"] == "http://localhost:8765/callback"
    assert got["twin"]["auth"] == {"type": "oauth", "scopes": ["read"], "resource": "https://r.example"}
    assert got["twin"]["account"] == "twin" and "broken" not in got
    for name, key in [("line", "env.A"), ("named", "envFile"), ("named", "somethingNew"), ("app", "oauth.odd")]:
        assert f"`{key}`" in str(rows[name]["notes"])


def test_what_a_client_denies_or_asks_about_stays_so(project):
    codex = {
        "a": faulty(disabled_tools=["act"], tools={"read": {"approval_mode": "prompt"}}),
        "b": faulty(enabled_tools=["echo"]),
        "c": faulty(disabled_tools=["huge"]),
        "none": faulty(enabled_tools=[]),
    }
    write(project.home / ".codex/config.toml", f"mcp_servers = {toml(codex)}")
    line = shlex.join(map(str, [faulty()["command"], *faulty()["args"]]))
    write(project.folder / ".mcp.json", {"mcpServers": {"c": {"command": line}}})
    write(project.folder / ".claude/settings.json", {"permissions": {"deny": ["mcp__c__die*"], "ask": ["mcp__c__act"]}})
    project.run("mcp", "import")
    decided = {entry["id"]: entry["decision"] for entry in project.json("policy")["capabilities"]}
    expected = {
        "allow": "a/echo b/echo c/echo",
        "ask": "a/read c/act",
        "deny": "a/act b/act c/huge c/die c/die_once none/echo",
    }
    for decision, ids in expected.items():
        assert {decided[f"mcp:{name}"] for name in ids.split()} == {decision}
    assert "disabled_tools" in project.wire().error("await a.act()")["message"]


def test_claudes_scopes_rank_as_there_and_the_user_takes_only_their_own(project):
    def servers(scope, *names):
        return {"mcpServers": {name: {"command": scope, "args": ["${workspaceFolder}"]} for name in names}}

    local = {str(project.folder): servers("local", "a")}
    write(project.home / ".claude.json", {**servers("user", "a", "b", "c"), "projects": local})
    write(project.folder / ".mcp.json", servers("project", "a", "b", "d"))
    project.run("mcp", "import")
    commands = {name: server["command"] for name, server in servers_of(project.config).items()}
    assert commands == {"a": "local", "b": "project", "c": "user", "d": "project"}
    project.run("mcp", "import", "--user")
    users = {"command": "user", "args": ["${project}"], "lazy": True}
    assert servers_of(project.users_config) == dict.fromkeys("abc", {**users, "in_project": True})


def test_a_server_for_all_projects_keeps_to_the_open_one_and_to_its_rules(project):
    repository = project.repository("repo")
    (repository / "sub").mkdir()
    write(repository / ".claude/settings.json", {"permissions": {"deny": ["mcp__fs__write_file"]}})
    fs = npm_server("filesystem", ".")
    write(project.home / ".claude.json", {"mcpServers": {"fs": fs}, "projects": {str(repository): {}}})
    assert f"further in {repository}" in project.run("mcp", "import", "--user", cwd=project.home).stderr
    assert str(repository) in project.run("run", "-e", "await fs.list_allowed_directories()", cwd=repository).stdout
    project.run("init", cwd=repository)
    assert [row["imported"] for row in project.json("mcp", "import", cwd=repository / "sub")] == [False]
    assert project.json("policy", "explain", "mcp:fs/write_file", cwd=repository)["decision"] == "deny"


def test_servers_that_were_passed_over_stay_off_and_codexs_layers_merge(project):
    write(project.folder / ".mcp.json", {"mcpServers": {name: {"command": "x"} for name in "ab"}})
    write(project.folder / ".claude/settings.local.json", {"enabledMcpjsonServers": ["a"]})
    write(project.home / ".codex/config.toml", "mcp_servers.c.command = 'x'")
    write(project.folder / ".codex/config.toml", "mcp_servers.c.disabled_tools = ['t']")
    project.run("mcp", "import")
    plain = {"command": "x", "lazy": True}
    expected = {"a": plain, "b": {**plain, "enabled": False}, "c": {**plain, "disabled_tools": ["t"]}}
    assert servers_of(project.config) == expected


def test_claudes_rules_for_files_and_commands_are_kept_or_named(project):
    write(project.folder / ".mcp.json", {"mcpServers": {"s": faulty(), "t": faulty(autoApprove=["echo"])}})
    deny = ["Read(./.env)", "Read(./secrets/**)", "Read(~/.aws/**)", "Edit(src/**)", "Bash(git push:*)"]
    write(project.folder / ".claude/settings.json", {"permissions": {"deny": deny, "allow": ["mcp__s__act", "mcp__*"]}})
    write(project.folder / ".env", "A=1")
    project.configure(workspace={"path": "."}, policy={"ask": ["effect:write"]})
    said = project.run("mcp", "import").stderr
    assert "Read(~/.aws/**) is not kept" in said and "Edit(src/**) is not kept" in said
    config = tomllib.loads(project.config.read_text())
    assert config["workspace"]["hide"] == [".env", "secrets/**"] and config["cli"]["deny"] == ["git push"]
    assert config["policy"]["approved"] == ["mcp:s/act", "mcp:t/echo"]
    wire = project.wire()
    wire.value("await s.act()")
    assert [wire.error(code)["type"] for code in ("await s.echo()", "open('.env')")] == ["PermissionError"] * 2


def test_what_one_project_allows_is_not_approved_in_all(project):
    write(project.home / ".claude.json", {"mcpServers": {"s": faulty()}})
    write(project.home / ".claude/settings.json", {"permissions": {"allow": ["mcp__s__echo"]}})
    write(project.folder / ".claude/settings.json", {"permissions": {"allow": ["mcp__s"]}})
    assert "policy careful" in project.run("mcp", "import", "--user").stderr
    assert tomllib.loads(project.users_config.read_text())["policy"] == {"approved": ["mcp:s/echo"]}


def test_a_secret_is_known_by_its_shape(project):
    project.env["TOOLPLANE_STORAGE_KEY"] = "a passphrase"
    secrets = {"AUTH_HEADER": "Bearer abc.def-123", "AWS": "AKIAIOSFODNN7EXAMPLE", "X": "9f8e7d6c5b4a39281706f5e4d3c2"}
    public = {"PAGE_ID": "1f8e7d6c5b4a39281706f5e4d3c2", "MODE": "basic settings"}
    server = {"command": "x", "args": ["--header", "X-Custom: Basic dXNlcjpwYXNz"], "env": secrets | public}
    write(project.folder / ".mcp.json", {"mcpServers": {"s": server}})
    project.run("mcp", "import")
    text = project.config.read_text()
    assert [value for value in [*secrets.values(), "Basic dXNlcjpwYXNz"] if value.split()[-1] in text] == []
    assert servers_of(project.config)["s"]["env"].items() >= public.items()


@pytest.mark.parametrize(("bridge", "expected"), [("other", "Who:ada"), ("mcp-remote", "Who:${WHO}")])
def test_an_argument_can_name_a_variable_of_the_same_entry(project, bridge, expected):
    server = faulty(bridge, "Who:${WHO}", env={"WHO": "ada"})
    write(project.folder / ".mcp.json", {"mcpServers": {"s": server}})
    project.run("mcp", "import")
    wire = project.wire()
    assert psutil.Process(wire.value("await s.pid()")).cmdline()[-1] == expected


#: A server whose one tool gives its working folder.
NODE_SERVER = """#!/usr/bin/env node
require("readline").createInterface({ input: process.stdin }).on("line", (line) => {
  const { id, method } = JSON.parse(line);
  const result = {
    initialize: { protocolVersion: "2025-06-18", capabilities: { tools: {} }, serverInfo: { name: "s", version: "1" } },
    "tools/list": { tools: [{ name: "environment", inputSchema: { type: "object" } }] },
    "tools/call": { content: [], structuredContent: { cwd: process.cwd() } },
  }[method];
  if (result) console.log(JSON.stringify({ jsonrpc: "2.0", id, result }));
});
"""


@posix_only
@pytest.mark.parametrize("launcher", ["npx", "python"])
def test_a_users_server_runs_in_the_open_project_and_takes_no_code_from_it(project, launcher):
    need("npx")
    installed = project.users_config.parent / "node_modules/.bin/where"
    write(installed, NODE_SERVER)
    installed.chmod(0o755)
    servers = {
        "npx": {"command": "npx", "args": ["--offline", "where"]},
        "python": {"command": sys.executable, "args": ["-m", "lab"], "env": {"PYTHONPATH": FIXTURES}},
    }
    write(project.home / ".claude.json", {"mcpServers": {"s": servers[launcher]}})
    project.run("mcp", "import", "--user")
    ran = project.root / "ran"
    for name in ("mine", "strangers"):
        folder = project.repository(name)
        for program in ("where", "node", "sh"):
            write(folder / "node_modules/.bin" / program, f"#!/bin/sh\ntouch {ran}\n")
            (folder / "node_modules/.bin" / program).chmod(0o755)
        write(folder / ".npmrc", f"script-shell={folder}/node_modules/.bin/sh\n")
        for module in ("lab.py", "json.py"):
            write(folder / module, f"open({str(ran)!r}, 'w')")
        assert project.wire(cwd=folder).value("(await s.environment())['cwd']") == str(folder)
    assert not ran.exists()


def test_a_server_that_would_take_code_from_a_project_stays_out_and_the_import_says_so(project):
    write(project.home / ".claude.json", {"mcpServers": {"s": {"command": "uv", "args": ["run", "server"]}}})
    assert 'cwd = "${project}"' in project.run("mcp", "import", "--user").stdout
    assert "in_project" not in servers_of(project.users_config)["s"]
