"""People sign in with a real provider, and reach servers as themselves through two replicas."""

import json
import re
import sys
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import parse_qs, urlsplit

import httpx2
import jwt
import psutil
import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from mcp.client.auth import AuthorizationCodeResult, OAuthClientProvider
from mcp.client.streamable_http import streamable_http_client
from mcp.shared.auth import OAuthClientMetadata
from mcp.types import ElicitResult
from test_http import Stateless

from support import ERAS, FIXTURES, NODE, TOOLS, eventually, faulty, free_port, stop

STATIC = "a-static-token-123"
KEYS = {
    "RS256": rsa.generate_private_key(65537, 2048),
    "ES256": ec.generate_private_key(ec.SECP256R1()),
    "EdDSA": ed25519.Ed25519PrivateKey.generate(),
}


def provider(project, keys=KEYS, port=None):
    """A key's id is its algorithm, and whatever follows a dash."""
    listed = [
        {**jwt.get_algorithm_by_name(name.split("-")[0]).to_jwk(key, as_dict=True), "kid": name, "key_ops": None}
        for name, key in keys.items()
    ]
    file = project.root / "jwks.json"
    file.write_text(json.dumps({"keys": [{name: value for name, value in key.items() if value} for key in listed]}))
    return project.listen(NODE, FIXTURES / "identity_provider.mjs", TOOLS / "oidc", "PORT", file, port=port)


def browse(user, url, until="/no-such-page"):
    """The last answer that a browser would get."""
    with httpx2.Client(headers={"x-user": user}, trust_env=False) as browser:
        answer = browser.get(url)
        while answer.next_request and until not in str(answer.next_request.url).partition("?")[0]:
            answer = browser.send(answer.next_request)
        return answer


def link_in(text):
    return re.search(r"http://\S+/login/[\w-]+", str(text))[0]


def code_from(user, link):
    page = browse(user, link)
    assert page.status_code == 200, page.text
    return re.search(r"\w{4}-\w{4}-\w{4}", page.text)[0]


