"""Real Claude Code and Codex, with a throw-away home, no network, and a scripted model. Run by `make test-clients`."""

import os
import subprocess
import sys

import pytest

from support import BINARY, FIXTURES, NODE, ROOT, TOOLS, faulty


@pytest.fixture
def client(project):
    assert os.environ.get("TOOLPLANE_TEST_LOOPBACK_ONLY") == "1", "these clients run only where the network is closed"
    (project.root / "bin").mkdir()
    (project.root / "bin/toolplane").symlink_to(BINARY)
    project.env["PATH"] = f"{project.root / 'bin'}:{TOOLS / 'clients/node_modules/.bin'}:{NODE.parent}:/usr/bin:/bin"
    project.configure({"s": faulty()})
    project.model = project.listen(
        sys.executable, FIXTURES / "scripted_model.py", "PORT", project.root / "requests"
    ).url

    def run(*command, **env):
        done = subprocess.run(
            command,
            cwd=project.folder,
            env={**project.env, **env},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run


def check(answer):
    plain = answer.replace("\\", "")
    assert "await s.echo()" in plain and '"status":"success","value":{"n":42}' in plain, answer


def test_claude_code(project, client):
    client("claude", "mcp", "add", "toolplane", "--", "toolplane", "serve", "mcp", "--config", "./toolplane.toml")
    assert "Connected" in client("claude", "mcp", "list")
    env = {
        "ANTHROPIC_BASE_URL": project.model,
        "ANTHROPIC_API_KEY": "scripted",
        "CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC": "1",
    }
    check(client("claude", "-p", "Go.", "--allowedTools", "mcp__toolplane", **env))


def test_codex(project, client):
    (project.home / ".codex").mkdir()
    provider = f'model = "scripted"\nmodel_provider = "local"\n[model_providers.local]\nname = "local"\nbase_url = "{project.model}/v1"\nwire_api = "responses"\n'
    (project.home / ".codex/config.toml").write_text(provider)
    client("toolplane", "install", "codex")
    check(
        client(
            "codex",
            "exec",
            "--skip-git-repo-check",
            "-c",
            'mcp_servers.toolplane.default_tools_approval_mode="approve"',
            "Go.",
        )
    )


@pytest.mark.parametrize("name", ["claude", "codex"])
def test_install_and_uninstall_can_run_twice(client, name):
    for verb in ("install", "install", "uninstall", "uninstall"):
        client("toolplane", verb, name)
        assert ("serve mcp" in client(name, "mcp", "list")) == (verb == "install")


def test_the_plugin_is_valid(client):
    for path in (ROOT, ROOT / "plugin"):
        assert "passed" in client("claude", "plugin", "validate", path)
