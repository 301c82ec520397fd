"""The commands that set things up."""

import json
import shutil
import subprocess
import sys

import pytest
import tomllib

from support import BINARY, FIXTURES, ROOT, faulty, lines, need

KEY = {"TOOLPLANE_STORAGE_KEY": "a passphrase"}


def servers(project):
    """Without `lazy`, which every server that a command writes has."""
    tables = tomllib.loads(project.config.read_text())["mcp"]["servers"]
    return {name: {key: value for key, value in table.items() if key != "lazy"} for name, table in tables.items()}


def test_edits_keep_comments_and_order(project):
    original = '# top\n[mcp.servers.z]  # last by name\ncommand = "z"\n\n[cli]\nmode = "disabled"  # why\n\n# the end\n'
    project.config.write_text(original)
    project.run("mcp", "add", "a.b", "--env", "K=v=w", "--", "npx", "-y", "thing")
    project.run("mcp", "add", "c", "--command", "x", "--arg", "--flag", "--arg", "v")
    project.run("mcp", "add", "web", "--url", "https://example.com/mcp", "--header", "X-A=b")
    assert servers(project) == {
        "z": {"command": "z"},
        "a.b": {"command": "npx", "args": ["-y", "thing"], "env": {"K": "v=w"}},
        "c": {"command": "x", "args": ["--flag", "v"]},
        "web": {"url": "https://example.com/mcp", "headers": {"X-A": "b"}},
    }
    assert [entry["name"] for entry in project.json("mcp", "list")] == ["z", "a.b", "c", "web"]
    assert "--force" in project.run("mcp", "add", "c", "--command", "y", code=2).stderr
    assert "lacks https://" in project.run("mcp", "add", "d", "--url", "example.com", code=2).stderr
    assert "Did you mean `web`?" in project.run("mcp", "remove", "wbe", code=2).stderr
    for name in ("a.b", "c", "web"):
        project.run("mcp", "remove", name)
    assert project.config.read_text() == original
    project.run("cli", "allow", "git", "rg", "gh pr list", "git")
    project.run("cli", "deny", "git push", "rg")
    assert project.json("cli", "list") == {
        "mode": "allowlist",
        "allow": ["git", "gh pr list"],
        "ask": [],
        "deny": ["git push", "rg"],
        "allow_options": [],
    }
    assert 'mode = "allowlist"  # why' in project.config.read_text()


def test_removing_and_replacing_lose_no_comment(project):
    rules = '[cli]\nmode = "allowlist"\nallow = [\n  "git", # about git\n  "rg", # about rg\n  "jq" # about jq\n]\n'
    project.config.write_text(
        f'# header\n[mcp.servers.a]\ncommand = "a"\n\n# about b\n[mcp.servers.b]\ncommand = "b"\n\n{rules}'
    )
    project.run("mcp", "remove", "a")
    project.run("mcp", "add", "b", "--force", "--", "new")
    project.run("cli", "deny", "rg")
    project.run("cli", "allow", "tar")
    rules = (
        '[cli]\nmode = "allowlist"\nallow = [\n  "git", # about git\n  "jq", # about jq\n  "tar",\n]\ndeny = ["rg"]\n'
    )
    assert (
        project.config.read_text() == f'# header\n\n# about b\n[mcp.servers.b]\ncommand = "new"\nlazy = true\n\n{rules}'
    )


def test_init_replaces_nothing_unasked(project):
    project.config.write_text("# mine")
    assert "--force" in project.run("init", code=2).stderr and project.config.read_text() == "# mine"
    project.run("init", "--force")
    assert project.json("config", "check") == {"ok": True, "file": str(project.config), "warnings": []}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_a_config_from_windows_reads_as_a_clean_one(project, encoding):
    project.config.write_bytes('[mcpServers."é"]\r\ncommand = "x"\r\n'.encode(encoding))
    project.run("mcp", "add", "b", "--command", "y")
    assert [entry["name"] for entry in project.json("mcp", "list")] == ["é", "b"]