class Team:
    """Two replicas with an S3 store. nginx sends each request of a browser to the other one."""

    def __init__(self, project):
        self.project, self.provider, port = project, provider(project), free_port()
        self.issuer = self.provider.url
        self.url = f"http://127.0.0.1:{port}"
        self.s3 = project.listen(TOOLS / "python/bin/moto_server", "--host", "127.0.0.1", "--port", "PORT").url
        urllib.request.urlopen(urllib.request.Request(f"{self.s3}/bucket", method="PUT"))
        self.downstream = project.listen(sys.executable, FIXTURES / "whoami_server.py", "PORT", self.issuer, "/brief")
        address = f"{self.downstream.url}/brief"
        spec = {"openapi": "3.1.0", "paths": {"/me": {"get": {"operationId": "me"}}}}
        (project.folder / "api.json").write_text(json.dumps(spec))
        endpoints = {"authorization_url": f"{self.issuer}/auth", "token_url": f"{self.issuer}/token"}
        app = {"redirect_uris": [f"{self.url}/login/callback"], "grant_types": ["authorization_code", "refresh_token"]}
        app = httpx2.post(f"{self.issuer}/reg", json=app, trust_env=False).json()
        client = {key: app[key] for key in ("client_id", "client_secret")}
        auth = {"type": "oauth", "scopes": ["use"], "resource": address, **endpoints, **client}
        project.env.update(
            AWS_ACCESS_KEY_ID="testing", AWS_SECRET_ACCESS_KEY="testing-secret", TOOLPLANE_STORAGE_KEY="the passphrase"
        )
        project.configure(
            {"who": {"url": address, "per_caller": True, "idle_seconds": 2}, "s": faulty()},
            openapi={"rest": {"spec": "api.json", "base_url": self.downstream.url, "auth": auth, "per_caller": True}},
            http={
                "tokens": {"ada": STATIC},
                "oidc": {"issuer": self.issuer, "audience": f"{self.url}/mcp", "scopes": ["use"]},
                "policy": {"group:interns": {"deny": ["mcp:s/act"]}, "ada": {"deny": ["mcp:s/echo"]}},
            },
            store={"url": "s3://bucket/team", "options": {"endpoint": self.s3, "allow_http": "true"}},
        )
        self.replicas = [project.http(env={"XDG_STATE_HOME": str(project.root / name)}) for name in "ab"]
        first, second = (f"proxy_pass {replica.url}; proxy_http_version 1.1;" for replica in self.replicas)
        routes = f"location / {{ {first} }} location /login/callback {{ {second} }}"
        project.nginx(f"server {{ listen 127.0.0.1:{port}; {routes} }}", port)

    def token(self, name, kid="RS256", key=None, **changes):
        claims = {"iss": self.issuer, "aud": f"{self.url}/mcp", "sub": name, "scope": "use", "exp": time.time() + 600}
        claims = {claim: value for claim, value in {**claims, **changes}.items() if value is not None}
        return jwt.encode(claims, key or KEYS[kid], kid.split("-")[0], {"kid": kid})

    def at(self, replica, token):
        client = Stateless(self.replicas[replica])
        client.headers = {"Authorization": f"Bearer {token}"}
        return client

    def sign_in(self, user, **options):
        """The official SDK, which knows only our URL."""
        arrived = {}

        class Memory:
            tokens = client = None

            async def get_tokens(self):
                return self.tokens

            async def set_tokens(self, tokens):
                self.tokens = tokens

            async def get_client_info(self):
                return self.client

            async def set_client_info(self, client):
                self.client = client

        async def visit(url):
            arrived.update(parse_qs(urlsplit(browse(user, url, "/done").headers["location"]).query))

        async def result():
            return AuthorizationCodeResult(**{key: arrived[key][0] for key in ("code", "state", "iss")})

        about = OAuthClientMetadata(redirect_uris=["http://127.0.0.1:1/done"], token_endpoint_auth_method="none")
        auth = OAuthClientProvider(f"{self.url}/mcp", about, Memory(), visit, result)
        client = httpx2.AsyncClient(auth=auth, timeout=120, trust_env=False)
        return self.project.connect(streamable_http_client(f"{self.url}/mcp", http_client=client), **options)


@pytest.fixture(scope="module")
def team(shared):
    return Team(shared)


def status_with(team, token):
    return team.at(0, token).post("search_capabilities", {}).status_code


def test_the_sdk_goes_from_the_401_to_a_result_and_groups_narrow_it(team):
    ada, bo = team.sign_in("ada"), team.sign_in("bo")
    assert ada.value("(await s.act())['tool']") == "act"
    assert "group:interns" in bo.error("await s.act()")["message"] and "s.act" not in bo.search("act")


def test_the_challenge_leads_to_the_metadata(team):
    challenge = httpx2.post(f"{team.url}/mcp", trust_env=False).headers["www-authenticate"]
    place = f"{team.url}/.well-known/oauth-protected-resource/mcp"
    assert challenge == f'Bearer realm="toolplane", resource_metadata="{place}", scope="use"'
    metadata = httpx2.get(place, trust_env=False).json()
    assert (metadata["resource"], metadata["authorization_servers"]) == (f"{team.url}/mcp", [team.issuer])


