"""Runs that outlast a reply, and runs that the client gives up on."""

import itertools

import httpx2
import pytest
from mcp import types
from test_http import TOKENS, connect

from support import ERAS, eventually, faulty, lines

GATED = (
    "print('one')\nawait s.act(n=1)\nwhile not os.path.exists('go'): await asyncio.sleep(0.02)\nprint('two')\nx = 7\nx"
)


@pytest.fixture
def configured(project):
    project.calls = project.root / "calls"

    def configure(**tables):
        limits = {"reply_seconds": 0.3, "timeout_seconds": 20, **tables.pop("limits", {})}
        return project.configure(
            {"s": faulty(f"log={project.calls}")}, workspace={"path": "."}, limits=limits, **tables
        )

    return configure


def collect(agent, outcome):
    """The run's last outcome, with all that its replies have printed."""
    printed = outcome.get("stdout", "")
    while outcome["status"] == "running":
        outcome = agent.execute(None, wait=outcome["run"])
        printed += outcome.get("stdout", "")
    return {**outcome, "stdout": printed}


def test_a_run_goes_on_and_each_reply_has_only_what_is_new(project, configured):
    wire = configured().wire()
    wire.value("await s.read()")
    first = wire.execute(GATED, background=True)
    run = first["run"]
    assert first["status"] == "running" and f'wait="{run}"' in first["next"]
    eventually(lambda: wire.execute(None, wait=run).get("calls") == {"mcp:s/act": 1})
    assert first.get("stdout", "one\n") == "one\n" and "stdout" not in wire.execute(None, wait="last")
    busy = wire.error("x = 0")
    assert f'wait="{run}"' in busy["hint"] and "did not run" in busy["message"]
    assert wire.value(f"(await get_run('{run}'))['status']", session="beside") == "running"

    (project.folder / "go").touch()
    assert collect(wire, {"status": "running", "run": run})["stdout"] == "two\n"
    assert [wire.value(None, wait=run), wire.value(None, stop=run), wire.value("x")] == [7] * 3


def test_a_background_run_has_the_longest_timeout_unless_it_names_one(configured):
    wire = configured(limits={"timeout_seconds": 1}).wire()
    assert collect(wire, wire.execute("time.sleep(1.5)\nprint(1)", background=True))["stdout"] == "1\n"
    assert collect(wire, wire.execute("time.sleep(9)", background=True, timeout_seconds=0.5))["status"] == "timeout"
    assert wire.execute("time.sleep(0.6)")["status"] == "success"


def test_stop_ends_a_run_and_keeps_its_variables(project, configured):
    wire = configured().wire()
    run = wire.execute("x = 1\nawait s.hang()", background=True)["run"]
    eventually(lambda: any("call" in entry for entry in lines(project.calls)))
    error = wire.error(None, stop=run)
    assert error["type"] == "CancelledError" and "get_run" in error["hint"] and wire.value("x") == 1
    assert "get_run" in wire.error(None, wait="run_nothing")["hint"]
    assert "only one of" in wire.error("1", wait=run)["message"]


@pytest.mark.parametrize("era", ERAS)
def test_a_question_is_put_during_a_wait(project, configured, era):
    asked = []

    async def accept(context, params):
        asked.append(params.message)
        return types.ElicitResult(action="accept", content={})

    agent = configured(policy={"ask": ["mcp:s/read"]}).agent(mode=era, elicitation_callback=accept)
    first = agent.execute(GATED + "\n(await s.read())['tool']", background=True)
    (project.folder / "go").touch()
    assert asked == [] and collect(agent, first)["value"] == "read" and len(asked) == 1


@pytest.mark.parametrize("era", ERAS)
def test_only_its_caller_collects_a_run_on_any_connection(project, configured, era):
    server = configured(http={"tokens": TOKENS}).http()
    own, other = list(TOKENS)[:2]
    first = connect(project, server, own, mode=era).execute(GATED, background=True)
    run, stranger = first["run"], connect(project, server, other, mode=era)
    (project.folder / "go").touch()
    assert collect(connect(project, server, own, mode=era), first)["value"] == 7
    for arguments in ({"code": None, "wait": run}, {"code": None, "stop": run}, {"code": f"await get_run('{run}')"}):
        assert "no run" in stranger.error(**arguments)["message"]


def test_the_next_result_names_an_abandoned_run_and_get_run_shows_its_calls(project, configured):
    wire = configured().wire()
    code = "await s.act(n=10**20)\nawait s.hang(n=2)"
    request = wire.start(code)
    eventually(lambda: sum("call" in entry for entry in lines(project.calls)) == 2)
    wire.write({"method": "notifications/cancelled", "params": {"requestId": request}})
    outcome = wire.execute("await get_run('last')")
    run = outcome["value"]["run"]
    [note] = outcome["notes"]
    assert run in note and "finished: mcp:s/act (1). Calls whose outcome is unknown: mcp:s/hang (1)" in note
    assert "notes" not in wire.execute("1")
    done = {
        "capability": "mcp:s/act",
        "arguments": {"n": 10**20},
        "result": {"tool": "act", "arguments": {"n": 10**20}},
    }
    lost = {"capability": "mcp:s/hang", "state": "unknown", "arguments": {"n": 2}, "result": None}
    assert outcome["value"]["calls"] == [{**done, "state": "done"}, lost]

    resumed = wire.execute(code, resume=run)["run"]
    assert wire.value(f"(await get_run('{resumed}'))['calls']") == [{**done, "state": "replayed"}]
    hidden = configured(policy={"deny": ["mcp:s/act"]}).wire().value(f"(await get_run('{run}'))['calls'][0]")
    assert (hidden["state"], hidden["arguments"], hidden["result"]) == ("done", None, None)


def test_on_a_plain_http_session_questions_come_on_the_calls_stream_and_a_hang_up_is_told(project, configured):
    server = configured(policy={"ask": ["mcp:s/read"]}).http()
    client = project.enter_context(
        httpx2.Client(headers={"Accept": "application/json, text/event-stream"}, trust_env=False, timeout=60)
    )

    def post(method, params, **more):
        return client.stream(
            "POST", server.url + "/mcp", json={"jsonrpc": "2.0", "method": method, "params": params, **more}
        )

    def first_message(number, **arguments):
        with post("tools/call", {"name": "execute_code", "arguments": arguments}, id=number) as response:
            return next(line for line in response.iter_lines() if line.startswith("data: {"))

    about = {"name": "test", "version": "1"}
    with post(
        "initialize", {"protocolVersion": "2025-11-25", "capabilities": {"elicitation": {}}, "clientInfo": about}, id=0
    ) as response:
        client.headers["Mcp-Session-Id"] = response.headers["Mcp-Session-Id"]
    with post("notifications/initialized", {}):
        pass
    numbers = itertools.count(1)
    assert "elicitation/create" in first_message(next(numbers), code="await s.read()")
    eventually(lambda: "gave up on run_" in first_message(next(numbers), code="1", session="b"))
    assert "elicitation/create" in first_message(next(numbers), code="await s.read()", session="b")
    for _ in range(2):
        assert "CancelledError" in first_message(next(numbers), stop="last")