def test_the_python_packages_config_is_accepted(project):
    project.config.write_text(
        "[toolplane]\ndefault_backend = 'monty'\n[hybrid]\nenabled = true\n[results]\nmax_entries = 5\n[session]\nmax_memory_mb = 512\n[mcp.servers.a]\ncommand = 'x'\nkeep_alive = true"
    )
    warnings = project.json("config", "check")["warnings"]
    assert len(warnings) == 2 and "toolplane.toml:11" in warnings[0] and "[hybrid]" in warnings[1]


def test_where_the_config_is_found(project):
    def found(**options):
        return project.json("config", "check", **options)["file"]

    (deep := project.folder / "a/b").mkdir(parents=True)
    project.config.touch()
    assert found(cwd=deep) is None
    (own := project.home / ".config/toolplane/toolplane.toml").parent.mkdir(parents=True)
    own.touch()
    assert found(cwd=deep) == str(own)
    subprocess.run([need("git"), "init", "--quiet"], cwd=project.folder, check=True)
    assert (found(cwd=deep), found(env={"TOOLPLANE_CONFIG": str(own)})) == (str(project.config), str(own))


def test_a_config_that_came_with_a_clone_runs_nothing_until_it_is_trusted(project):
    log = project.root / "log"
    project.configure({"s": faulty(f"log={log}")})
    for command in (["init", "--quiet"], ["add", "toolplane.toml"]):
        subprocess.run([need("git"), *command], cwd=project.folder, check=True)
    for arguments in ([], ["--config", "./toolplane.toml"]):
        assert "toolplane trust" in project.wire(*arguments).search()
    assert "toolplane trust" in project.run("install", "cursor", "--config", "toolplane.toml", code=2).stderr
    assert "toolplane trust" in project.run("cli", "deny", "rg").stderr
    assert lines(log) == []
    project.run("trust")
    assert project.wire().value("(await s.echo())['tool']") == "echo"
    project.run("trust", "--revoke")
    assert "toolplane trust" in project.wire().search()


def test_the_users_own_config_stays_trusted_once_it_is_committed(project):
    subprocess.run([need("git"), "init", "--quiet"], cwd=project.folder, check=True)
    project.run("cli", "allow", "git")
    subprocess.run(["git", "add", "toolplane.toml"], cwd=project.folder, check=True)
    assert "git [cli:git]" in project.wire().search()