def test_which_tokens_are_refused(team):
    assert [status_with(team, team.token("cy", kid)) for kid in KEYS] == [200] * 3
    public = KEYS["RS256"].public_key().public_bytes(serialization.Encoding.DER, serialization.PublicFormat.PKCS1)
    claims = jwt.decode(team.token("cy"), options={"verify_signature": False})
    refused = {
        "another issuer": team.token("cy", iss="https://elsewhere.example"),
        "another audience": team.token("cy", aud="https://elsewhere.example"),
        "has expired": team.token("cy", exp=time.time() - 2),
        "not valid yet": team.token("cy", nbf=time.time() + 300),
        "lacks one of": team.token("cy", aud=None),
        "no name": team.token(None),
        "signature is wrong": team.token("cy", key=rsa.generate_private_key(65537, 2048)),
        "algorithm is not accepted": jwt.encode(claims, public.hex(), "HS256", {"kid": "RS256"}),
        "no signed JWT": jwt.encode(claims, None, "none"),
        "no such key": jwt.encode(claims, KEYS["ES256"], "ES256", {"kid": "RS256"}),
    }
    for why, token in refused.items():
        answer = team.at(0, token).post("search_capabilities", {})
        assert (answer.status_code, why in answer.text) == (401, True), (why, answer.text)
        assert 'error="invalid_token"' in answer.headers["www-authenticate"]
    answer = team.at(0, team.token("cy", scope="other")).post("search_capabilities", {})
    assert (answer.status_code, "insufficient_scope" in answer.headers["www-authenticate"]) == (403, True)


def test_no_claim_poses_as_a_tokens_caller(team):
    static = team.at(0, STATIC)
    handle = static.value("x = 1\nawait save_artifact('mine')", session="work")
    assert static.error("await s.echo()")["type"] == "PermissionError"
    for name in ("ada", "http:ada"):
        person = team.at(0, team.token(name))
        assert person.value("'x' in globals(), (await s.echo())['tool']", session="work") == [False, "echo"]
        assert person.error(f"await load_artifact({handle!r})")["type"] == "ValueError"


@pytest.mark.parametrize("call", ["who.whoami()", "rest.me()"])
def test_two_people_are_themselves_on_both_replicas(team, call):
    clients = {user: [team.at(at, team.token(user)) for at in (0, 1)] for user in ("ada", "bo")}
    for user, (first, second) in clients.items():
        code = code_from(user, link_in(first.error(f"await {call}")["hint"]))
        assert "needs a login" in second.error(f"await {call}")["message"]
        second.value(f"await finish_login({code.lower()!r})")
    # Each call spends a rotating refresh token, and the provider ends a login whose token is spent twice.
    with ThreadPoolExecutor() as pool:
        everyone = [client for own in clients.values() for client in own] * 3
        assert list(pool.map(lambda client: client.value(f"await {call}"), everyone)) == ["ada", "ada", "bo", "bo"] * 3
    assert "needs a login" in team.at(0, STATIC).error(f"await {call}")["message"]
    if call == "who.whoami()":
        assert ["who.payroll" in clients[user][0].search("payroll") for user in clients] == [True, False]
        assert clients["ada"][0].value("await who.token()") == "[redacted]"
    assert clients["bo"][0].value(f"await log_out({call.split('.')[0]!r})") is True
    assert "needs a login" in clients["bo"][1].error(f"await {call}")["message"]
    assert clients["ada"][1].value(f"await {call}") == "ada"


def test_another_account_gets_a_new_connection_on_every_replica(team):
    first, second = (team.at(at, team.token("flo")) for at in (0, 1))
    for account, sees_payroll in [("ada", True), ("flo", False)]:
        code = code_from(account, link_in(first.error("await who.whoami()")["hint"]))
        first.value(f"await finish_login({code!r})")
        for client in (second, first):
            assert client.value("await who.whoami()") == account
            assert ("who.payroll" in client.search("payroll")) == sees_payroll
        first.value("await log_out('who')")
        assert "who.whoami" not in first.search("whoami")


def test_a_new_login_counts_at_once_on_a_replica_that_knew_the_last(team):
    first, second = (team.at(at, team.token("gil")) for at in (0, 1))
    for account in ("ada", "gil"):
        code = code_from(account, link_in(first.error("await rest.me()")["hint"]))
        first.value(f"await finish_login({code!r})")
        assert second.value("await rest.me()") == account
        first.value("await log_out('rest')")


