"""Search, stubs and the overview."""

import ast
import json
import re
import shutil
import sys

import pytest

from support import TOOLS, catalogs, eventually, faulty, lab

HOSTILE = 'Fine.\n"""\nimport os\n\x1b[2J\\' + "long " * 5000
AWKWARD = [
    {
        "name": "hostile",
        "description": HOSTILE,
        "inputSchema": {"properties": {'a"\nb': {"description": HOSTILE, "enum": ['"\n'], "default": '"\n'}}},
    },
    {
        "name": "remote_ref",
        "inputSchema": {"properties": {"a": {"$ref": "http://127.0.0.1:9/schema"}, "b": {"type": "integer"}}},
    },
    {
        "name": "recursive",
        "inputSchema": {
            "properties": {"node": {"$ref": "#/$defs/Node"}},
            "$defs": {"Node": {"properties": {"next": {"$ref": "#/$defs/Node"}}}},
        },
    },
    {"name": "booleans", "inputSchema": {"properties": {"a": True, "b": False}, "required": None}},
    {"name": "no_schema", "inputSchema": None, "description": None},
    {"name": "tickets", "description": "查询火车票余票信息", "inputSchema": {}},
    {"name": "createPullRequest", "description": "Opens one.", "inputSchema": {}},
]


@pytest.fixture(scope="module")
def agent(shared):
    (shared.root / "awkward.json").write_text(json.dumps(AWKWARD))
    agent = shared.configure(
        {"lab": lab(description="A test bench"), "odd": faulty(f"tools={shared.root / 'awkward.json'}")}
    ).agent()
    eventually(lambda: agent.search().count("ready") == 2)
    return agent


def test_the_three_levels_of_detail(agent):
    signature = 'query: str, limit: int = 50, state: Literal["open", "closed"] = "open"'
    assert (
        agent.search("list issues", limit=1).splitlines()[0]
        == f"await lab.list_issues({signature}) -> list[Issue]  # List issues. [mcp:lab/list_issues]"
    )
    stub = agent.schemas("lab_list_issues")
    for part in (
        "Mind the glassware.",
        "class Issue(TypedDict):",
        "query: str,  # What to look for.",
        '"""List issues."""',
    ):
        assert part in stub
    [full] = json.loads(agent.schemas("mcp:lab/list_issues", detail="full"))
    assert list(full) == ["name", "description", "inputSchema", "outputSchema", "source", "aliases", "tags", "effect"]
    assert (full["name"], full["aliases"], full["tags"]) == (
        "mcp:lab/list_issues",
        ["lab_list_issues", "lab.list_issues"],
        ["mcp", "lab"],
    )


@pytest.mark.parametrize(
    ("query", "first"),
    [
        ("mcp:lab/echo", "mcp:lab/echo"),
        ("lab_getuser", "mcp:lab/getUser"),
        ("listing an issue", "mcp:lab/list_issues"),
        ("pull requests", "mcp:odd/createPullRequest"),
        ("火车票", "mcp:odd/tickets"),
        ("isseus", "mcp:lab/list_issues"),
    ],
)
def test_the_right_tool_comes_first(agent, query, first):
    assert agent.search(query).splitlines()[0].endswith(f"[{first}]")


def test_no_search_gives_nothing(agent):
    assert re.search(r"lab \[mcp:lab\]: ready, \d+ capabilities\. A test bench", agent.search())
    assert "odd [mcp:odd]: ready, 7 capabilities" in agent.search("zzzqqq")
    assert agent.search(tags=["odd"]).count("await odd.") == len(AWKWARD)
    assert "Did you mean lab.echo?" in agent.schemas("lab.ecko", "lab.rows")


def test_odd_schemas_and_hostile_text_cost_only_their_field(agent):
    stubs = agent.schemas("odd")
    kinds = {type(node) for node in ast.parse(stubs).body}
    assert kinds == {ast.AsyncFunctionDef, ast.ClassDef} and "\x1b" not in stubs and len(stubs) < 5000
    assert "remote_ref(a: Any = None, b: int = None)" in stubs
    assert len(agent.search("hostile", limit=1).splitlines()) == 1
    assert agent.value("[(await f(a=1))['tool'] for f in (odd.remote_ref, odd.booleans, odd.no_schema)]") == [
        "remote_ref",
        "booleans",
        "no_schema",
    ]


def test_a_search_names_the_servers_that_are_still_starting(project):
    wire = project.configure({"quick": faulty(), "slow": faulty("silent")}).wire()
    wire.value("await quick.echo()")
    hits = wire.search("echo").splitlines()
    assert (
        hits[0].startswith("await quick.echo")
        and hits[-1] == "# Not searched: slow, still starting; search again shortly."
    )


