"""The manual's examples run, and its links lead somewhere."""

import json
import re
import shlex
import subprocess

import pytest

from support import BINARY, ROOT, WHEELS, faulty, lab, need

README, DOCS = ROOT / "README.md", ROOT / "docs"
PAGES = [README, *sorted(DOCS.glob("*.md"))]


def blocks(language, *pages):
    return [
        block
        for page in pages
        for block in re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    ]


def test_the_configs_are_valid_together(project):
    project.config.write_text("\n".join(blocks("toml", *PAGES)))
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
    wire.search("list issues")
    outcomes = [wire.execute(code) for code in blocks("python", DOCS / "snippets.md")]
    assert [(outcome.get("error"), outcome.get("notes")) for outcome in outcomes] == [(None, None)] * 6


def test_the_readmes_snippet_runs(project):
    commit = [need("git"), "-c", "user.name=T", "-c", "user.email=t@example.com", "commit", "--allow-empty", "-m", "x"]
    for command in [["git", "init"], *[commit] * 6]:
        subprocess.run(command, cwd=project.folder, env=project.env, check=True, capture_output=True)
    (project.folder / "linear.py").write_text("def list_issues(query): return [{'assignee': name} for name in 'aab']")
    project.configure(
        python={"linear": {"path": "linear.py"}},
        cli={"mode": "allowlist", "allow": ["git"]},
        packages={"find_links": [WHEELS], "offline": True},
    )
    [code] = blocks("python", README)
    assert project.json("run", "--timeout", 300, "-e", code)["value"] == {"a": 2, "b": 1}


@pytest.mark.parametrize(("page", "count"), [(README, 4), (DOCS / "getting-started.md", 5)], ids=["readme", "first"])
def test_the_first_commands_work(project, page, count):
    """But for those that need linear.app or a client, which test_credentials.py and clients/ cover."""
    for name in ("git", "gh", "rg"):
        need(name)
    (project.home / ".claude.json").write_text(json.dumps({"mcpServers": {"s": faulty()}}, default=str))
    lines = [shlex.split(line, comments=True) for block in blocks("sh", page) for line in block.splitlines()]
    commands = [words[1:] for words in lines if words[0] == "toolplane" and "linear" not in words]
    assert [project.run(*words).returncode for words in commands] == [0] * count


def test_the_table_of_commands_names_every_command_and_only_real_options():
    def help_of(*words):
        text = subprocess.run([BINARY, *words, "--help"], capture_output=True, text=True, check=True).stdout
        below = set(re.findall(r"^  (\w+)", text.partition("Commands:")[2].partition("\n\n")[0], re.M)) - {"help"}
        return {words: text, **{path: text for word in below for path, text in help_of(*words, word).items()}}

    helps = help_of()
    rows = [
        row.split(" | ")[0]
        for row in (DOCS / "getting-started.md").read_text().partition("## Commands")[2].splitlines()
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
        assert not anchor or f"# {anchor.replace('-', ' ')}\n" in target.read_text().lower(), anchor
