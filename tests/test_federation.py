"""Servers that are slow, old, noisy and dying."""

import json
import socket
import sys
import threading

import psutil
import pytest
import trustme
from mcp.types import ElicitResult

from support import BINARY, ERAS, FIXTURES, NODE, TOOLS, eventually, faulty, free_port, is_alive, lab, lines, npm_server

OLD = [TOOLS / "old-sdk/bin/python", FIXTURES / "old_sdk.py"]
LAB = [sys.executable, FIXTURES / "lab.py"]


def test_real_servers_on_every_transport_and_in_both_eras(project):
    everything = [NODE, *npm_server("everything")["args"]]
    old_sse, lab_sse = project.listen(*OLD, "sse", "PORT").url, project.listen(*LAB, "sse", "PORT").url
    project.configure(
        {
            "old": {"command": OLD[0], "args": OLD[1:]},
            "old_sse": {"url": f"{old_sse}/sse"},
            "lab_sse": {"url": f"{lab_sse}/sse", "type": "sse"},
            "fallback": {"url": f"{old_sse}/sse", "transport": "http"},
            "lab_http": {
                "url": f"{project.listen(*LAB, 'streamable-http', 'PORT').url}/mcp",
                "headers": {"X-Team": "${TEAM:-blue}"},
            },
            "ts_sse": {"url": f"{project.listen(*everything, 'sse').url}/sse"},
            "fast": {"command": sys.executable, "args": [FIXTURES / "fastmcp_app.py"], "exclude_tags": ["admin"]},
            "march": faulty("version=2025-03-26"),
            "off": {"command": "/missing", "enabled": False},
        }
    )
    protocols = {entry["name"]: entry.get("protocol") for entry in project.json("mcp", "status")}
    assert [protocols[name] for name in ("old", "old_sse", "lab_http", "march", "off")] == [
        "2024-11-05",
        "2024-11-05",
        "2026-07-28",
        "2025-03-26",
        None,
    ]
    agent = project.agent()
    code = "await asyncio.gather(old.add(1, 2), old_sse.add(2, 2), fallback.add(2, 3), lab_sse.echo(5), lab_http.header('x-team'), ts_sse.echo('a'), fast.multiply(2, 4))"
    assert agent.value(code) == ["3", "4", "5", 5, "blue", "Echo: a", 8]
    assert agent.error("await fast.wipe()")["type"] == "LookupError"


def test_a_server_gets_its_own_small_environment_and_one_lasting_connection(project):
    (project.folder / "sub").mkdir()
    project.env.update(UNRELATED="private", GIVEN="value")
    agent = project.configure(
        {"lab": lab(cwd="sub", env={"A": "${GIVEN}", "B": "${UNSET:-default}", "C": "env://GIVEN", "D": 8080})}
    ).agent()
    seen = agent.value("await lab.environment()")
    assert [seen["env"].get(name) for name in ("A", "B", "C", "D", "UNRELATED")] == [
        "value",
        "default",
        "value",
        "8080",
        None,
    ]
    assert (seen["cwd"], agent.value("(await lab.environment())['pid']")) == (str(project.folder / "sub"), seen["pid"])


def test_a_broken_server_costs_only_itself_and_says_why(project):
    broken = {
        "crashing": (faulty("crash"), "cannot find module 'left-pad'"),
        "missing": ({"command": "no-such-program"}, "was not found on PATH (/"),
        "unset": (faulty(env={"KEY": "${NOT_SET}"}), "NOT_SET is not set"),
        "refused": ({"url": f"http://127.0.0.1:{free_port()}/mcp"}, "Connection refused"),
        "itself": ({"command": BINARY, "args": ["serve", "mcp"]}, "toolplane itself with the same config"),
    }
    wire = project.configure(
        {
            "hung": faulty("silent"),
            "good": faulty("noisy", "allergic"),
            **{name: table for name, (table, _) in broken.items()},
        }
    ).wire()
    assert wire.value("[(await good.echo(n=n))['arguments']['n'] for n in range(3)]") == [0, 1, 2]
    status = project.run("mcp", "status", *broken, code=1).stdout
    for name, (_, why) in broken.items():
        assert why in wire.error(f"await {name}.echo()")["message"] and why in status
        eventually(lambda why=why: why in wire.search())


def test_a_dead_server_is_restarted_and_no_call_with_effects_is_sent_twice(project):
    log = project.root / "log"
    wire = project.configure({"s": faulty(f"log={log}")}).wire()
    error = wire.error("await s.die()")
    assert "flux capacitor" in error["message"] and "may have taken effect" in error["hint"]
    assert (
        wire.value("(await s.die_once(marker=marker))['tool']", inputs={"marker": str(project.root / "marker")})
        == "die_once"
    )
    assert [entry["call"] for entry in lines(log) if isinstance(entry, dict)] == ["die", "die_once", "die_once"]


