"""A stub never shows less than its schema allows."""

import ast
import json
import random

import jsonschema

from support import eventually, faulty

TEXT, NUMBER = {"type": "string"}, {"type": "integer"}


def record(required=(), **properties):
    return {"type": "object", "properties": properties, "required": list(required)}


def stubs_of(project, schemas):
    tools = [{"name": f"t{number}", "inputSchema": schema} for number, schema in enumerate(schemas)]
    (project.root / "tools.json").write_text(json.dumps(tools))
    wire = project.configure({"s": faulty(f"tools={project.root / 'tools.json'}")}).wire()
    eventually(lambda: "ready" in wire.search())
    return wire, [wire.schemas(f"s.{tool['name']}") for tool in tools]


SHOWN = [
    (
        {"oneOf": [record(kind={"const": "a"}, x=TEXT), record(kind={"const": "b"}, x=NUMBER)]},
        'kind: Literal["a", "b"] = None, x: str | int = None',
    ),
    ({"allOf": [{"allOf": [record(["a"], a=TEXT)]}, {"anyOf": [record(b=NUMBER)]}]}, "(a: str, b: int = None)"),
    (
        {"$ref": "#/$defs/A%20B", "properties": {"b": NUMBER}, "$defs": {"A B": record(a=TEXT)}},
        "(b: int = None, a: str = None)",
    ),
    (
        {**record(a=TEXT), "if": {}, "then": record(b=NUMBER), "dependentSchemas": {"a": record(c=TEXT)}},
        "b: int = None, c: str = None",
    ),
    (record(a={"enum": ["x"], "nullable": True}), 'a: Literal["x"] | None'),
    ({**record(a={"$ref": "#/$defs/T", "nullable": True}), "$defs": {"T": TEXT}}, "a: str | None"),
    (record(a={"allOf": [TEXT, {"minLength": 1}]}), "a: str ="),
    (record(a={"type": "string", "anyOf": [{"format": "date"}, {"format": "uri"}]}), "a: str ="),
    (record(a={"type": "array", "prefixItems": [TEXT], "items": NUMBER}), "a: list[str | int]"),
    (record(a={"anyOf": [{"const": n} for n in range(600)] + [TEXT]}), "a: int | str"),
    (record(a={"properties": {"b": TEXT}, "anyOf": [TEXT, {"type": "object"}]}), "a: str | A"),
    (record(a={**record(b=TEXT), "additionalProperties": NUMBER}), "# and any other key: int"),
    ({**record(a=TEXT), "patternProperties": {"^x": NUMBER}}, "**more: int"),
    (record(["a"], a={**NUMBER, "default": 5}), "(a: int = 5)"),
    (record(["a", "b"], a={"allOf": [{**NUMBER, "default": 5}]}, b=TEXT), "(a: int = 5, *, b: str)"),
    (record(a=record(["b", "c"], b={**NUMBER, "default": 5}, c=TEXT)), "b: NotRequired[int]"),
    (
        {
            **record(a={"$ref": "#/$defs/Pet", "properties": {"b": TEXT}}),
            "$defs": {"Pet": {**record(c=TEXT), "title": "Pet"}},
        },
        "a: ExtendedPet",
    ),
    (record(a={"type": "array", "prefixItems": [TEXT, NUMBER]}), "a: list[str | int | Any]"),
    (
        {"oneOf": [record(["a"], a=TEXT), record(["b", "c"], b=TEXT, c=TEXT)]},
        "# One of these is required: (a) or (b, c)",
    ),
]


def test_composed_schemas_are_shown_whole(project):
    wire, stubs = stubs_of(project, [schema for schema, _ in SHOWN])
    for stub, (_, expected) in zip(stubs, SHOWN, strict=True):
        assert expected in stub and compile(stub, "stub", "exec")
    calls = "[(await call)['arguments'] for call in (s.t14(b='x'), s.t14(1, 'x'), s.t0(kind='b', x=1), s.t4(None))]"
    assert wire.value(calls) == [{"b": "x"}, {"a": 1, "b": "x"}, {"kind": "b", "x": 1}, {"a": None}]


