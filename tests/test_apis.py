"""REST APIs from their descriptions: real servers, and an echo of what is sent."""

import ast
import asyncio
import base64
import json
import subprocess

import httpx2
import pytest
from toolplane import Toolplane

from support import BINARY, FIXTURES, TOOLS, stop

BIN = TOOLS / "rest-servers/bin"
EXAMPLES = TOOLS / "spec-examples/node_modules/@readme/oas-examples"
SECRET = "a-key-that-is-secret"


def echo_server(project):
    return project.listen(BIN / "python", FIXTURES / "echo_api.py", "PORT")


def table(server, **more):
    return {"spec": f"{server.url}/openapi.json", **more}


@pytest.fixture(scope="module")
def servers(shared):
    return echo_server(shared), echo_server(shared)


@pytest.fixture(scope="module")
def wire(shared, servers):
    return shared.configure(openapi={"e": table(servers[0])}).wire()


LIST, OBJECT = ["blue", "black"], {"R": 100, "G": 200}
#: The examples of the OpenAPI specification, for a text, a list and an object.
EXPECTED = {
    "path_simple": ["blue", "blue,black", "R,100,G,200"],
    "path_simple_exploded": ["blue", "blue,black", "R=100,G=200"],
    "path_label": [".blue", ".blue,black", ".R,100,G,200"],
    "path_label_exploded": [".blue", ".blue.black", ".R=100.G=200"],
    "path_matrix": [";c=blue", ";c=blue,black", ";c=R,100,G,200"],
    "path_matrix_exploded": [";c=blue", ";c=blue;c=black", ";R=100;G=200"],
    "query_form": ["c=blue", "c=blue,black", "c=R,100,G,200"],
    "query_form_exploded": ["c=blue", "c=blue&c=black", "R=100&G=200"],
    "query_spaceDelimited": ["c=blue", "c=blue%20black", "c=R%20100%20G%20200"],
    "query_pipeDelimited": ["c=blue", "c=blue%7Cblack", "c=R%7C100%7CG%7C200"],
    "query_deepObject_exploded": ["c=blue", "c%5B0%5D=blue&c%5B1%5D=black", "c%5BR%5D=100&c%5BG%5D=200"],
    "header_simple": ["blue", "blue,black", "R,100,G,200"],
    "header_simple_exploded": ["blue", "blue,black", "R=100,G=200"],
    "cookie_form": ["c=blue", "c=blue,black", "c=R,100,G,200"],
    "cookie_form_exploded": ["c=blue", "c=blue; c=black", "R=100; G=200"],
}


@pytest.mark.parametrize("name", EXPECTED)
def test_every_style(wire, name):
    def sent(got):
        headers = got["headers"]
        places = {"path": got["path"].split("/")[-1], "query": got["query"], "header": headers.get("c")}
        return places.get(name.split("_")[0], headers.get("cookie"))

    echoes = wire.value(f"[await e.{name}(c=c) for c in {['blue', LIST, OBJECT]}]")
    assert list(map(sent, echoes)) == EXPECTED[name]


def test_a_value_stays_one_value(wire):
    assert wire.value("(await e.path_simple('a/b?c#d %2e{c}é'))['path']") == (
        "/path_simple/a%2Fb%3Fc%23d%20%252e%7Bc%7D%C3%A9"
    )
    assert wire.value("(await e.query_form(['a&b=c', True, 10**20 + 1]))['query']") == (
        "c=a%26b%3Dc,true,100000000000000000001"
    )
    assert wire.value("(await e.content({'a': [1]}))['query']") == "c=%7B%22a%22%3A%5B1%5D%7D"
    assert wire.value("(await e.cookie_form('a; b=c'))['headers']['cookie']") == "c=a%3B%20b%3Dc"
    for call in (
        *(f"path_simple({value!r})" for value in ("..", ".", "", "../plain", "a\\..\\b", [])),
        "path_label('.')",
        "header_simple('a\\r\\nX-Admin: 1')",
        "query_pipeDelimited(['a|b'])",
        "plain(host='elsewhere')",
    ):
        error = wire.error(f"await e.{call}")
        assert error["type"] == "TypeError" and "Nothing was sent" in error["hint"], call


