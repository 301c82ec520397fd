"""Values that are easy to lose on their way: large integers, images beside structured content, and data in text."""

import base64
import json
import sys

import pytest

from support import FIXTURES, TOOLS, faulty, lab, lines, need, npm_server

LAB = [sys.executable, FIXTURES / "lab.py"]
LARGE = 10**20 + 1
PNG = b"\x89PNG\r\n\x1a\n"


def test_large_integers_are_exact_on_every_transport(project):
    (project.folder / "helpers.py").write_text("def successor(n: int) -> int:\n    return n + 1\n")
    servers = {
        "stdio": lab(),
        "events": {"url": project.listen(*LAB, "streamable-http", "PORT").url + "/mcp"},
        "plain": {"url": project.listen(*LAB, "streamable-http", "PORT", "json").url + "/mcp"},
        "old": {"url": project.listen(*LAB, "sse", "PORT").url + "/sse"},
    }
    wire = project.configure(servers, python={"helper": {"path": "helpers.py"}}).wire()
    code = "[await source.successor(n) for source in (stdio, events, plain, old, helper)]"
    for n in (LARGE, -LARGE, 2**64 - 1, 10**400):
        assert wire.value(code, inputs={"n": n}) == [n + 1] * 5
    nested = {"a": [LARGE, 1e20, str(LARGE)]}
    assert repr(wire.value("await events.echo(v)", inputs=json.dumps({"v": nested}))) == repr(nested)
    assert wire.value("(await call_tool('plain.echo', {'value': 10**30}, raw=True))['structuredContent']") == {
        "result": 10**30
    }
    assert "is not of type" in wire.error("await stdio.get_user(10**30)")["message"]
    assert wire.value("await load_result(await save_result(10**5000 + 1)) == 10**5000 + 1") is True


def test_large_integers_are_exact_for_binaries_records_and_resuming(project):
    need("cat")
    log, audit = project.root / "log", project.root / "audit"
    project.configure(
        {"s": faulty(f"log={log}")},
        cli={"mode": "allowlist", "allow": ["echo", "cat"]},
        audit={"enabled": True, "path": audit, "arguments": True},
    )
    code = "await cli.echo(n, x=n, _=[{'k': n}]).text(), await cli.cat(_stdin=[n]).text()"
    printed = project.json("run", "-e", code, "--input", f"n={LARGE}")["value"]
    assert printed == [f'{LARGE} -x {LARGE} {{"k":{LARGE}}}', f"[{LARGE}]"]
    failed = project.json("run", "-e", f"await s.act(n={LARGE})\n1 / 0", code=1)
    assert lines(audit)[-1]["arguments"] == {"n": LARGE}
    assert project.json("runs", "show", failed["run"])["calls"][0]["arguments"] == {"n": LARGE}
    resumed = project.json("run", "-e", f"await s.act(n={LARGE})", "--resume", failed["run"])
    assert resumed["value"]["arguments"] == {"n": LARGE}
    refused = project.json("run", "-e", f"await s.act(n={LARGE + 1})", "--resume", failed["run"], code=1)
    assert f"was {LARGE} and is now {LARGE + 1}" in refused["error"]["message"]
    assert [entry["arguments"] for entry in lines(log) if "call" in entry] == [{"n": LARGE}]


def test_large_inputs_and_error_details_are_exact_over_http(project):
    agent = project.connect(project.configure({"s": faulty()}).http().url + "/mcp")
    assert agent.value("n + 1", inputs={"n": LARGE}) == LARGE + 1
    line = json.dumps({"jsonrpc": "2.0", "id": 0, "result": {"isError": True, "structuredContent": {"n": LARGE}}})
    code = "try:\n    await s.raw(line=line)\nexcept ToolError as error:\n    return error.detail"
    assert agent.value(code, inputs={"line": line.replace('"id": 0', '"id": ID')}) == {"n": LARGE}


def test_an_image_beside_structured_content_can_be_reached_and_is_shown(project):
    small, large = PNG + b"small", PNG + bytes(30000)
    (project.folder / "small.png").write_bytes(small)
    (project.folder / "large.png").write_bytes(large)
    wire = project.configure({"files": npm_server("filesystem", project.folder)}).wire()
    unnoticed = wire.execute("result = await files.read_media_file('small.png')\ntype(result) is dict")
    assert unnoticed["value"] is True and "media_of(result)" in unnoticed["notes"][0]
    assert wire.value("[(media.mime_type, media.data.hex()) for media in media_of(result)]") == [
        ["image/png", small.hex()]
    ]
    assert "media_of(result)[0].data" in wire.error("result.data")["hint"]
    shown = wire.execute("result")
    assert shown["value"] == wire.value(
        "(await call_tool('files.read_media_file', path='small.png', raw=True))['structuredContent']"
    )
    assert [base64.b64decode(image["data"]) for image in shown["images"]] == [small]
    both = wire.execute("{'all': [result, await files.read_media_file('large.png')]}")
    assert [base64.b64decode(image["data"]) for image in both["images"]] == [small, large]
    assert "<image 2>" in json.dumps(both["value"]) and "notes" not in both


@pytest.mark.parametrize("value", ["a caption", None, 3, [1]])
def test_an_image_goes_with_a_result_of_any_type_and_is_replayed(project, value):
    image = {"type": "image", "mimeType": "image/png", "data": base64.b64encode(PNG).decode()}
    reply = {"jsonrpc": "2.0", "id": 0, "result": {"content": [image], "structuredContent": {"result": value}}}
    inputs = {"line": json.dumps(reply).replace('"id": 0', '"id": ID')}
    wire = project.configure({"s": faulty()}).wire()
    failed = wire.execute("await s.raw(line=line)\n1 / 0", inputs=inputs)
    outcome = wire.execute("await s.raw(line=line)", inputs=inputs, resume=failed["run"])
    assert (outcome["value"], outcome["images"], outcome["notes"][0][:19]) == (value, [image], "1 call was replayed")
    assert "images" not in wire.execute("None")


SERVERS = {
    "sqlite": (
        "sqlite-server/bin/mcp-server-sqlite",
        ["--db-path", "test.db"],
        "read_query(query=",
        "ast.literal_eval",
    ),
    "duckdb": (
        "duckdb-server/bin/mcp-server-motherduck",
        ["--db-path", ":memory:", "--read-write"],
        "execute_query(sql=",
        "json.loads",
    ),
}


@pytest.mark.parametrize("name", SERVERS)
def test_text_that_holds_data_says_how_to_read_it(project, name):
    command, args, call, reader = SERVERS[name]
    wire = project.configure({"db": {"command": TOOLS / command, "args": args}}).wire()
    first = wire.execute(f"rows = await db.{call}'SELECT 7 AS n')\ntype(rows).__name__")
    assert first["value"] == "str" and f"`{reader}(text)`" in first["notes"][0]
    tool = call.partition("(")[0]
    for detail in ("brief", "detailed"):
        assert f"read it with {reader}" in wire.schemas(f"db.{tool}", detail=detail)
    misuses = [
        "rows['n']",
        "rows[0]['n']",
        "[row['n'] for row in rows]",
        "rows.get('n')",
        "[row.get('n') for row in rows]",
    ]
    for code in misuses + ["json.loads(rows)"] * (name == "sqlite"):
        assert f"`{reader}(text)`" in wire.error(code)["hint"], code
    assert "7" in wire.value(f"str({reader}(rows))")
    assert wire.value(f"bool({reader}(await db.{call}'SELECT 7 AS n WHERE 1 = 0')))") == (name == "duckdb")
    assert f"read it with {reader}" in wire.schemas(f"db.{tool}")