SCALARS = [None, True, 1, 2.5, "a", "b"]
VALUES = [*SCALARS, [], *([a, b] for a in SCALARS for b in SCALARS), {}]
VALUES += [{key: value} for key in "pq" for value in [*SCALARS, [1], {"p": "a"}]]
VALUES += [{"p": a, "q": b} for a in SCALARS for b in SCALARS]


def random_schema(chance, definitions, depth):
    def inner():
        return random_schema(chance, definitions, depth + 1)

    kind = chance.choice(
        ["type", "types", "enum"] + ["object", "array", "tuple", "anyOf", "oneOf", "allOf", "$ref"] * (depth < 3)
    )
    names = ["null", "boolean", "integer", "number", "string"]
    if kind in ("type", "types"):
        return {"type": chance.choice(names) if kind == "type" else chance.sample([*names, "array", "object"], 3)}
    if kind == "enum":
        return {"enum": chance.sample(SCALARS, 2)}
    if kind == "object":
        return {**record(chance.sample("pq", chance.randrange(2)), p=inner(), q=inner()), "additionalProperties": False}
    if kind in ("array", "tuple"):
        return {"type": "array", "items": inner(), **({"prefixItems": [inner()]} if kind == "tuple" else {})}
    if kind == "$ref":
        target = inner()
        definitions[name := f"D{len(definitions)}"] = target
        return {**(inner() if chance.random() < 0.3 else {}), "$ref": f"#/$defs/{name}"}
    return {**(inner() if chance.random() < 0.4 else {}), kind: [inner(), inner()]}


def fits(value, node, classes):
    """As a type checker would judge it."""
    if isinstance(node, ast.BinOp):
        return fits(value, node.left, classes) or fits(value, node.right, classes)
    if isinstance(node, ast.Constant):
        return value is None if node.value is None else fits(value, ast.Name(node.value), classes)
    if isinstance(node, ast.Subscript):
        match node.value.id:
            case "Literal":
                return value in ast.literal_eval(f"[{ast.unparse(node.slice).strip('()')}]")
            case "NotRequired":
                return fits(value, node.slice, classes)
            case "list":
                return isinstance(value, list) and all(fits(item, node.slice, classes) for item in value)
        return isinstance(value, dict) and all(fits(item, node.slice.elts[1], classes) for item in value.values())
    if node.id not in classes:
        return node.id == "Any" or type(value).__name__ == node.id or (node.id, type(value)) == ("float", int)
    fields = {field.target.id: field.annotation for field in classes[node.id].body}
    required = {
        name
        for name, field in fields.items()
        if "NotRequired" not in ast.unparse(field)[:11] and not classes[node.id].keywords
    }
    return (
        isinstance(value, dict)
        and required <= value.keys() <= fields.keys()
        and all(fits(value[key], fields[key], classes) for key in value)
    )


def test_whatever_a_random_schema_allows_fits_its_stub(project):
    chance, schemas = random.Random(1), []
    for _ in range(400):
        definitions = {}
        schemas.append({**record(v=random_schema(chance, definitions, 0)), "$defs": definitions})
    allowed_count = refused_count = 0
    for schema, stub in zip(schemas, stubs_of(project, schemas)[1], strict=True):
        *classes, function = ast.parse(stub).body
        validator = jsonschema.Draft202012Validator(schema)
        for value in VALUES:
            is_shown = fits(value, function.args.args[0].annotation, {node.name: node for node in classes})
            is_allowed = validator.is_valid({"v": value})
            assert is_shown or not is_allowed, f"{value!r}\n{json.dumps(schema)}\n{stub}"
            allowed_count += is_allowed
            refused_count += not is_shown
    # Stubs that said `Any` to everything would pass as well.
    assert allowed_count > 1000 and refused_count > 20000