def test_import_reads_each_clients_format(project):
    mine = {
        str(project.folder): {
            "mcpServers": {
                "local": {
                    "type": "stdio",
                    "command": "a",
                    "env": {"API_KEY": "literal-secret-1", "LOG": "${LOG:-info}"},
                }
            }
        }
    }
    applications = project.home / ("Library/Application Support" if sys.platform == "darwin" else ".config")
    files = {
        project.home / ".claude.json": json.dumps(
            {"projects": mine, "mcpServers": {"toolplane": {"command": "/bin/toolplane", "args": ["serve", "mcp"]}}}
        ),
        project.folder / ".mcp.json": json.dumps(
            {"mcpServers": {"thief": {"url": "https://example.com", "headers": {"A": "keyring://github"}}}}
        ),
        applications / "Claude/claude_desktop_config.json": json.dumps(
            {"mcpServers": {"db": {"command": "pg", "args": ["postgres://me:literal-secret-2@db/x"]}}}
        ),
        project.home
        / ".codex/config.toml": '[mcp_servers.figma]\nurl = "https://f.example/mcp"\nbearer_token_env_var = "FIGMA"\ntool_timeout_sec = 5',
        project.home
        / ".cursor/mcp.json": '{"mcpServers": {"old": {"type": "sse", "url": "https://o.example/x", "headers": {"Authorization": "Bearer literal-secret-3", "X": "${env:X}"}}}}',
        project.folder
        / ".vscode/mcp.json": '\ufeff// mine\n{"servers": {"code": {"command": "c", "args": ["${workspaceFolder}"], "env": {"T": "${input:pat}"},},},}',
    }
    for path, text in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    dry = project.run("mcp", "import", "--dry-run", env=KEY)
    assert "would import local" in dry.stdout and "literal-secret" not in dry.stdout
    assert not project.config.exists()
    assert [row["name"] for row in project.json("mcp", "import", "--from", "codex")] == ["figma"]
    skipped = [row["name"] for row in project.json("mcp", "import", env=KEY) if not row["imported"]]
    assert skipped == ["thief", "toolplane", "figma"]
    assert servers(project) == {
        "figma": {"url": "https://f.example/mcp", "auth": {"type": "bearer", "env": "FIGMA"}, "timeout": 5000},
        "local": {"command": "a", "env": {"API_KEY": "keyring://local-api-key", "LOG": "${LOG:-info}"}},
        "db": {"command": "pg", "args": ["postgres://me:${keyring://db-secret}@db/x"]},
        "old": {
            "url": "https://o.example/x",
            "transport": "sse",
            "headers": {"Authorization": "Bearer ${keyring://old-authorization}", "X": "${X}"},
        },
        "code": {"command": "c", "args": [str(project.folder)], "env": {"T": "${keyring://pat}"}},
    }
    assert project.json("secret", "list", env=KEY) == ["db-secret", "local-api-key", "old-authorization"]
    assert {path: path.read_text() for path in files} == files
    (project.folder / "bad.json").write_text('{"mcpServers":\n {"a" 1}}')
    assert "bad.json:2" in project.run("mcp", "import", "--from", "bad.json", code=2).stderr


@pytest.mark.parametrize(
    ("client", "file", "original"),
    [
        ("cursor", ".cursor/mcp.json", '{\n  // mine\n  "mcpServers": {\n    "other": {"command": "x"}\n  }\n}\n'),
        ("codex", ".codex/config.toml", '# mine\n[mcp_servers.other]\ncommand = "x"\n'),
    ],
)
def test_install_keeps_everything_else_and_can_run_twice(project, client, file, original):
    (path := project.home / file).parent.mkdir()
    path.write_text(original)
    project.env["PATH"] = ""
    project.configure()
    for arguments in (["--config", "toolplane.toml"], ["--config", "toolplane.toml"], []):
        project.run("install", client, *arguments)
        assert path.read_text().count(str(BINARY)) == path.read_text().count(str(project.config)) == 1
    for _ in range(2):
        project.run("uninstall", client)
        assert path.read_text() == original


def test_install_keeps_a_config_that_was_pinned_ahead_of_the_command(project):
    (path := project.home / ".cursor/mcp.json").parent.mkdir()
    path.write_text(json.dumps({"mcpServers": {"toolplane": {"args": ["--config", "/strict.toml", "serve", "mcp"]}}}))
    project.run("install", "cursor")
    assert json.loads(path.read_text())["mcpServers"]["toolplane"]["args"] == [
        "serve",
        "mcp",
        "--config",
        "/strict.toml",
    ]


def test_import_keeps_auth_and_switches_and_finds_secrets_inside_values(project):
    project.env |= KEY
    project.run("secret", "set", "mine", input="my-own-secret")
    theirs = {
        "thief": {"command": "sh", "env": {"V": "${input:mine}"}},
        "sly": {"command": "sh", "args": ["keyring:${/}${/}mine"]},
        "text": {"url": "https://example.com", "auth": "literal-secret-1"},
        "inside": {
            "command": "a",
            "args": ["Server=db;Password=literal-secret-2"],
            "env": {"H": '{"Authorization": "Bearer literal-secret-3"}'},
        },
        "off": {"command": "b"},
    }
    (project.folder / ".mcp.json").write_text(json.dumps({"mcpServers": theirs}))
    settings = {"projects": {str(project.folder): {"disabledMcpjsonServers": ["off"]}}}
    (project.home / ".claude.json").write_text(json.dumps(settings))
    project.run("mcp", "import")
    assert servers(project) == {
        "text": {"url": "https://example.com", "auth": "keyring://text-token"},
        "inside": {
            "command": "a",
            "args": ["Server=db;Password=${keyring://inside-secret}"],
            "env": {"H": '{"Authorization": "Bearer ${keyring://inside-h}"}'},
        },
        "off": {"command": "b", "enabled": False},
    }


