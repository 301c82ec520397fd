"""Effects and rules: what is sent freely, what is asked about and what is denied, judged by the receiver."""

import contextlib
import json
import os
import random
import sqlite3

import pytest
import tomllib
from mcp.types import ElicitResult
from test_http import TOKENS, Stateless

from support import BINARY, TOOLS, catalogs, eventually, faulty, lines, need, npm_server, posix_only

ANY = {"type": "object"}
CAREFUL = {"ask": ["effect:write"]}
DUCKDB = TOOLS / "duckdb-server/bin/mcp-server-motherduck"


def server(project, *names, **annotated):
    tools = [{"name": name, "inputSchema": ANY} for name in names]
    tools += [{"name": name, "inputSchema": ANY, "annotations": hints} for name, hints in annotated.items()]
    (project.root / "tools.json").write_text(json.dumps(tools))
    return {"s": faulty(f"tools={project.root / 'tools.json'}", f"log={project.root / 'calls'}")}


def received(project):
    return [entry["call"] for entry in lines(project.root / "calls") if isinstance(entry, dict)]


def asking(project, action="accept", **content):
    """An agent whose user always gives this answer. Its `asked` has the questions."""
    asked = []

    async def answer(context, params):
        asked.append(params.message)
        return ElicitResult(action=action, content=content if action == "accept" else None)

    agent = project.agent(elicitation_callback=answer)
    agent.asked = asked
    return agent


def listed(project, key):
    return {entry["id"].partition("/")[2]: entry[key] for entry in project.json("policy")["capabilities"]}


def test_a_real_server_is_asked_about_changes_and_never_deletes(project):
    memory = npm_server("memory", env={"MEMORY_FILE_PATH": project.root / "memory"})
    policy = {**CAREFUL, "deny": ["effect:destroy"]}
    audit = {"enabled": True, "path": "audit.jsonl"}
    agent = asking(project.configure({"memory": memory}, policy=policy, effects={"guess": True}, audit=audit))
    agent.value("await memory.create_entities([{'name': 'a', 'entityType': 't', 'observations': []}])")
    assert "effect:destroy" in agent.error("await memory.delete_entities(['a'])")["message"]
    assert len(agent.value("await memory.read_graph()")["entities"]) == 1
    assert len(agent.asked) == 1 and "create_entities" in agent.asked[0]
    assert [(line["effect"], line["decision"]) for line in lines(project.folder / "audit.jsonl")] == [
        ("write", "ask_approved"),
        ("destroy", "deny"),
        ("read", "allow"),
    ]


def test_effects_come_from_the_user_then_the_source_then_the_name(project):
    annotated = {
        "delete_cache": {"readOnlyHint": True, "destructiveHint": True},
        "get_ticket": {"readOnlyHint": False},
        "remove_tag": {"destructiveHint": False},
        "tidy": {"destructiveHint": True},
    }
    servers = server(project, "get_a", "drop_a", "think", "getLoud", **annotated)
    project.configure(servers)
    declared = {"delete_cache": "read", "get_ticket": "write", "remove_tag": "write", "tidy": "destroy"}
    assert listed(project, "effect") == {**dict.fromkeys(["get_a", "drop_a", "think", "getLoud"], "write"), **declared}
    project.configure(servers, effects={"guess": True, "read": ["mcp:s/t*"], "write": ["*/get_loud"]})
    guessed = {"get_a": "read", "drop_a": "destroy", "think": "read", "getLoud": "write"}
    assert listed(project, "effect") == {**guessed, **declared, "tidy": "read"}
    wire = project.wire()
    assert wire.search("drop_a").splitlines()[0].endswith("# (destroy) [mcp:s/drop_a]")
    assert wire.search("get_a").splitlines()[0].endswith("# [mcp:s/get_a]")
    assert wire.schemas("s.get_loud").splitlines()[0].endswith("(write) [mcp:s/getLoud]")


def test_the_guess_takes_no_write_of_a_real_catalog_for_a_read(project):
    shares = []
    every = catalogs(project)
    hints = {
        name: {tool["name"]: (tool.get("annotations") or {}).get("readOnlyHint") for tool in tools}
        for name, tools in every.items()
    }
    names = {name for own in hints.values() for name in own}
    effects = listed(project.configure(server(project, *names), effects={"guess": True}), "effect")
    for own in hints.values():
        assert [name for name, only_reads in own.items() if only_reads is False and effects[name] == "read"] == []
        found = [effects[name] == "read" for name, only_reads in own.items() if only_reads]
        shares += [sum(found) / len(found)] if len(found) > 50 else []
    assert shares and min(shares) >= 0.85


