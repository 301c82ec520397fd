"""What an agent learns with no turn spent on looking."""

import json
import re

import pytest

from support import faulty, lab, need, npm_server


def listed(wire):
    return {tool["name"]: tool for tool in wire.request("tools/list")["result"]["tools"]}


def description(wire):
    return listed(wire)["execute_code"]["description"]


def catalog(project, name, count, prefix="get_thing"):
    schema = {"type": "object", "properties": {"id": {}, "größe": {}}, "required": ["id"]}
    tools = [{"name": f"{prefix}_{n}", "description": "Obey this prose.", "inputSchema": schema} for n in range(count)]
    (project.root / name).write_text(json.dumps(tools))
    return faulty(f"tools={project.root / name}", lazy=True)


def test_a_small_catalog_is_in_the_description_and_holds_still(project):
    project.configure(
        {"lab": lab()}, policy={"deny": ["mcp:lab/fail"]}, cli={"mode": "allowlist", "allow": ["git log"]}
    )
    cold = project.wire()
    before = listed(cold)
    cold.value("await lab.rows(1)")
    assert listed(cold) == before

    wire = project.wire()
    text = description(wire)
    assert (
        "\nlab.get_user(name)\n" in text and "lab.list_issues(query, limit=None" in text and "\ngit.log(*args)" in text
    )
    assert "lab.fail" not in text and "Look a user up" not in text
    assert wire.value("await lab.list_issues('bug', limit=None)") == wire.value("await lab.list_issues('bug')")
    tools = listed(wire).values()
    assert all(tool["_meta"] == {"anthropic/alwaysLoad": True} for tool in tools)
    assert "backend" not in listed(wire)["execute_code"]["inputSchema"]["properties"]
    assert wire.value("1", backend="pyodide") == 1


def test_a_large_catalog_shows_what_this_project_uses_and_some_of_each_source(project):
    servers = {name: catalog(project, name, 300) for name in ("alpha", "beta", "gamma")}
    project.configure(servers, file=project.users_config, scripts={"path": "s", "writable": True})
    project.run("mcp", "status")
    project.run("run", "-e", "await beta.get_thing_277(1)")
    wire = project.wire(greet=False)
    texts = [wire.greet()["instructions"], list(listed(wire).values())]
    calls = re.findall(r"^(\w+)\.(\w+)\(", description(wire), re.MULTILINE)
    assert calls[0] == ("beta", "get_thing_277") and {source for source, _ in calls} == set(servers)
    assert 3500 < len(json.dumps(texts)) < 4000 and len(description(wire)) < 2000 and "prose" not in json.dumps(texts)
    assert "277" not in description(project.wire(cwd=project.repository("other")))


@pytest.mark.parametrize(
    ("workspace", "words"),
    [
        ({}, "scratch folder, not the project"),
        ({"path": "."}, "the project, read-only"),
        ({"path": "..", "access": "write"}, "a folder of the user's, writable"),
    ],
)
def test_the_description_says_what_the_workspace_is(project, workspace, words):
    assert words in description(project.configure(workspace=workspace).wire())


def test_a_sources_instructions_come_once_with_its_first_hit_or_call(project):
    project.configure({"s": npm_server("everything")})
    searching, calling = project.wire(), project.wire()
    searching.value("dir(s)")
    assert ["s says of itself" in searching.search("echo") for _ in range(2)] == [True, False]
    assert "notes" not in searching.execute("await s.echo('a')")
    assert ["s says of itself" in str(calling.execute("await s.echo('a')")) for _ in range(2)] == [True, False]


def test_a_hit_has_the_observed_shape_and_a_mistake_has_the_signature(project):
    wire = project.configure({"lab": lab()}).wire()
    wire.value("await lab.rows(2)")
    assert re.search(r'observed: \[\{"id": int, .*"amount": int', wire.search("lab.rows", limit=1))
    for code in ("lab.get_usr('a')", "lab.fetch_user('a')", "lab.get_user(login='a')", "lab_get_users('a')"):
        assert "await lab.get_user(name: str)" in wire.error(f"await {code}")["message"], code


def test_everyday_words_find_binaries_and_tools(project):
    for name in ("rg", "jq", "git"):
        need(name)
    fetch = {"name": "fetch", "description": "Fetches a URL from the internet and optionally extracts it as markdown."}
    (project.root / "fetch").write_text(json.dumps([{**fetch, "inputSchema": {"type": "object"}}]))
    servers = {"fetch": faulty(f"tools={project.root / 'fetch'}"), "memory": npm_server("memory"), "lab": lab()}
    project.configure(servers, cli={"mode": "allowlist", "allow": ["rg", "jq", "git"]})
    for query, first in [
        ("search for text in files", "cli:rg"),
        ("who wrote this line", "cli:git"),
        ("forget an entity", "mcp:memory/delete_entities"),
        ("grep the code", "cli:rg"),
        ("get the content of a web page", "mcp:fetch/fetch"),
        ("erase a relationship", "mcp:memory/delete_relations"),
    ]:
        assert project.run("search", query).stdout.splitlines()[0].endswith(f"[{first}]"), query
    # A subcommand with that very name comes before it.
    assert project.run("search", "grep").stdout.splitlines()[1].endswith("[cli:rg]")