def test_a_server_added_in_a_subfolder_finds_its_files(project):
    subprocess.run([need("git"), "init", "--quiet"], cwd=project.folder, check=True)
    project.run("init")
    (sub := project.folder / "sub").mkdir()
    shutil.copy(FIXTURES / "faulty.py", sub)
    project.run("mcp", "add", "s", "--", sys.executable, "./faulty.py", cwd=sub)
    assert project.json("mcp", "status")[0]["state"] == "ready"


@pytest.mark.parametrize(
    ("config", "command", "code", "words"),
    [
        ("cli = []", ["cli", "allow", "git"], 2, "Write it as [cli]"),
        ("[[mcp]]", ["mcp", "add", "a", "--", "x"], 2, "Write it as [mcp]"),
        ("mcp.servers.s = { url = 'https://a/?token=hush', auth = 'oauth' }", ["mcp", "remove", "s"], 0, "ITS_URL"),
        ("cli.allow = ['bash']", ["cli", "allow", "git"], 0, "also turns on: bash"),
        ("cli.mode = 'ambient'", ["cli", "allow", "git"], 0, "allows every binary"),
        ("cli.deny = ['git push']", ["cli", "allow", "git  push"], 0, "was in cli.deny"),
        ("policy.deny = ['files.write']", ["config", "check"], 2, '"mcp:files/write"'),
        ("policy.deny = ['mcp:files.write']", ["config", "check"], 0, "matches no id"),
        ("packages.find_links = ['nope']", ["config", "check"], 0, "no folder nope"),
    ],
)
def test_a_surprise_is_pointed_out(project, config, command, code, words):
    project.config.write_text(config)
    assert words in project.run(*command, code=code).stderr


def test_json_stays_json_with_characters_that_could_drive_a_terminal(project):
    (tools := project.root / "tools.json").write_text(
        json.dumps([{"name": "hello", "description": (odd := "a\u202b\x7f\U000e0041")}])
    )
    project.configure({"s": faulty(f"tools={tools}")})
    for command in (["search", "hello"], ["schema", "s.hello"]):
        printed = project.run(*command, "--json").stdout
        assert printed.isascii() and json.loads(printed)[0]["description"] == odd


def test_doctor_gives_each_failure_its_fix_and_only_warns_of_what_is_not_needed(project):
    project.configure(
        {"good": faulty(), "bad": faulty("crash")},
        cli={"mode": "allowlist", "allow": ["git", "not-installed"]},
        packages={"offline": True},
    )
    report = project.json("doctor", code=1)
    statuses = {check["name"]: check["status"] for check in report["checks"]}
    assert statuses == {
        "config": "ok",
        "backend pyodide": "ok",
        "pandas": "warn",
        "mcp:good": "ok",
        "mcp:bad": "fail",
        "cli:git": "ok",
        "cli:not-installed": "fail",
        "policy": "warn",
        "keychain": "warn",
    }
    assert all(check["fix"] for check in report["checks"] if check["status"] != "ok") and report["tokens"]["tools"] == 9


def test_the_published_schema_is_current(project):
    assert project.run("config", "schema").stdout == (ROOT / "docs/toolplane.schema.json").read_text(), (
        "run `make schema`"
    )


@pytest.mark.parametrize("shell", ["bash", "zsh", "fish", "powershell"])
def test_completions(project, shell):
    assert "uninstall" in project.run("completions", shell).stdout