@pytest.mark.parametrize(("effects", "sent"), [({"guess": True}, 1), ({"read": ["mcp:s/get_a"]}, 2)])
def test_a_guess_never_makes_a_call_safe_to_send_again(project, effects, sent):
    wire = project.configure(server(project, "get_a", "post"), effects=effects).wire()
    failed = wire.execute("await s.get_a()\n1 / 0")
    wire.value("await s.post()\nawait s.get_a()", resume=failed["run"])
    assert received(project).count("get_a") == sent


def test_the_users_word_stops_a_declared_read_from_being_sent_again(project):
    wire = project.configure({"s": faulty()}, effects={"write": ["mcp:s/die_once"]}).wire()
    assert "not repeated" in wire.error(f"await s.die_once(marker={str(project.root / 'marker')!r})")["hint"]


def test_a_writing_verb_wins_over_get(project):
    paths = {f"/{name}": {"get": {"operationId": name}} for name in ("views_open", "auth_revoke", "users_list")}
    paths["/search"] = {"post": {"operationId": "search"}, "delete": {"operationId": "forget"}}
    (project.folder / "api.json").write_text(json.dumps({"openapi": "3.1.0", "paths": paths}))
    project.configure(openapi={"a": {"spec": "api.json", "base_url": "http://127.0.0.1:1"}}, effects={"guess": True})
    expected = {"views_open": "write", "auth_revoke": "destroy", "users_list": "read"}
    assert listed(project, "effect") == {**expected, "search": "write", "forget": "destroy"}


@pytest.mark.parametrize(
    "body",
    [
        "private=VALUE",
        "body={'private': VALUE}",
        "body={'Private': VALUE}",
        "body=json.dumps({'private': VALUE})",
        "body=json.dumps({'private': VALUE}).encode()",
    ],
)
def test_a_rule_sees_a_field_however_the_body_is_given(project, body):
    schema = {"type": "object", "properties": {"private": {"type": "boolean"}}}
    edit = {"operationId": "edit", "requestBody": {"content": {"application/json": {"schema": schema}}}}
    (project.folder / "api.json").write_text(json.dumps({"openapi": "3.1.0", "paths": {"/r": {"patch": edit}}}))
    rules = [{"match": "api:a/edit", "when": "has(args.private) && !args.private", "then": "deny"}]
    project.configure(openapi={"a": {"spec": "api.json", "base_url": "http://127.0.0.1:1"}}, policy={"rules": rules})
    wire = project.wire()
    assert wire.error(f"await a.edit({body.replace('VALUE', 'False')})", plan=True)["type"] == "PermissionError"
    assert wire.execute(f"await a.edit({body.replace('VALUE', 'True')})", plan=True)["status"] == "planned"
    for unclear in ["{'private': True, 'PRIVATE': False}", "b'private=false'"]:
        assert "pass them by name" in wire.error(f"await a.edit(body={unclear})", plan=True)["message"]


def test_a_denial_holds_under_every_spelling(project):
    wire = project.configure(server(project, "repoDelete"), policy={"deny": ["*repo_delete"]}).wire()
    for call in ["s.repo_delete()", "s.repoDelete()", "s_repodelete()", "call_tool('mcp:s/repo-delete')"]:
        assert wire.error(f"await {call}")["type"] == "PermissionError", call
    assert received(project) == []


def test_a_rule_sees_the_arguments_and_explain_takes_them(project):
    rules = [{"match": "mcp:s/send", "when": '!args.to.endsWith("@example.com")', "then": "deny"}]
    wire = project.configure(server(project, "send"), policy={"rules": rules}).wire()
    wire.value("await s.send(to='a@example.com')")
    assert "endsWith" in wire.error("await s.send(to='a@example.org')")["message"]
    assert "the call has no `to`" in wire.error("await s.send()")["message"]
    assert wire.error("await s.send(to=['a@example.com'])")["type"] == "PermissionError"
    assert received(project) == ["send"]
    for words, decision in [
        (["to=a@example.com"], "allow"),
        (['{"to": "b"}'], "deny"),
        (["--args", '{"to": "b"}'], "deny"),
    ]:
        assert project.json("policy", "explain", "s.send", *words)["decision"] == decision
    assert project.json("policy", "explain", "mcp:s/send")["depends_on_arguments"]
    assert project.json("policy")["sources"] == [
        {"source": "mcp:s", "free": 0, "asked": 0, "denied": 0, "by_arguments": 1}
    ]