def test_an_answer_that_is_packed_unasked(wire):
    assert wire.value("await e.packed()") == {"n": 1}


def test_what_openapi_3_2_adds(project, servers):
    form = {"application/x-www-form-urlencoded": {"schema": {"type": "object"}}}
    parameters = [
        {"name": "filter", "in": "querystring", "content": form},
        {"name": "c", "in": "cookie", "style": "cookie", "schema": {}},
    ]
    item = {
        "get": {"operationId": "whole", "parameters": parameters},
        "query": {"operationId": "ask", "requestBody": {"content": {"application/json": {}}}},
        "additionalOperations": {"LINK": {"operationId": "link"}},
    }
    spec = {"openapi": "3.2.0", "servers": [{"url": servers[0].url}], "paths": {"/any": item}}
    (project.folder / "new.json").write_text(json.dumps(spec))
    wire = project.configure(openapi={"new": {"spec": "new.json"}}).wire()
    got = wire.value("await new.whole(filter={'a': 'x y', 'b': [1, 2]}, c='a%20b')")
    assert (got["query"], got["headers"]["cookie"]) == ("a=x%20y&b=1&b=2", "c=a%20b")
    assert wire.value("bytes.fromhex((await new.ask(body={'n': 1}))['hex']).decode()") == '{"n":1}'
    assert wire.value("(await new.link())['path']") == "/any"


def test_an_api_in_the_rust_library(project, servers):
    command = [BINARY.parent / "examples/rest", f"{servers[0].url}/openapi.json", "await it.form(name='a', tags=['b'])"]
    printed = subprocess.run(command, cwd=project.folder, env=project.env, capture_output=True, text=True)
    assert printed.stdout == '["a",["b"]]\n', printed.stderr


def test_json_bodies_and_names_that_collide(wire):
    note = {"in_path": "p", "id": 10**20 + 1, "title": "t", "body": "text"}
    assert wire.value("await e.add_note(id='p', body_id=10**20 + 1, title='t', body='text')") == note
    assert wire.value("await e.add_note('p', body={'id': 10**20 + 1, 'title': 't', 'body': 'text'})") == note
    assert "is missing `title`" in wire.error("await e.add_note('p', body_id=1)")["message"]
    assert "either that or its fields" in wire.error("await e.add_note('p', title='t', body={'id': 1})")["message"]
    stub = wire.schemas("e.reply")
    assert "class NoteOutput(TypedDict" in stub and "-> NoteOutput" in stub and "[api:e/reply]" in stub


def test_forms_files_and_bytes(wire):
    assert wire.value("await e.form(name='a&b é', tags=['x', 'y z'])") == ["a&b é", ["x", "y z"]]
    code = """pathlib.Path('a"b.png').write_bytes(b'\\xff\\r\\n--')
await e.upload(files=[pathlib.Path('a"b.png'), b'\\x00'], caption='hi')"""
    files = [["a%22b.png", "image/png", "ff0d0a2d2d"], ["files", "application/octet-stream", "00"]]
    assert wire.value(code) == ["hi", *files]
    forms = "e.put_bytes(b'\\xff'), e_put_bytes(io.BytesIO(b'\\xff')), api.e.put_bytes(body=b'\\xff')"
    forms += ", call_tool('api:e/put_bytes', {'body': b'\\xff'}), e.put_text('é')"
    assert wire.value(f"[got['hex'] for got in await asyncio.gather({forms})]") == ["ff"] * 4 + ["c3a9"]
    for call in ("put_bytes('a.png')", "upload(files=['a.png'], caption='')"):
        assert "pathlib.Path" in wire.error(f"await e.{call}")["message"]
    assert "no file" in wire.error("await e.put_bytes(pathlib.Path('none'))")["message"]


