"""Spans arrive at a real OTLP receiver."""

import base64
import json
import sys

import pytest

from support import FIXTURES, TOOLS, lines, stop

TRACE, PARENT = "0af7651916cd43dd8448eb211c80319c", "b7ad6b7169203331"
CODE = """hidden_in_code = await lab.meta()
echoed = await e.plain()
await lab.read_resource("notes://hidden_in_uri")
with contextlib.suppress(TypeError):
    await lab.meta(number=["hidden_in_argument"])
with contextlib.suppress(PermissionError):
    await cli("hidden_in_name")()
hidden_in_code, echoed["headers"].get("traceparent"), "hidden_in_result"
"""


def run(project, **variables):
    file = project.root / "spans"
    receiver = project.listen(TOOLS / "otlp/bin/python", FIXTURES / "otlp_receiver.py", "PORT", file)
    api = project.listen(TOOLS / "rest-servers/bin/python", FIXTURES / "echo_api.py", "PORT")
    project.configure(
        {"lab": {"command": sys.executable, "args": [FIXTURES / "meta_server.py"]}},
        openapi={"e": {"spec": f"{api.url}/openapi.json"}},
    )
    wire = project.wire(env={"OTEL_EXPORTER_OTLP_ENDPOINT": receiver.url, **variables})
    meta = {"traceparent": f"00-{TRACE}-{PARENT}-01"}
    number = wire.send("tools/call", {"name": "execute_code", "arguments": {"code": CODE}, "_meta": meta})
    value = wire.outcome(number)["value"]
    wire.error("raise type('hidden_in_class', (Exception,), {})('hidden_in_message')")
    stop(wire.process)
    return value, [resource for request in lines(file) for resource in request["resourceSpans"]]


def in_hex(span, key):
    return base64.b64decode(span.get(key, "")).hex()


def attributes(holder):
    return {each["key"]: each["value"]["stringValue"] for each in holder["attributes"]}


def test_a_run_and_its_calls_continue_the_clients_trace(project):
    (meta, header, _), resources = run(project, OTEL_SERVICE_NAME="bench")
    assert attributes(resources[0]["resource"])["service.name"] == "bench" and "hidden_in" not in json.dumps(resources)
    spans = [span for resource in resources for scope in resource["scopeSpans"] for span in scope["spans"]]
    tool, rest, *_, first, _ = spans
    assert [(span["name"], span["kind"], attributes(span).get("error.type")) for span in spans] == [
        ("tools/call meta", "SPAN_KIND_CLIENT", None),
        ("execute_tool api:e/plain", "SPAN_KIND_CLIENT", None),
        ("resources/read", "SPAN_KIND_CLIENT", None),
        ("tools/call meta", "SPAN_KIND_CLIENT", "TypeError"),
        ("execute_tool cli", "SPAN_KIND_CLIENT", "PermissionError"),
        ("tools/call execute_code", "SPAN_KIND_SERVER", None),
        ("tools/call execute_code", "SPAN_KIND_SERVER", "tool_error"),
    ]
    assert [in_hex(span, "traceId") == TRACE for span in spans] == [True] * 6 + [False]
    parents = [in_hex(span, "parentSpanId") for span in spans]
    assert parents == [in_hex(first, "spanId")] * 5 + [PARENT, ""]
    assert [meta["traceparent"], header] == [f"00-{TRACE}-{in_hex(span, 'spanId')}-01" for span in (tool, rest)]
    assert attributes(tool) == {
        "gen_ai.operation.name": "execute_tool",
        "gen_ai.tool.name": "meta",
        "mcp.method.name": "tools/call",
        "toolplane.capability": "mcp:lab/meta",
    }


@pytest.mark.parametrize(
    "variables", [{"OTEL_SDK_DISABLED": "true"}, {"OTEL_EXPORTER_OTLP_PROTOCOL": "grpc"}], ids=["off", "grpc"]
)
def test_without_an_exporter_nothing_is_sent_or_passed_on(project, variables):
    (meta, header, _), resources = run(project, **variables)
    assert ("traceparent" in meta, header, resources) == (False, None, [])
    assert ("no traces are sent" in project.log.read_text()) == ("grpc" in variables.values())