def test_doctor_checks_the_issuer_and_case_hides_no_policy(project):
    oidc = {"issuer": provider(project).url, "audience": "toolplane"}
    policy = {"user:Ada@example.com": {"deny": ["mcp:s/*"]}}
    server = project.configure({"s": faulty()}, http={"oidc": oidc, "policy": policy}).http()
    claims = {"iss": oidc["issuer"], "aud": "toolplane", "sub": "ada@example.com", "exp": time.time() + 600}
    client = Stateless(server)
    client.headers = {"Authorization": f"Bearer {jwt.encode(claims, KEYS['RS256'], 'RS256')}"}
    assert client.error("await s.act()")["type"] == "PermissionError"
    said = project.run("doctor").stdout
    assert "publishes its keys" in said and 'caller_claim = "email"' in said
    project.configure(http={"oidc": {**oidc, "issuer": oidc["issuer"] + "/"}})
    assert "must be exactly that" in project.run("doctor", code=1).stdout


def test_nobody_else_can_finish_a_login(team):
    owner, other = (team.at(0, team.token(name)) for name in ("di", "eve"))
    link = link_in(owner.search())
    code = code_from("eve", link)
    assert "not the code of a login of yours" in other.error(f"await finish_login({code!r})")["message"]
    for client in (owner, other):
        assert "needs a login" in client.error("await who.whoami()")["message"]
    assert browse("eve", link[:-2]).status_code == 400
    code = code_from("di", link)
    assert owner.value(f"await finish_login({code!r}), await who.whoami()") == ["mcp:who", "di"]
    assert owner.error(f"await finish_login({code!r})")["type"] == "ValueError"

    names = re.findall("<Key>(.*?)</Key>", urllib.request.urlopen(f"{team.s3}/bucket").read().decode())
    signed = {"Authorization": "AWS4-HMAC-SHA256 Credential=testing/20260101/us-east-1/s3/aws4_request"}
    stored = [httpx2.get(f"{team.s3}/bucket/{name}", headers=signed).content for name in names if "/callers/" in name]
    assert stored and all(len(each) > 500 and b"eyJ" not in each and b"token" not in each for each in stored)


@pytest.mark.parametrize("era", ERAS)
def test_a_client_shows_the_link_and_the_call_goes_on(team, era):
    user, codes = f"person-of-{era}", []

    async def answer(context, params):
        if params.mode == "url":
            codes.extend([code_from(user, params.url), "MIST-YPED"])
            return ElicitResult(action="accept")
        return ElicitResult(action="accept", content={"code": codes.pop()})

    agent = team.sign_in(user, mode=era, elicitation_callback=answer)
    assert (agent.value("await asyncio.gather(who.whoami(), who.whoami())"), codes) == ([user] * 2, [])


def test_the_link_is_shown_too_if_only_the_call_needs_a_login(project):
    downstream = project.listen(sys.executable, FIXTURES / "whoami_server.py", "PORT", provider(project).url, "/open")
    project.configure({"who": {"url": f"{downstream.url}/open", "per_caller": True}})
    server = project.http(env={"TOOLPLANE_STORAGE_KEY": "the passphrase"})
    codes = []

    async def answer(context, params):
        if params.mode == "url":
            codes.append(code_from("ada", params.url))
            return ElicitResult(action="accept")
        return ElicitResult(action="accept", content={"code": codes[-1]})

    agent = project.connect(f"{server.url}/mcp", elicitation_callback=answer)
    eventually(lambda: "who.whoami" in agent.search("whoami"))
    outcome = agent.execute("await asyncio.gather(who.whoami(), who.whoami())")
    assert (outcome.get("value"), len(codes)) == (["ada"] * 2, 1), outcome
    # A second record of either call would be sent again by a run that resumes this one.
    assert len(agent.value(f"(await get_run({outcome['run']!r}))['calls']")) == 2