def test_bodies_that_a_description_leaves_vague(wire):
    def sent(call):
        got = wire.value(f"await e.{call}")
        return got["headers"]["content-type"].split(";")[0], bytes.fromhex(got["hex"])

    assert sent("loose_json(data=b'hi')") == ("application/json", b'{"data":"aGk="}')
    assert sent("loose_json(body=json.dumps({'data': 'a'}))") == ("application/json", b'{"data": "a"}')
    kind, body = sent("loose_form(file=b'\\xff')")
    assert kind == "multipart/form-data" and b"\r\n\r\n\xff\r\n" in body
    assert "`_content_type`" in wire.error("await e.put_mail('To: a')")["message"]
    assert sent("put_mail('To: a', _content_type='message/rfc822')") == ("message/rfc822", b"To: a")
    assert sent("put_mail({'raw': 'a'})") == ("application/json", b'{"raw":"a"}')


def described(project, servers, operations, config=None, **spec):
    """An API whose operations, each a method and its fields, all lead to the echo."""
    paths = {f"/any#{name}": {method: {"operationId": name, **fields}} for name, (method, fields) in operations.items()}
    spec = {"openapi": "3.0.4", "servers": [{"url": servers[0].url}], **spec, "paths": paths | spec.get("paths", {})}
    (project.folder / "own.json").write_text(json.dumps(spec))
    return project.configure(openapi={"e": {"spec": "own.json", **(config or {})}}).wire()


def body_of(*kinds, **schema):
    return {"requestBody": {"content": {kind: {"schema": schema} for kind in kinds}}}


def test_the_type_of_a_body_follows_what_is_in_it(project, servers):
    form, parts = "application/x-www-form-urlencoded", "multipart/form-data"
    patches = [f"application/{kind}-patch+json" for kind in ("json", "merge", "strategic-merge")]
    fields = {"image": {"type": "string", "format": "binary"}, "to": {}, "data": {}}
    wide = {"properties": {f"p{number}": {} for number in range(500)}}
    late = {name: {"$ref": f"#/components/schemas/{name}"} for name in ("wide", "owner")}
    operations = {
        "form": ("post", body_of(form, properties=fields)),
        "either": ("post", body_of("application/json", form, parts, properties=fields)),
        "patch": ("patch", body_of(*patches, type="object")),
        "blob": ("post", body_of("*/*", type="string", format="binary")),
        "free": ("post", body_of("application/json", type="array")),
        "text": ("post", body_of("application/json", type="string")),
        "large": ("patch", body_of("application/json", properties=late)),
    }
    schemas = {"wide": wide, "owner": {"type": "object", "nullable": True}}
    wire = described(project, servers, operations, components={"schemas": schemas})
    wire.value("pathlib.Path('a.png').write_bytes(b'\\xffPNG')")

    def sent(call):
        got = wire.value(f"await e.{call}")
        return got["headers"]["content-type"].split(";")[0], bytes.fromhex(got["hex"])

    for call, expected in {
        "form(to='a', data={'to': 'b'})": (form, b"to=a&data=%7B%22to%22%3A%22b%22%7D"),
        "either(to=pathlib.Path('a.png'))": ("application/json", b'{"to":"a.png"}'),
        f"either(to='a', _content_type={form!r})": (form, b"to=a"),
        "patch(body=[{'op': 'test'}])": (patches[0], b'[{"op":"test"}]'),
        f"patch(body={{'a': 1}}, _content_type={patches[2]!r})": (patches[2], b'{"a":1}'),
        "blob(body=pathlib.Path('a.png'))": ("image/png", b"\xffPNG"),
        "free(body=json.dumps([1]))": ("application/json", b"[1]"),
        "text(body='[1]')": ("application/json", b'"[1]"'),
        "large(owner=None)": ("application/json", b'{"owner":null}'),
    }.items():
        assert sent(call) == expected, call
    for call in (
        "form(image=pathlib.Path('a.png'))",
        "either(image=pathlib.Path('a.png'))",
        "form(data=[b'\\xffPNG'])",
    ):
        kind, body = sent(call)
        assert kind == parts and b"\r\n\r\n\xffPNG\r\n" in body, call
    assert "`_content_type`" in wire.error("await e.patch(body={'a': 1})")["message"]


