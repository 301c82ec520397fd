"""The server behind every contender: as quick as Python allows. usage: downstream.py [FILE_OF_TOOLS]"""

import functools
import json
import sys
from typing import Any


def taking(name: str, parameter: str) -> dict[str, Any]:
    schema = {"type": "object", "properties": {parameter: {"type": "integer"}}, "required": [parameter]}
    return {"name": name, "description": name, "inputSchema": schema}


TOOLS = [taking("double", "n"), taking("rows", "count")]
if sys.argv[1:]:
    with open(sys.argv[1]) as file:
        TOOLS = json.load(file)


@functools.cache
def rows(count: int) -> str:
    found = [
        {"id": n, "region": f"region-{n % 7}", "amount": n % 1000, "note": "lorem ipsum dolor sit amet, consectetur"}
        for n in range(count)
    ]
    return json.dumps({"content": [{"type": "text", "text": json.dumps({"rows": found})}]})


def result(method: str, params: dict[str, Any]) -> str | None:
    if method == "tools/call" and params["name"] == "double":
        doubled = {"value": params["arguments"]["n"] * 2}
        return json.dumps({"content": [{"type": "text", "text": json.dumps(doubled)}], "structuredContent": doubled})
    if method == "tools/call":
        return rows(params["arguments"].get("count", 200))
    if method == "initialize":
        return json.dumps(
            {
                "protocolVersion": "2025-06-18",
                "capabilities": {"tools": {}},
                "serverInfo": {"name": "d", "version": "1"},
            }
        )
    return {"tools/list": json.dumps({"tools": TOOLS}), "ping": "{}"}.get(method)


for line in sys.stdin:
    request = json.loads(line)
    if "id" in request:
        found = result(request["method"], request.get("params", {}))
        body = f'"result":{found}' if found else '"error":{"code":-32601,"message":"Method not found"}'
        sys.stdout.write(f'{{"jsonrpc":"2.0","id":{json.dumps(request["id"])},{body}}}\n')
        sys.stdout.flush()