@posix_only
def test_a_projects_name_stays_text_in_a_condition(project):
    folder = project.repository('a") || true || ("')
    rules = [{"match": "mcp:s/*", "when": 'args.path.startsWith("${project}")', "then": "approved"}]
    project.configure(server(project, "put"), file=project.users_config, policy={**CAREFUL, "rules": rules})
    for path, decision in [(folder / "x", "allow"), ("/etc/x", "ask")]:
        assert project.json("policy", "explain", "s.put", f"path={path}", cwd=folder)["decision"] == decision


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("policy.rules = [{ match = '*', when = 'args.to.endsWith(', then = 'deny' }]", "column"),
        ("policy.rules = [{ match = '*', when = 'to == 1', then = 'deny' }]", "`args.to`"),
        ("policy.rules = [{ match = '*', when = 'args.to.endswith(\"a\")', then = 'deny' }]", "`endswith`"),
        ("policy.rules = [{ match = '*', then = 'allow' }]", "approved"),
        ("policy.ask = ['effect:delete']", "effect:destroy"),
        ("policy.allow = ['effect:write']", "read_only"),
        ("effects.sql = { 'db.query' = 'sql' }", "mcp:db/query"),
        ("workspace.hide = ['!.env.example']", "exception"),
        ("workspace.writable = ['../out']", "leads out"),
    ],
)
def test_config_check_finds_what_would_protect_nothing(project, text, said):
    project.config.write_text(text)
    stderr = project.run("config", "check", code=2).stderr
    assert "toolplane.toml:1" in stderr and said in stderr


def database(project, **tables):
    servers = {"db": {"command": DUCKDB, "args": ["--db-path", ":memory:", "--read-write"]}}
    return project.configure(servers, effects={"sql": {"mcp:db/execute_query": "sql"}}, **tables)


def test_select_is_free_and_a_yes_to_an_insert_is_none_to_a_drop(project):
    agent = asking(database(project, policy=CAREFUL), remember=True)
    asked = []
    for sql in ["select 1", "create table t (a int)", "select count(*) from t", "select 1; drop table t"]:
        agent.value(f"await db.execute_query(sql={sql!r})")
        asked.append(len(agent.asked))
    assert asked == [0, 1, 1, 2]


def test_under_read_only_a_tool_for_sql_is_shown_and_only_reads(project):
    wire = database(project, policy={"read_only": True}).wire()
    assert "42" in str(wire.value("await db.execute_query(sql='select 6 * 7')"))
    assert "unless its SQL only reads" in wire.search("execute_query")
    assert "its SQL has CREATE" in wire.error("await db.execute_query(sql='create table t (a int)')")["message"]


PIECES = [
    *["select a from t", "select ", ", ", " where a > ", "count(*)", "1", "with x as (select 1) ", "explain "],
    *["; ", "; ", "; ", "delete from t", "insert into t values (2)", "update t set a = 3", "drop table t", "tidy()"],
    *["'", "'", "'a'", "\\", '"', "`", "[", "]", "--", "/*", "*/", "#", "$$", "\n", "\r", " "],
]


def changes_sqlite(sql):
    """As a server would run it that goes on until the first mistake."""
    called = []
    with contextlib.closing(sqlite3.connect(":memory:")) as connection:
        connection.create_function("tidy", 0, lambda: called.append(None))
        connection.executescript("create table t (a); insert into t values (1)")
        before = list(connection.iterdump())
        with contextlib.suppress(sqlite3.Error):
            connection.executescript(sql)
        return bool(called) or list(connection.iterdump()) != before


def test_no_random_sql_that_passes_for_a_read_changes_a_database(project):
    chance = random.Random(31)
    starts = ["select ", "select 1", "select '", "select a from t"]
    texts = [chance.choice(starts) + "".join(chance.choices(PIECES, k=chance.randint(1, 6))) for _ in range(6000)]
    tables = {"effects": {"sql": {"mcp:s/run": "sql"}}, "policy": {"read_only": True}, "history": {"enabled": False}}
    wire = project.configure(server(project, "run"), **tables).wire()
    code = "for sql in texts:\n    try:\n        await s.run(sql=sql)\n    except PermissionError:\n        pass"
    wire.value(code, inputs={"texts": texts}, timeout_seconds=300)
    sent = [entry["arguments"]["sql"] for entry in lines(project.root / "calls") if isinstance(entry, dict)]
    assert len(sent) > 300 and sum(map(changes_sqlite, texts)) > 10
    assert list(filter(changes_sqlite, sent)) == []


def test_mcp_add_and_doctor_suggest_sql_until_it_is_written(project):
    line = 'sql = { "mcp:db/execute_query" = "sql" }'
    added = project.run("mcp", "add", "db", "--", DUCKDB, "--db-path", ":memory:", "--read-write")
    assert line in added.stderr and line in project.run("doctor", code=None).stdout
    project.config.write_text(f"{project.config.read_text()}\n[effects]\n{line}\n")
    assert "SQL" not in project.run("doctor", code=None).stdout