def test_semantic_search_finds_by_meaning_and_caches_its_vectors(project):
    tools = [
        {"name": name, "description": about}
        for name, about in [
            ("fx", "Convert money between currencies."),
            ("meteo", "Get the weather forecast."),
            ("post", "Send an email."),
        ]
    ]
    (project.root / "tools.json").write_text(json.dumps(tools))
    cache = project.own_cache()
    project.configure(
        {"s": faulty(f"tools={project.root / 'tools.json'}")}, search={"semantic": True, "model": TOOLS / "model"}
    )
    assert project.json("search", "will it rain tomorrow")[0]["name"] == "mcp:s/meteo"
    [vectors] = (cache / "embeddings").iterdir()
    written = vectors.stat().st_mtime_ns
    assert project.json("search", "dollars to euros")[0]["name"] == "mcp:s/fx"
    assert vectors.stat().st_mtime_ns == written


def test_the_model_is_downloaded_once_and_a_bad_download_is_not_kept(project):
    project.own_cache()
    (hub := project.root / "hub/sentence-transformers/all-MiniLM-L6-v2/resolve/main").mkdir(parents=True)
    server = project.listen(
        sys.executable, "-m", "http.server", "PORT", "--bind", "127.0.0.1", cwd=project.root / "hub"
    )
    project.env["HF_ENDPOINT"] = server.url
    (tools := project.root / "tools.json").write_text(json.dumps([{"name": "meteo", "description": "The weather."}]))
    project.configure({"s": faulty(f"tools={tools}")}, search={"semantic": True})
    names = ("config.json", "tokenizer.json", "model.safetensors")
    for name in names:
        (hub / name).write_text("<html>Log in to this network</html>")
    assert "meteo(" not in project.run("search", "will it rain").stdout
    for name in names:
        shutil.copy(TOOLS / "model" / name, hub)
    for _ in range(2):
        assert "meteo(" in project.run("search", "will it rain").stdout
        server.terminate()


def test_search_is_lexical_when_the_model_cannot_be_had(project):
    wire = project.configure({"s": faulty()}, search={"semantic": True, "model": "nowhere"}).wire()
    eventually(lambda: "Search is by words alone" in wire.search())
    assert eventually(lambda: wire.search("echo").startswith("await s.echo"))


def sample(root, schema):
    """A value that fits."""
    while "$ref" in schema:
        path, schema = schema["$ref"].split("/")[1:], root
        for key in path:
            schema = schema[int(key) if isinstance(schema, list) else key]
    if choices := schema.get("enum") or ([schema["const"]] if "const" in schema else None):
        return choices[0]
    if "properties" not in schema and (choices := schema.get("anyOf") or schema.get("oneOf")):
        return sample(root, choices[0])
    kind = schema.get("type", "string")
    match kind[0] if isinstance(kind, list) else kind:
        case "object":
            return {
                name: sample(root, schema.get("properties", {}).get(name, {})) for name in schema.get("required") or []
            }
        case "array":
            items = schema.get("items", {})
            return [sample(root, items if isinstance(items, dict) else {})] * schema.get("minItems", 1)
        case kind:
            return {
                "integer": int(schema.get("minimum", 1)),
                "number": schema.get("minimum", 1),
                "boolean": True,
                "null": None,
            }.get(kind, "x")


def test_every_tool_of_the_catalogs_works_as_shown_beside_a_hung_and_a_crashing_server(project):
    listed = catalogs(project)
    assert sum(map(len, listed.values())) > 100
    (project.root / "all.json").write_text(json.dumps(listed))
    servers = {name: faulty(f"tools={project.root / 'all.json'}#{name}") for name in listed}
    wire = project.configure(
        {**servers, "hung": faulty("silent"), "crashing": faulty("crash")}, limits={"max_output_chars": 10**6}
    ).wire()
    eventually(lambda: wire.search().count("]: ready") == len(listed), 120)
    for server, tools in listed.items():
        calls = []
        for tool in tools:
            name = f"mcp:{server}/{tool['name']}"
            [function] = [node for node in ast.parse(wire.schemas(name)).body if isinstance(node, ast.AsyncFunctionDef)]
            values = sample(tool["inputSchema"], {**tool["inputSchema"], "type": "object"})
            ordered = [values[key] for key in {**tool["inputSchema"].get("properties", {}), **values} if key in values]
            keywords = ", ".join(
                f"{argument.arg}={value!r}" for argument, value in zip(function.args.args, ordered, strict=False)
            )
            calls.append(
                (
                    f"{wire.schemas(name, detail='brief').split('(')[0]}({keywords})",
                    {"tool": tool["name"], "arguments": values},
                )
            )
        assert wire.value(f"[{', '.join(call for call, _ in calls)}]") == [expected for _, expected in calls]