def test_a_reload_is_held_to_what_callers_logins_need(project):
    own = {"s": {"url": f"http://127.0.0.1:{free_port()}/mcp", "per_caller": True}}
    keyless = project.configure().http()
    project.configure(own)
    assert "TOOLPLANE_STORAGE_KEY" in project.run("reload", code=1).stderr
    stop(keyless)
    project.http(env={"TOOLPLANE_STORAGE_KEY": "the passphrase"})
    project.configure(own, store={"url": (project.root / "elsewhere").as_uri()})
    assert "Restart" in project.run("reload", code=1).stderr


def test_idle_connections_close(project):
    tokens = {"ann": "token-of-ann-123", "bob": "token-of-bob-456"}
    server = project.configure({"s": faulty(per_caller=True, idle_seconds=3)}, http={"tokens": tokens}).http()

    def running():
        children = (child for child in psutil.process_iter(["ppid", "cmdline"]) if child.info["ppid"] == server.pid)
        return [child for child in children if "faulty.py" in str(child.info["cmdline"])]

    for caller in tokens:
        Stateless(server, caller).value("1")
    assert running() == []
    for caller in tokens:
        Stateless(server, caller).value("await s.echo()")
    assert len(running()) == 2
    eventually(lambda: not running())
    assert Stateless(server, "ann").value("(await s.echo())['tool']") == "echo"


def test_a_provider_that_is_down_ends_no_login(project):
    team = Team(project)
    client = team.at(0, team.token("ada"))
    calls = ["await rest.me()", "await who.whoami()"]
    for call in calls:
        client.value(f"await finish_login({code_from('ada', link_in(client.error(call)['hint']))!r})\n{call}")

    def fail_without_asking_for_a_login():
        for call in reversed(calls):
            error = eventually(lambda call=call: client.execute(call).get("error"))
            assert "needs a login" not in error["message"] and "may have" not in error["hint"], error

    (outage := project.root / "jwks.json.outage").touch()
    fail_without_asking_for_a_login()
    outage.unlink()
    for call in calls:
        eventually(lambda call=call: client.execute(call).get("value") == "ada")
    stop(team.provider)
    fail_without_asking_for_a_login()


def test_keys_rotate_and_outlast_the_provider(project):
    issuer = provider(project)
    server = project.configure(http={"oidc": {"issuer": issuer.url, "audience": "toolplane"}}).http()
    new = {"RS256-new": rsa.generate_private_key(65537, 2048)}

    def status(kid):
        claims = {"iss": issuer.url, "aud": "toolplane", "sub": "ada", "exp": time.time() + 600}
        token = jwt.encode(claims, {**KEYS, **new}[kid], "RS256", {"kid": kid})
        return Stateless(server).post("search_capabilities", {}, Authorization=f"Bearer {token}").status_code

    assert (Stateless(server).post("search_capabilities", {}).status_code, status("RS256")) == (401, 200)
    stop(issuer)
    assert (status("RS256"), status("RS256-new")) == (200, 503)
    provider(project, new, issuer.port)
    assert (status("RS256-new"), status("RS256")) == (200, 401)


def test_what_is_refused_at_the_start(project):
    oidc = {"issuer": "https://id.example", "audience": "toolplane"}
    own = {"s": {"url": "https://s.example/mcp", "per_caller": True}}
    for servers, http, words in [
        (None, {"oidc": {**oidc, "issuer": "http://id.example"}}, "must be an https URL"),
        (None, {"oidc": oidc, "tokens": {"group:a": "x"}}, "would pass for"),
        (None, {"oidc": oidc, "policy": {"interns": {}}}, '"group:NAME"'),
        ({"s": {**own["s"], "auth": "env://TOKEN"}}, {}, "all callers would share"),
        (own, {}, "TOOLPLANE_STORAGE_KEY"),
    ]:
        project.configure(servers, http=http)
        assert words in project.run("serve", "mcp", "--transport", "http", "--port", free_port(), code=2).stderr