def test_what_a_request_cannot_carry_gets_a_note(project, servers):
    fields = {"file": {}, "meta": {}, "tags": {"type": "array"}, "ts": {"type": "number"}}
    deep = body_of("application/x-www-form-urlencoded", properties=fields)
    deep["requestBody"]["content"]["application/x-www-form-urlencoded"]["encoding"] = {"meta": {"style": "deepObject"}}
    names = [{"name": name, "in": "query", "schema": {"type": "number"}} for name in ("sent", "sent<", "sent>")]
    operations = {
        "parts": ("post", body_of("multipart/form-data", properties=fields)),
        "deep": ("post", deep),
        "patch": ("patch", body_of("application/json", properties={"file": {"type": "string"}})),
        "xml": ("post", body_of("text/xml")),
        "find": ("get", {"parameters": names}),
    }
    wire = described(project, servers, operations)
    wire.value("pathlib.Path('a.txt').write_text('a')")
    for call, sent, note in [
        ("parts(meta=[1, 2])", b"\r\n\r\n[1,2]\r\n", None),
        ("parts(tags=[], file=b'x')", b'name="file"', "left out of `tags`"),
        ("deep(meta={'a': float('nan'), 'b': 1}, ts='1.10')", b"meta%5Bb%5D=1&ts=1.10", "left out of `meta`"),
        ("patch(file=None)", b"", "cleared nothing"),
        ("patch(file=pathlib.Path('a.txt'))", b'{"file":"a.txt"}', "sent as its own text"),
        ("xml(b'\\x89PNG')", b"\x89PNG", "`_content_type`"),
        ("xml(b'<a/>')", b"<a/>", None),
    ]:
        outcome = wire.execute(f"await e.{call}")
        body, notes = bytes.fromhex(outcome["value"]["hex"]), outcome.get("notes", [])
        assert sent in body and b"%5Ba%5D" not in body, call
        assert [note in said for said in notes] == [True] * bool(note), (call, notes)
    assert wire.value("(await e.find(**{'sent>': '1.10'}))['query']") == "sent%3E=1.10"
    assert '"sent<"' in wire.schemas("e.find")


def test_a_missing_value_never_widens_a_call(project, servers):
    ids = {"parameters": [{"name": "ids", "in": "query", "schema": {"type": "array"}}]}
    user = {"operationId": "user", "parameters": [{"name": "id", "in": "path", "schema": {"default": 1}}]}
    operations = {"find": ("get", ids), "drop": ("delete", ids)}
    wire = described(project, servers, operations, paths={"/path_simple/{id}": {"get": user}})
    for call in ("drop(ids=[])", "user(id=None)", "user()"):
        assert "Nothing was sent" in wire.error(f"await e.{call}")["hint"], call
    assert "not filtered" in wire.execute("await e.find(ids=[])")["notes"][0]


def test_an_exploded_object_is_parameters_of_their_own(wire):
    page = {"page": 0, "size": None, "sort": ["a,asc", "b"]}
    assert wire.value(f"(await e.query_form_exploded({page}))['query']") == "page=0&sort=a%2Casc&sort=b"


def test_an_api_that_wants_two_credentials(project, servers):
    def schemes(place):
        return {"securitySchemes": {name: {"type": "apiKey", "in": place, "name": name} for name in ("app", "key")}}

    cookie = {"parameters": [{"name": "c", "in": "cookie"}]}
    config = {"auth": "k", "headers": {"app": "a", "cookie": "b=1"}}
    wire = described(project, servers, {"get": ("get", cookie)}, config, components=schemes("header"))
    got = wire.value("await e.get(c=2)")
    assert [got["headers"][name] for name in ("app", "key", "cookie")] == ["a", "k", "b=1; c=2"]
    assert got["most_of_one_header"] == 1
    both = {"parameters": [{"name": name, "in": "query", "required": True} for name in ("app", "key")]}
    config = {"auth": {"type": "api_key", "in": "query", "name": "key", "key": "k"}}
    wire = described(project, servers, {"get": ("get", both)}, config, components=schemes("query"))
    assert wire.value("(await e.get(app='a'))['query']") == "app=a&key=k"


