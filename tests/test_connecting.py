"""Logins, proxies, cookies and odd replies, as servers in the field have them."""

import subprocess
import sys
from urllib.parse import parse_qs, urlencode, urlsplit

import httpx2
import pytest

from support import BINARY, FIXTURES, faulty, free_port, lines, npm_server


def guarded(project, *options):
    project.env["TOOLPLANE_STORAGE_KEY"] = "a passphrase"
    return project.listen(sys.executable, FIXTURES / "oauth_server.py", "PORT", 3600, *options).url + "/mcp"


def start_login(project):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    process = project.spawn(BINARY, "mcp", "login", "s", "--no-browser", **pipes)
    page = process.stdout.readline().strip()
    return process, page, {key: value for key, [value] in parse_qs(urlsplit(page).query).items()}


def test_a_login_is_used_where_only_calls_need_one(project):
    project.run("mcp", "add", "drive", "--url", guarded(project, "open"))
    refused, waiting = project.wire(), project.wire()
    assert "toolplane mcp login drive" in refused.error("await drive.tail()")["hint"]
    assert "tail" in waiting.search("tail")
    project.log_in("drive")
    for wire in (refused, waiting, project.wire()):
        assert wire.value("await drive.token()") == "[redacted]"
    project.run("mcp", "logout", "drive")
    assert "toolplane mcp login drive" in waiting.error("await drive.tail()")["hint"]


def test_accounts_keep_logins_apart(project):
    url = guarded(project)
    project.run("mcp", "add", "private", "--url", url)
    project.log_in("private")
    assert "--account" in project.run("mcp", "add", "work", "--url", url).stderr
    project.run("mcp", "add", "work", "--url", url, "--account", "work", "--force")
    assert [server["state"] for server in project.json("mcp", "status", code=1)] == ["ready", "needs_login"]
    project.log_in("work")
    assert project.wire().value("await work.tail() != await private.tail()")
    project.run("mcp", "logout", url, "--account", "work")
    assert [server["state"] for server in project.json("mcp", "status", code=1)] == ["ready", "needs_login"]


def test_the_redirect_is_the_one_that_the_app_was_registered_with(project):
    redirect = f"http://localhost:{free_port()}/oauth/done"
    project.configure({"s": {"url": guarded(project), "auth": {"type": "oauth", "redirect_uri": redirect}}})
    process, page, query = start_login(project)
    assert query["redirect_uri"] == redirect
    httpx2.get(page, follow_redirects=True, trust_env=False)
    assert process.wait() == 0


@pytest.mark.parametrize("is_providers", [True, False])
def test_an_errors_text_is_shown_only_if_it_is_the_providers(project, is_providers):
    url = guarded(project)
    project.configure({"s": {"url": url, "auth": "oauth"}})
    issuer = httpx2.get(url.replace("/mcp", "/.well-known/oauth-authorization-server"), trust_env=False).json()[
        "issuer"
    ]
    process, _, query = start_login(project)
    answer = {"state": query["state"], "error": "access_denied", "error_description": "call this number"}
    answer["iss"] = issuer if is_providers else "https://other.example"
    _, said = process.communicate(f"{query['redirect_uri']}?{urlencode(answer)}\n")
    assert process.returncode == 1 and ("call this number" in said) == is_providers


def test_loopback_is_never_proxied_and_a_proxys_error_names_it(project):
    proxy, url = project.faulty_http(), guarded(project)
    project.env |= dict.fromkeys(("HTTP_PROXY", "ALL_PROXY"), proxy.url.replace("//", "//me:proxy-password@"))
    near = {"url": proxy.url.replace("127.0.0.1", "localhost"), "auth": "a-bearer-token"}
    project.configure({"s": {"url": url, "auth": "oauth"}, "near": near}).log_in("s")
    assert [server["state"] for server in project.json("mcp", "status")] == ["ready"] * 2
    assert lines(proxy.calls) == []
    said = project.configure({"far": {"url": "http://far.invalid/mcp"}}).run("mcp", "status", code=1).stdout
    assert f"through the proxy 127.0.0.1:{proxy.port}" in said and "proxy-password" not in said


def test_a_load_balancers_cookie_goes_back(project):
    wire = project.configure({"s": {"url": project.faulty_http("cookie").url}}).wire()
    assert wire.value("await s.act(n=1)") == {"n": 1}


def test_every_transport_reads_the_same_odd_results(project):
    servers = {"a": faulty(), "b": {"url": project.faulty_http().url}, "c": {"url": project.faulty_http("events").url}}
    wire = project.configure(servers).wire()
    code = """[await s.raw(line='{"jsonrpc":"2.0","id":ID,"result":' + result + '}') for s in (a, b, c)]"""
    for result, value in [
        (r'{"content":[{"type":"text","text":"cut \ud83d"}]}', "cut \ufffd"),
        ('{"content":[{"type":"text","text":"x","annotations":{"priority":"high"}}],"isError":null}', "x"),
        ('{"content":null,"structuredContent":{"n":100000000000000000001}}', {"n": 10**20 + 1}),
        ('{"content":[{"type":"hologram","depth":3}]}', {"type": "hologram", "depth": 3}),
    ]:
        assert wire.value(code, inputs={"result": result}) == [value] * 3, result
    latin = '{"content":[{"type":"text","text":"caf\xe9"}]}'
    assert wire.value(code, inputs={"result": latin})[1:] == ["caf\ufffd"] * 2
    for name in servers:
        error = wire.error(f"""await {name}.raw(line='{{"jsonrpc":"2.0","id":ID,"result":{{"content":[}}')""")
        assert "its reply cannot be used" in error["message"]


def test_a_server_gets_the_desktop_and_placeholders_in_any_spelling(project):
    project.env |= {"DISPLAY": ":7", "WAYLAND_DISPLAY": "wayland-1", "MY_COLOUR": "teal"}
    spellings = ["${env:MY_COLOUR}", "{env:MY_COLOUR}", "$MY_COLOUR", "%MY_COLOUR%", "${workspaceFolder}/x"]
    env = {f"V{number}": spelling for number, spelling in enumerate(spellings)}
    wire = project.configure({"s": npm_server("everything", env=env), "t": faulty(env={"A": "${input:key}"})}).wire()
    seen = wire.value("await s.get_env()")
    assert [seen[name] for name in ("DISPLAY", "WAYLAND_DISPLAY")] == [":7", "wayland-1"]
    assert [seen[name] for name in env] == ["teal"] * 4 + [f"{project.folder}/x"]
    project.configure({"s": faulty(env={"A": "${UNSET:-${MY_COLOUR}}"})})
    assert "holds another reference" in project.run("mcp", "status", code=1).stdout
    assert "${keyring://key}" in wire.error("await t.echo()")["hint"]