def test_restarts_back_off(project):
    log = project.root / "log"
    wire = project.configure({"s": faulty("crash", f"log={log}")}).wire()
    hints = [wire.error("await s.echo()")["hint"] for _ in range(30)]
    assert "or later will try to start it again" in hints[-1] and len(lines(log)) < 12


def test_lists_are_followed_to_their_end(project):
    project.configure({"paged": faulty("paged"), "stuck": faulty("stuck-cursor"), "plain": faulty()})
    counts = [entry["tools"] for entry in project.json("mcp", "status")]
    assert (counts[0], counts[1]) == (100, counts[2])
    assert project.configure({"s": faulty("empty-cursor")}).wire().value("await s.list_prompts()") == [{"name": "only"}]


@pytest.mark.parametrize("transport", ["stdio", "http"])
def test_new_tools_progress_and_questions_come_through(project, transport):
    async def answer(context, params):
        asked.append(params.message)
        return ElicitResult(action="accept", content={"colour": "red"})

    project.configure(
        {
            "lab": lab()
            if transport == "stdio"
            else {"url": f"{project.listen(*LAB, 'streamable-http', 'PORT').url}/mcp"}
        }
    )
    for era in ERAS:
        asked, agent = [], project.agent(mode=era, elicitation_callback=answer)
        assert (agent.value("await lab.paint()"), asked) == ("painted red", ["lab asks: Which colour?"])
        agent.value("await lab.report()")
        assert "lab: 1/2 halfway" in agent.progress
    agent.value("await lab.grow()")
    eventually(lambda: agent.search("sprout").startswith("await lab.sprout"))
    assert agent.value("await lab.sprout()") == "new"


def test_a_long_run_sends_progress_of_its_own(project):
    agent = project.agent()
    agent.value("await asyncio.sleep(6)")
    assert agent.progress[0].startswith("running for")


@pytest.mark.parametrize(
    ("command", "call"),
    [
        ([NODE, *npm_server("everything", "streamableHttp")["args"]], "s.toggle_subscriber_updates()"),
        ([*LAB, "streamable-http", "PORT"], "s.write_note('a')"),
    ],
)
def test_an_expired_http_session_is_opened_again(project, command, call):
    server, port = project.listen(*command), free_port()
    # Turning the probe away keeps a server of both eras in the one that has sessions.
    project.nginx(
        f"""server {{ listen 127.0.0.1:{port}; location / {{ if ($http_mcp_method) {{ return 400; }}
        proxy_pass {server.url}; proxy_buffering off; }} }}""",
        port,
    )
    wire = project.configure({"s": {"url": f"http://127.0.0.1:{port}/mcp"}}).wire()
    assert wire.value(f"await {call}")
    server.kill()
    server.wait()
    project.listen(*command, port=server.port)
    assert wire.value(f"await {call}")


def test_resources_and_prompts_are_capabilities_that_shadow_no_tool(project):
    agent = project.configure({"lab": lab()}).agent()
    code = "[r['uri'] for r in await lab.list_resources()], await lab.read_resource('lab://manual'), (await lab.list_prompts())[0]['name'], (await lab.get_prompt('greet', person='Ada'))['messages'][0]['content']['text']"
    assert agent.value(code) == [["lab://manual"], "Wear goggles.", "greet", "Hello, Ada"]


def test_roots_are_offered_only_when_configured(project):
    (project.folder / "sub").mkdir()
    agent = project.configure(
        {"plain": npm_server("filesystem", "."), "rooted": npm_server("filesystem", ".", roots=["sub"])}
    ).agent()
    eventually(lambda: agent.value("await rooted.list_allowed_directories()")["content"].endswith("/sub"))
    assert agent.value("await plain.list_allowed_directories()")["content"].endswith("/project")


def test_timeouts_reach_the_server_and_calls_in_flight_are_bounded(project):
    log = project.root / "log"
    wire = project.configure({"s": faulty(f"log={log}"), "t": faulty(timeout=100)}).wire()
    assert wire.error("await t.hang()")["type"] == "TimeoutError"
    wire.value("await s.read()")
    assert (
        wire.execute("await asyncio.gather(*(s.hang() for _ in range(100)))", timeout_seconds=3)["status"] == "timeout"
    )
    eventually(lambda: lines(log).count("notifications/cancelled") == 32)
    assert sum(entry == {"call": "hang", "arguments": {}} for entry in lines(log)) == 32
    assert wire.value("len(await asyncio.gather(*(s.echo() for _ in range(100))))") == 100