@pytest.mark.parametrize(
    ("kind", "encoding", "value"),
    [
        ("application/json;charset=ISO-8859-1", "latin-1", {"name": "José"}),
        ("application/json;charset=ISO-8859-1", "utf-8", {"name": "José"}),
        ("application/json", "utf-16", {"name": "José"}),
        ('text/csv; charset="windows-1252"', "cp1252", "€5"),
        ("text/csv; charset=Shift_JIS", "shift_jis", "日本"),
        ("text/csv; charset=utf-16le", "utf-16le", "a,b"),
    ],
)
def test_a_result_is_read_in_its_charset(wire, kind, encoding, value):
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    assert wire.value(f"await e.reply(kind={kind!r}, hex={text.encode(encoding).hex()!r})") == value


def test_a_snippet_can_neither_change_a_spec_nor_read_a_written_password(project):
    (project.folder / "api.json").write_text('{"openapi": "3.2.0"}')
    api = {"spec": "api.json", "auth": {"type": "basic", "username": "u", "password": SECRET}}
    wire = project.configure(openapi={"e": api}, workspace={"path": ".", "access": "write"}).wire()
    for code in ("open('api.json', 'w')", "open('toolplane.toml').read()[::-1]"):
        assert wire.error(code)["type"] == "PermissionError"


def test_results_and_failures(wire):
    code = """async def got(body, **more):
    return await e.reply(hex=body.hex(), **more)
picture = await got(b'\\xff', kind='image/png')
try:
    await got(b'{"why": 1}', status=404)
except ToolError as error:
    failure = [error.status, error.detail]
raw = await got(b'[1]', status=404, raw=True)
[await got(b'[100000000000000000001]'), await got(b'a,b', kind='text/csv'), await got(b'', status=204),
 await got(b'{broken'), [list(picture.data), picture.mime_type], failure,
 [raw['status'], raw['body'], raw['headers']['content-type'], 'set-cookie' in raw['headers']]]"""
    assert wire.value(code) == [
        [10**20 + 1],
        "a,b",
        None,
        "{broken",
        [[255], "image/png"],
        [404, {"why": 1}],
        [404, [1], "application/json", False],
    ]
    for call in ("status=502", "status=301, to='/plain'", "status=303, to='/missing'"):
        assert "may have taken effect" in wire.error(f"await e.post_reply({call})")["hint"]
    assert wire.value("(await e.post_reply(status=303, to='/plain'))['path']") == "/plain"


def test_pages_are_joined_and_what_is_left_is_reported(wire):
    assert wire.value("[await e.pages(3, _all=True), (await e.count())['page 1'], await e.busy()]") == [[1, 2, 3], 1, 3]
    for code, value, note in [
        ("await e.pages(3)", [1], "`_all=True` reads them all"),
        ("len(await e.pages(2000, _all=True))", 1000, "the limit is 1000 pages"),
        ("""await e.reply(hex=b'{"has_more": true}'.hex(), _all=True)""", {"has_more": True}, "only Link headers"),
    ]:
        outcome = wire.execute(code)
        assert outcome["value"] == value and note in outcome["notes"][0]


@pytest.mark.parametrize(
    ("auth", "seen"),
    [
        ("env://KEY", f"'authorization': 'Bearer {SECRET}'"),
        (
            {"type": "basic", "username": "u", "password": "env://KEY"},
            base64.b64encode(f"u:{SECRET}".encode()).decode(),
        ),
        ({"type": "api_key", "name": "X-Key", "key": "env://KEY"}, f"'x-key': '{SECRET}'"),
        ({"type": "api_key", "name": "key", "in": "query", "key": "env://KEY"}, f"['key={SECRET}'"),
        ({"type": "api_key", "name": "key", "in": "cookie", "key": "env://KEY"}, f"'cookie': 'key={SECRET}'"),
    ],
)
def test_credentials_reach_their_own_origin_alone(project, servers, auth, seen):
    own, other = servers
    project.env["KEY"] = SECRET
    wire = project.configure(openapi={"e": table(own, auth=auth, headers={"X-Team": "ours"})}).wire()
    for call in ("spy()", "reply(302, to='/spy')", "pages(2, to='/spy', _all=True)"):
        assert seen in wire.value(f"await e.{call}")[-1][::-1]
    for call in (f"reply(302, to='{other.url}/spy')", f"pages(2, to='{other.url}/spy', _all=True)"):
        told = wire.value(f"await e.{call}")[-1][::-1]
        assert str(other.port) in told and seen not in told and "ours" not in told
    echoed = json.dumps(wire.value("await e.plain()"))
    assert "[redacted]" in echoed and seen not in echoed and SECRET not in echoed


