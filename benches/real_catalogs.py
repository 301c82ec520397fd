"""The tool lists of the real servers that `queries` is written for. They are read from the servers, and not kept here."""

from typing import Any

from harness import TOOLS, Client

NODE = str(TOOLS / "node/node_modules/.bin/node")
PACKAGES = TOOLS / "search-npm/node_modules"
#: Listing needs an address and a token, but uses neither.
NOWHERE = "http://127.0.0.1:1"
COMMANDS = {
    "atlassian": [
        *(f"{product}_URL={NOWHERE}" for product in ("JIRA", "CONFLUENCE")),
        *(f"{product}_PERSONAL_TOKEN=unused" for product in ("JIRA", "CONFLUENCE")),
        "TOOLSETS=all",
        str(TOOLS / "search-pip/bin/mcp-atlassian"),
    ],
    "gitlab": [
        f"GITLAB_API_URL={NOWHERE}",
        "GITLAB_PERSONAL_ACCESS_TOKEN=unused",
        "GITLAB_TOOLSETS=all",
        "GITLAB_DISABLE_VERSION_CHECK=true",
        NODE,
        str(PACKAGES / "@zereight/mcp-gitlab/build/index.js"),
    ],
    "playwright": [NODE, str(PACKAGES / "@playwright/mcp/cli.js")],
}


def catalog_of(name: str) -> dict[str, Any]:
    with Client(["env", *COMMANDS[name]]) as server:
        server.process.terminate()
        return {name: server.tools}