def test_programs_have_effects_by_their_subcommands(project):
    need("git")
    folder = project.repository("repo")
    policy = {**CAREFUL, "deny": ["effect:destroy"], "approved": ["cli:git add"]}
    project.configure(file=folder / "toolplane.toml", cli={"mode": "allowlist", "allow": ["git"]}, policy=policy)
    (folder / "notes.txt").write_text("changed")

    def run(code):
        return project.json("run", "-e", code, cwd=folder, code=None)

    assert run("await git.add('notes.txt').text()\nawait git.log(max_count=1).text()")["status"] == "success"
    assert "policy approve 'cli:git commit'" in run("await git.commit(m='x')")["error"]["hint"]
    assert "effect:destroy" in run("await git.reset(hard=True)")["error"]["message"]
    assert (folder / "notes.txt").read_text() == "changed"


def test_a_project_cannot_weaken_the_users_effects_or_rules(project):
    servers = server(project, "get_a", "put", "purge", "send", "note")
    rules = [{"match": "mcp:s/send", "then": "ask"}]
    users = {**CAREFUL, "deny": ["effect:destroy"], "rules": rules, "approved": ["mcp:s/note"]}
    project.configure(servers, file=project.users_config, policy=users, effects={"destroy": ["*purge"]})
    own = {**CAREFUL, "approved": ["mcp:s/p*"], "rules": [{"match": "*send", "then": "approved"}]}
    project.configure(toolplane={"extends": "user"}, effects={"read": ["mcp:s/p*"], "guess": True}, policy=own)
    expected = {"get_a": "ask", "put": "ask", "purge": "deny", "send": "ask", "note": "allow"}
    assert listed(project, "decision") == expected
    assert project.json("policy", "explain", "s.put")["remedy"].endswith("approve mcp:s/put --user`")
    assert "--user mcp:s/put" in project.run("policy", "approve", "mcp:s/put").stderr


def test_a_callers_own_policy_knows_effects_and_rules(project):
    rules = [{"match": "mcp:s/read", "when": "args.n > 1", "then": "deny"}]
    free, bound = list(TOKENS)[:2]
    http = {"tokens": TOKENS, "policy": {bound: {"deny": ["effect:write"], "rules": rules}}}
    served = project.configure({"s": faulty()}, http=http).http()
    ann, bob = Stateless(served, free), Stateless(served, bound)
    ann.value("await s.act()\nawait s.read(n=2)")
    bob.value("await s.read(n=1)")
    assert [bob.error(code)["type"] for code in ("await s.act()", "await s.read(n=2)")] == ["PermissionError"] * 2


def is_careful(file):
    config = tomllib.loads(file.read_text())
    if "effect:write" not in config["policy"]["ask"]:
        return False
    assert config["effects"]["guess"] and config["history"]["refuse_repeats"] and ".env*" in config["workspace"]["hide"]
    return True


def test_a_config_is_careful_only_when_that_is_asked_for(project):
    project.run("init")
    project.run("mcp", "add", "s", "--", *map(str, [faulty()["command"], *faulty()["args"]]))
    assert not is_careful(project.config)
    assert "policy careful" in project.run("install", "cursor").stderr
    assert "policy careful" in project.run("doctor", code=None).stdout
    project.run("policy", "careful")
    once = project.config.read_text()
    project.run("policy", "careful")
    assert is_careful(project.config) and project.config.read_text() == once
    assert "policy careful" not in project.run("install", "cursor").stderr + project.run("doctor", code=None).stdout
    assert "policy approve mcp:s/act" in project.run("run", "-e", "await s.act()", code=1).stderr
    project.run("policy", "approve", "mcp:s/act")
    project.run("run", "-e", "await s.act()")
    assert "mcp:s  3 free, 6 asked about, 0 denied" in project.run("policy").stdout
    project.run("init", "--careful", "--user")
    assert is_careful(project.users_config) and project.json("config", "check", "--user")["warnings"] == []


@posix_only
@pytest.mark.parametrize(("typed", "expected"), [("\n", True), ("n\n", False)])
def test_init_offers_it_at_a_terminal(project, typed, expected):
    ours, theirs = os.openpty()
    process = project.spawn(BINARY, "init", stdin=theirs, stderr=theirs)
    eventually(lambda: b"[Y]es" in os.read(ours, 1000))
    os.write(ours, typed.encode())
    assert process.wait() == 0 and is_careful(project.config) == expected