@pytest.mark.parametrize(
    ("call", "why"),
    [
        ("s.huge(megabytes=129)", "larger than the limit of 128 MB"),
        (
            """s.raw(line='{"jsonrpc":"2.0","id":ID,"result":{"structuredContent":' + '[' * 500 + ']' * 500 + '}}')""",
            "128 levels",
        ),
        ("""s.raw(line='{"jsonrpc":"2.0","id":ID,"result":{"content":[{"ty')""", "not valid JSON"),
        ("""s.raw(line='{"jsonrpc":"2.0","id":ID,"error":{"code":-32000,"message":"no luck"}}')""", "no luck"),
    ],
)
def test_a_bad_reply_fails_its_own_call(project, call, why):
    wire = project.configure({"s": faulty()}).wire()
    pid = wire.value("await s.pid()")
    assert why in wire.error(f"await {call}")["message"]
    assert wire.value("await s.pid()") == pid


def test_the_cached_list_answers_at_once_and_a_lazy_server_waits_for_its_call(project):
    log, gate, tools = project.root / "log", project.root / "gate", project.root / "tools.json"
    tools.write_text('[{"name": "before"}]')
    project.configure({"eager": faulty(f"gate={gate}", f"tools={tools}"), "lazy": faulty(f"log={log}", lazy=True)})
    gate.touch()
    project.run("search")
    for path in (log, gate):
        path.unlink()
    tools.write_text('[{"name": "after"}]')
    wire = project.wire()
    assert wire.search("before") == "await eager.before()  # (write) [mcp:eager/before]"
    assert (
        wire.search("echo").startswith("await lazy.echo") and "starts when called" in wire.search() and not log.exists()
    )
    assert wire.value("(await lazy.echo())['tool']") == "echo"
    gate.touch()
    eventually(lambda: wire.search(tags=["eager"]) == "await eager.after()  # (write) [mcp:eager/after]")


@pytest.mark.parametrize("ending", ["eof", "terminate"])
def test_seventy_servers_answer_and_leave_nothing_behind(project, ending):
    wire = project.configure(
        {**{f"s{n}": faulty() for n in range(68)}, "hung": faulty("silent"), "crashing": faulty("crash")}
    ).wire()
    assert wire.value("len(set(await asyncio.gather(*(call_tool(f's{n}_pid') for n in range(68)))))") == 68
    family = psutil.Process(wire.pid).children(recursive=True)
    wire.process.stdin.close() if ending == "eof" else wire.process.terminate()
    assert wire.process.wait() == 0
    eventually(lambda: not any(map(is_alive, family)))


def test_the_certificate_store_and_proxy_variables_are_honoured(project):
    authority, port, backend = trustme.CA(), free_port(), project.listen(*LAB, "streamable-http", "PORT")
    authority.cert_pem.write_to_path(project.root / "ca.pem")
    authority.issue_cert("tools.example").private_key_and_cert_chain_pem.write_to_path(project.root / "server.pem")
    project.nginx(
        f"""server {{ listen 127.0.0.1:{port} ssl; ssl_certificate server.pem; ssl_certificate_key server.pem;
        location / {{ proxy_pass {backend.url}; proxy_buffering off; }} }}""",
        port,
    )
    proxy, tunnels = project.enter_context(socket.create_server(("127.0.0.1", 0))), []

    def pump(source, sink):
        try:
            while data := source.recv(65536):
                sink.sendall(data)
        except OSError:
            return

    def serve():
        while True:
            client = project.enter_context(proxy.accept()[0])
            tunnels.append(client.recv(65536).split(b" HTTP")[0])
            upstream = project.enter_context(socket.create_connection(("127.0.0.1", port)))
            client.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
            for ends in ((client, upstream), (upstream, client)):
                threading.Thread(target=pump, args=ends, daemon=True).start()

    threading.Thread(target=serve, daemon=True).start()
    project.configure({"s": {"url": "https://tools.example/mcp"}}).env["HTTPS_PROXY"] = (
        f"http://127.0.0.1:{proxy.getsockname()[1]}"
    )
    assert "certificate" in project.run("mcp", "status", code=1).stdout
    assert json.loads(
        project.run("run", "-e", "await s.echo([1])", env={"SSL_CERT_FILE": str(project.root / "ca.pem")}).stdout
    ) == [1]
    assert set(tunnels) == {b"CONNECT tools.example:443"}
