"""The manual's examples run, and its links lead somewhere."""

import json
import re
import shlex
import shutil
import subprocess
import sys

import pytest

from support import BINARY, ROOT, WHEELS, eventually, faulty, lab, need, npm_server, posix_only, toml

pytestmark = posix_only

README, DOCS = ROOT / "README.md", ROOT / "docs"
PAGES = [README, *sorted(DOCS.glob("*.md"))]


def blocks(language, *pages):
    return [
        block
        for page in pages
        for block in re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    ]


@pytest.mark.parametrize("text", blocks("toml", *PAGES), ids=lambda text: text.partition("\n")[0])
def test_each_config_is_valid(project, text):
    project.configure(file=project.users_config)
    project.config.write_text(text)
    (project.folder / "helpers.py").touch()
    for folder in ("data", "wheels"):
        (project.folder / folder).mkdir()
    assert project.json("config", "check")["warnings"] == []


def test_each_snippet_runs(project):
    for name in ("git", "rg", "jq"):
        need(name)
    cli = {"mode": "allowlist", "allow": ["git", "rg", "jq"]}
    wire = project.configure({"lab": lab()}, cli=cli, scripts={"path": "scripts", "writable": True}).wire()
    # The server's own instructions come with the first hit, and would otherwise be a note.
    eventually(lambda: "says of itself" in wire.search("list issues"))
    helper, *scripts = blocks("python", DOCS / "helpers.md")
    codes = [*blocks("python", DOCS / "snippets.md", DOCS / "long-runs.md"), *scripts]
    outcomes = [wire.execute(code) for code in codes]
    assert [(outcome.get("error"), outcome.get("notes")) for outcome in outcomes] == [(None, None)] * 8
    (project.folder / "helpers.py").write_text(helper)
    project.configure(python={"repo": {"path": "helpers.py"}}, policy={"read_only": True})
    assert project.json("run", "-e", 'await repo.owners("src/main.rs")')["value"] == ["ada"]


def test_the_remote_example_runs(project):
    need("gzip")
    shutil.copy(ROOT / "examples/orders.csv", project.folder)
    project.configure(backends={"remote": {"command": [sys.executable]}}, workspace={"path": ".", "access": "write"})
    [code] = blocks("python", DOCS / "backends.md")
    assert project.json("run", "--backend", "remote", "-e", code)["files_written"] == ["orders.csv.gz"]


def follow(project, page):
    """Runs a page's commands, but for those that need linear.app, which test_credentials.py covers."""
    for name in ("git", "rg"):
        need(name)
    # There is no network here, so npx and Pyodide's CDN are replaced with what they would fetch.
    server = npm_server("memory")
    (project.root / "bin").mkdir()
    (project.root / "bin/npx").write_text(f"#!/bin/sh\nexec {server['command']} {server['args'][0]}\n")
    (project.root / "bin/npx").chmod(0o755)
    project.env["PATH"] = f"{project.root / 'bin'}:{project.env['PATH']}"
    lines = [shlex.split(line, comments=True) for block in blocks("sh", page) for line in block.splitlines()]
    return [project.run(*words[1:]) for words in lines if words[0] == "toolplane" and "linear" not in words]


def test_getting_started(project):
    (project.home / ".claude.json").write_text(json.dumps({"mcpServers": {"s": faulty()}}, default=str))
    assert len(follow(project, DOCS / "getting-started.md")) == 7


def test_the_readme_gets_to_a_first_call_and_its_exchange_is_real(project):
    shutil.copytree(ROOT / "examples", project.folder / "examples")
    assert "git version" in follow(project, README)[2].stdout
    with project.users_config.open("a") as config:
        config.write(f"[mcp.servers.memory.env]\nMEMORY_FILE_PATH = {toml(project.root / 'memory')}\n")
        config.write(f"[packages]\nfind_links = {toml([WHEELS])}\noffline = true\n")
    wire = project.wire()
    [hit], [code], [result] = (blocks(language, README) for language in ("text", "python", "json"))
    eventually(lambda: "starting" not in wire.search())
    assert wire.search("create entities").splitlines()[0] == hit.strip()
    varying = {"run": "", "duration_ms": 0}
    assert {**wire.execute(code, timeout_seconds=300), **varying} == {**json.loads(result), **varying}
    assert "spent 2000" in (project.root / "memory").read_text()


def test_the_table_of_commands_names_every_command_and_only_real_options():
    def help_of(*words):
        text = subprocess.run([BINARY, *words, "--help"], capture_output=True, text=True, check=True).stdout
        below = set(re.findall(r"^  (\w+)", text.partition("Commands:")[2].partition("\n\n")[0], re.M)) - {"help"}
        return {words: text, **{path: text for word in below for path, text in help_of(*words, word).items()}}

    helps = help_of()
    rows = [
        row.split(" | ")[0]
        for row in (DOCS / "reference.md").read_text().partition("## Commands")[2].partition("\n## ")[0].splitlines()
    ]
    for path in filter(None, helps):
        assert any(all(re.search(rf"\b{word}\b", row) for word in path) for row in rows), path
    for command, rest in re.findall(r"`(\w+)([^`]*)`", "\n".join(row for row in rows if row.startswith("| `"))):
        own = "".join(text for path, text in helps.items() if path[:1] == (command,))
        assert own and [option for option in re.findall(r"--[\w-]+", rest) if option not in own] == [], command


def test_each_link_leads_somewhere():
    links = [
        (page, *link) for page in PAGES for link in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text())
    ]
    assert links
    for page, file, anchor in links:
        target = page.parent / file if file else page
        assert target.exists(), target
        assert not anchor or f"# {anchor.replace('-', ' ')}\n" in target.read_text().lower().replace("'", "").replace(
            ",", ""
        ), anchor