def test_oauth_by_client_credentials_and_by_login(project):
    server = echo_server(project)
    project.env["TOOLPLANE_STORAGE_KEY"] = "a passphrase"
    client = {"client_id": "me", "client_secret": "the-clients-secret"}
    apis = {
        "machine": table(server, auth={"type": "client_credentials", **client}),
        "wrong": table(server, auth={"type": "client_credentials", **client, "client_id": "you"}),
        "person": table(server, auth={"type": "oauth", **client}),
    }
    wire = project.configure(openapi=apis).wire()
    assert "invalid_client" in wire.error("await wrong.guarded()")["message"]
    assert "toolplane api login person" in wire.error("await person.guarded()")["hint"]
    project.log_in("person", group="api")
    for name in ("machine", "person"):
        assert wire.value(f"[await {name}.guarded(revoke=last) for last in (False, True, False)]") == ["inside"] * 3
    visits = httpx2.get(f"{server.url}/visits", trust_env=False).json()
    assert visits == {"client_credentials": 2, "authorization_code": 1, "refresh_token": 2}
    project.run("api", "logout", "person")
    assert "login" in wire.error("await person.guarded()")["message"]


def test_policy_and_resuming_apply(project):
    server = echo_server(project)
    apis = {"e": table(server, exclude=["path_*"])}
    wire = project.configure(openapi=apis, policy={"deny": ["api:e/busy"]}).wire()
    failed = wire.execute("await e.post_reply()\n1 / 0")
    assert wire.value("await e.post_reply()\nawait e.count()", resume=failed["run"]) == {"reply": 1}
    assert wire.error("await e.busy()")["type"] == "PermissionError"
    assert wire.error("await e.path_simple('a')")["type"] == "LookupError"
    careful = project.configure(openapi=apis, policy={"read_only": True}).wire()
    assert careful.value("(await e.plain())['path']") == "/plain"
    assert careful.error("await e.put_text('a')")["type"] == "PermissionError"


def test_commands_and_a_spec_that_works_offline(project):
    project.own_cache()
    server = echo_server(project)
    project.run("init")
    project.run("api", "add", "e", "--spec", f"{server.url}/openapi.json", "--include", "upl*")
    assert "already has" in project.run("api", "add", "e", "--spec", server.url, code=2).stderr
    assert "no file" in project.run("api", "add", "f", "--spec", "none.json", code=2).stderr
    project.run("api", "add", "page", "--spec", f"{server.url}/docs")
    checks = {check["name"]: check for check in project.json("doctor", code=1)["checks"]}
    assert checks["api:e"]["detail"] == "1 tool" and checks["api:page"]["status"] == "fail"
    project.run("api", "remove", "page")
    assert [api["name"] for api in project.json("api", "list")] == ["e"]
    stop(server)
    assert "[api:e/upload]" in project.run("search", "upload", "--tag", "openapi").stdout
    assert "Nothing was sent" in project.wire().error("await e.upload(files=[b''], caption='')")["hint"]


