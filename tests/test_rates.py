"""Rate limits, and replies that get lost on the way."""

import collections
import itertools
import random
import time

import pytest

from support import eventually, faulty, free_port, lines, stop

MANY = "[{'n': n} for n in range(70)]"


def serve(project, *faults, **table):
    server = project.faulty_http(*faults)
    project.configure({"s": {"url": server.url, **table}})
    server.seen = lambda: [entry for entry in lines(server.calls) if "call" in entry]
    return server, project.wire()


@pytest.mark.parametrize(
    ("faults", "code"),
    [
        (["limit=sliding"], f"asyncio.gather(*(s.act(**item) for item in {MANY}))"),
        (["limit=bucket", "in-result"], f"asyncio.gather(*(s.read(**item) for item in {MANY}))"),
        (["limit=fixed", "in-result"], f"call_many(s.act, {MANY})"),
    ],
    ids=["429", "read-only", "call_many"],
)
def test_a_refusal_for_rate_is_waited_out(project, faults, code):
    server, wire = serve(project, *faults)
    outcome = wire.execute(f"await {code}")
    assert outcome["value"] == [{"n": n} for n in range(70)]
    assert len(server.seen()) == 70 < len(lines(server.calls))
    assert wire.value(f"[call['state'] for call in (await get_run('{outcome['run']}'))['calls']]") == ["done"] * 70


def test_a_refusal_that_cannot_be_waited_out_says_how_long(project):
    server, wire = serve(project, "in-result")
    catch = "try:\n    await {}\nexcept ToolError as error:\n    return error.retry_after"
    assert "call_many" in wire.error("await s.act(refuse=0.25)")["hint"]
    assert wire.value(catch.format("s.act(refuse=0.25)")) == 0.25
    assert wire.value(catch.format("s.act(lose='502')")) is None
    assert wire.value(catch.format("s.read(refuse=3600)")) == 3600
    error = wire.error("await s.read()")
    assert "was not sent" in error["message"] and "background=true" in error["hint"] and len(lines(server.calls)) == 4


def test_configured_limits_hold_across_sessions_and_for_binaries(project):
    server, wire = serve(project, "limit=sliding", rate_limit="25/s")
    runs = [wire.start("await call_many(s.act, [{}] * 35)", session=name) for name in "ab"]
    assert [wire.outcome(run)["status"] for run in runs] == ["success"] * 2 and len(lines(server.calls)) == 70

    server.calls.unlink()
    server, wire = serve(project, max_concurrency=1)
    wire.value("await asyncio.gather(*(s.act(sleep=0.1) for _ in range(4)))")
    assert all(later["at"] - earlier["at"] >= 0.1 for earlier, later in itertools.pairwise(server.seen()))

    wire = project.configure(cli={"mode": "allowlist", "allow": ["true"], "rate_limit": "2/min"}).wire()
    assert "rate limit" in wire.error("for _ in range(3): await cli('true')()")["message"]
    assert '"10/s"' in project.configure({"s": faulty(rate_limit="fast")}).run("config", "check", code=2).stderr


def test_call_many_takes_any_callable_keeps_errors_in_place_and_resumes(project):
    log = project.root / "calls"
    agent = project.configure({"s": faulty(f"log={log}")}, cli={"mode": "allowlist", "allow": ["echo"]}).agent()
    code = """
from tools.s import read
async def own(n): return 1 // n
[await call_many(read, [{'n': 1}]), [r.text() for r in await call_many(cli.echo, ['a', ('b', 'c')])],
 await call_many('mcp:s/read', []), [repr(r)[:8] for r in await call_many(own, [1, 0, 1], return_exceptions=True)]]
"""
    assert agent.value(code) == [[{"tool": "read", "arguments": {"n": 1}}], ["a", "b c"], [], ["1", "ZeroDivi", "1"]]
    assert "call_many: 3/3" in agent.progress
    assert "one item for each call" in agent.error("await call_many(s.act, {'n': 1})")["message"]

    code = (
        "async def act(n): return await s.act(n=n), 1 / (n - bad)\nlen(await call_many(act, range(100), concurrency=4))"
    )
    failed = agent.execute(code, inputs={"bad": 50})
    assert "item 50 of call_many" in failed["error"]["hint"] and failed["calls"]["mcp:s/act"] < 60
    assert agent.value(code, inputs={"bad": -1}, resume=failed["run"]) == 100
    acts = [entry["arguments"]["n"] for entry in lines(log) if isinstance(entry, dict) and entry["call"] == "act"]
    assert sorted(acts) == list(range(100))


def test_a_call_that_may_have_arrived_is_never_sent_again(project):
    server, wire = serve(project)
    losses = ["drop", "cut", "cut-with-id", "half", "408", "500", "502", "503", "504", "proxy-timeout"]
    for loss in losses:
        code = f"await s.act(lose='{loss}')"
        outcome = wire.execute(code)
        assert "may have taken effect" in outcome["error"]["hint"], loss
        assert wire.error(code, resume=outcome["run"])["type"] == "ResumeError", loss
    assert [entry["arguments"]["lose"] for entry in server.seen()] == losses
    turned_away = "await s.act(lose='413')"
    assert wire.error(turned_away, resume=wire.execute(turned_away)["run"])["type"] == "ToolError"


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_kills_cuts_and_restarts_repeat_and_lose_nothing(project, seed):
    code = """
async def file(n):
    for attempt in range(200):
        try:
            await s.act(n=n, sleep=0.002)
            return None
        except ResumeError as error:
            assert "unknown" in str(error), error
            return n
        except ToolError as error:
            if "may have taken effect" in error.hint:
                return n
            await asyncio.sleep(0.1)
[n for n in await call_many(file, range(200), concurrency=4) if n is not None]
"""
    chance, resume = random.Random(seed), None
    server = project.faulty_http(f"cuts={seed}")
    project.configure({"s": {"url": server.url}}, limits={"reply_seconds": 0.05})
    for point in sorted(chance.sample(range(1, 150), 6)):
        wire = project.wire()
        wire.start(code, resume=resume, background=chance.random() < 0.5)
        eventually(
            lambda point=point, resume=resume: (
                len(lines(project.root / "http-calls")) >= point and project.json("runs")[0]["run"] != resume
            )
        )
        time.sleep(chance.random() / 200)
        if chance.random() < 0.6:
            stop(server)
            server = project.faulty_http(f"cuts={chance.random()}", port=server.port)
            time.sleep(chance.random() / 10)
        wire.process.kill()
        wire.process.wait()
        resume = project.json("runs")[0]["run"]
    unknown = project.wire().value(code, resume=resume)
    counts = collections.Counter(call["arguments"]["n"] for call in lines(server.calls))
    assert max(counts.values()) == 1 and set(counts) | set(unknown) == set(range(200)) and 0 < len(unknown) < 80


@pytest.mark.parametrize("page", ["/missing.html", "/nginx.conf", "http://127.0.0.1:$server_port/missing.html"])
def test_a_gateways_error_page_does_not_pass_for_a_refusal(project, page):
    server, port = project.faulty_http(), free_port()
    routes = f"location = /mcp {{ proxy_pass {server.url}; }} location / {{ root {project.root}; }}"
    gateway = project.nginx(f"server {{ listen 127.0.0.1:{port}; error_page 502 {page}; {routes} }}", port)
    wire = project.configure({"s": {"url": gateway.url + "/mcp"}}).wire()
    code = "await s.act(lose='drop')"
    assert wire.error(code, resume=wire.execute(code)["run"])["type"] == "ResumeError"
    assert len(lines(server.calls)) == 1 and wire.value("await s.act(n=1)") == {"n": 1}