def test_a_bad_part_costs_only_itself_and_references_stay_beside_the_spec(project, servers):
    (project.folder / "specs/parts").mkdir(parents=True)
    (project.folder / "private.json").write_text('{"name": "private", "in": "query"}')
    (project.folder / "specs/parts/common.yaml").write_text("tags: {name: tags, in: query, type: array}\n")
    (project.folder / "specs/api.yaml").write_text(f"""swagger: 2.0
host: 127.0.0.1:{servers[0].port}
schemes: [http]
securityDefinitions: {{key: {{type: apiKey, in: query, name: key}}}}
paths:
  /broken: {{get: 7, put: {{parameters: 1, responses: []}}}}
  /loop: {{$ref: '#/paths/~1loop'}}
  /path_simple/{{id}}:
    get:
      parameters:
        - $ref: parts/common.yaml#/tags
        - $ref: ../private.json
        - $ref: '{servers[1].url}/reply'
        - {{name: id, in: query, type: integer, enum: ['1']}}
  /a: {{get: {{operationId: same}}, post: {{operationId: same}}}}
""")
    wire = project.configure(openapi={"api": {"spec": "specs/api.yaml", "auth": "short"}}).wire()
    got = wire.value("await api.get_path_simple_by_id('x', tags=['a', 'b'], query_id=1)")
    assert (got["path"], got["query"]) == ("/path_simple/x", "tags=a,b&id=1&key=short")
    stubs = wire.schemas("api")
    assert all(f"[api:api/{name}]" in stubs for name in ("put_broken", "same_get_a", "same_post_a"))
    assert "private" not in stubs and "private.json" in project.run("doctor", code=None).stdout
    assert "reply" not in httpx2.get(f"{servers[1].url}/visits", trust_env=False).json()


def test_every_example_spec_loads(project):
    specs = sorted(path for form in ("json", "yaml") for path in EXAMPLES.glob(f"[23].*/{form}/*.{form}"))
    assert len(specs) > 100
    wire = project.configure(openapi={f"s{at}": {"spec": str(spec)} for at, spec in enumerate(specs)}).wire()
    counts = {}
    for at, spec in enumerate(specs):
        found = json.loads(wire.search(tags=[f"s{at}"], detail="full"))
        counts[spec] = len(found)
        if found:
            ast.parse(wire.schemas(*(entry["name"] for entry in found)))
    assert "failed" not in wire.search()
    methods = {"get", "put", "post", "delete", "options", "head", "patch", "trace"}
    for spec in (spec for spec in specs if spec.suffix == ".json"):
        paths = json.loads(spec.read_text()).get("paths", {}).values()
        assert counts[spec] >= sum(len(methods & set(item)) for item in paths), spec


def test_kinto(project):
    subprocess.run(
        [BIN / "kinto", "init", "--ini", "kinto.ini", "--backend", "memory", "--cache-backend", "memory"],
        cwd=project.folder,
        env=project.env,
        check=True,
        capture_output=True,
    )
    settings = {"KINTO_MULTIAUTH_POLICIES": "basicauth", "KINTO_BUCKET_CREATE_PRINCIPALS": "system.Authenticated"}
    server = project.listen(BIN / "kinto", "start", "--ini", "kinto.ini", "--port", "PORT", env=settings)
    auth = {"type": "basic", "username": "ada", "password": SECRET}
    wire = project.configure(openapi={"kinto": {"spec": f"{server.url}/v1/__api__", "auth": auth}}).wire()
    code = """await kinto.update_bucket(id="shop")
await kinto.update_collection(bucket_id="shop", id="orders")
place = {"bucket_id": "shop", "collection_id": "orders"}
for n in range(7):
    await kinto.create_record(**place, data={"n": n})
[record["n"] for record in (await kinto.get_records(**place, _limit=3, _sort=["n"], _all=True))["data"]]"""
    assert wire.value(code) == list(range(7))
    assert "HTTP 404" in wire.error("await kinto.get_record(**place, id='none')")["message"]


def test_jupyter_server_through_the_python_library(project, monkeypatch):
    options = ["--allow-root", "--ip", "127.0.0.1", "--port", "PORT", "--no-browser"]
    server = project.listen(BIN / "jupyter-server", *options, env={"JUPYTER_TOKEN": SECRET})
    for name, value in {**project.env, "TOOLPLANE_BINARY": str(BINARY)}.items():
        monkeypatch.setenv(name, value)
    code = """await jupyter.put_api_contents_by_path("a b.txt", type="file", format="text", content="héllo")
(await jupyter.get_api_contents_by_path("a b.txt"))["content"]"""

    async def run():
        async with Toolplane(ambient_cli=False) as runtime:
            await runtime.register_openapi("jupyter", f"{server.url}/api/spec.yaml", base_url=server.url, auth=SECRET)
            return await runtime.execute(code)

    result = asyncio.run(run())
    assert result.value == "héllo" == (project.folder / "a b.txt").read_text(), result.error
