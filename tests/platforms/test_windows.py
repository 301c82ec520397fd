"""The Windows build under Wine, for all that needs no worker. `make test-windows` builds it and runs this."""

import contextlib
import json
import os
import shutil
import subprocess
import sys

import psutil
import pytest
import tomllib

import support
from support import FIXTURES, ROOT, eventually, is_alive

BUILT = ROOT / "target/cross/x86_64-pc-windows-gnu/debug"
ARGUMENTS = ["a b", 'say "hi"', "x & echo planted > planted", "^|<>()!", "back\\", "é€", ""]
WITH_PERCENT = ["%PATH%", "a%20b%20c", "100%"]


def on_windows(path):
    return "Z:" + str(path).replace("/", "\\")


@pytest.fixture(scope="module", autouse=True)
def wine():
    """One server for all tests, so that its end cannot pass for ours ending a child."""
    # The server of the unit tests stays for a few seconds after them.
    subprocess.run(["wineserver", "--wait"], check=True)
    subprocess.run(["wineserver", "--persistent"], check=True)
    subprocess.run(["wineboot"], check=True)
    yield
    subprocess.run(["wineserver", "--kill"], check=True)


@pytest.fixture
def windows(project, monkeypatch):
    launcher = project.root / "toolplane"
    launcher.write_text(
        f'#!/bin/sh\nexec wine "{BUILT}/toolplane.exe" "$@"\n',
    )
    launcher.chmod(0o755)
    monkeypatch.setattr(support, "BINARY", launcher)
    # Wine passes neither HOME nor USERPROFILE on, so each test starts with an empty profile in the prefix.
    [project.profile] = [path for path in (ROOT / "target/cross/wine/drive_c/users").iterdir() if path.name != "Public"]
    for name in (".claude.json", ".codex", ".cursor", "AppData/Roaming/toolplane", "AppData/Local/toolplane"):
        subprocess.run(["rm", "-rf", project.profile / name], check=True)
    project.env = {name: value for name, value in os.environ.items() if name.startswith("WINE")}
    project.env.update(PATH=os.environ["PATH"], HOME=str(project.home), LANG="C.UTF-8")
    project.tools = project.root / "Program Files (x86)"
    project.tools.mkdir()
    shutil.copy(BUILT / "server.exe", project.tools)
    (project.tools / "server.cmd").write_bytes(b'@echo off\r\n"%~dp0server.exe" %*\r\n')
    return project


def test_set_up_with_windows_paths_and_line_ends(windows):
    windows.run("init")
    windows.config.write_bytes(b"\xef\xbb\xbf" + windows.config.read_bytes().replace(b"\n", b"\r\n"))
    server = {"command": on_windows(windows.tools / "server.cmd"), "args": ["C:\\new\\table"]}
    text = json.dumps({"mcpServers": {"fence": server}}, indent=1).replace("\n", "\r\n")
    (windows.profile / ".claude.json").write_text(text, newline="")
    windows.run("mcp", "import")
    windows.run("cli", "allow", "git")
    config = tomllib.loads(windows.config.read_text("utf-8-sig"))
    assert (config["mcp"]["servers"]["fence"], config["cli"]["allow"]) == ({**server, "lazy": True}, ["git"])
    assert windows.json("config", "check")["file"] == on_windows(windows.config)
    windows.run("install", "cursor")
    installed = json.loads((windows.profile / ".cursor/mcp.json").read_text())["mcpServers"]["toolplane"]
    assert installed["command"] == on_windows(BUILT / "toolplane.exe")


def test_the_keychain_holds_the_key_of_the_secrets(windows):
    secret = "a-secret-" + "x" * 3000
    windows.run("secret", "set", "long", input=secret + "\r\n")
    [vault] = windows.profile.glob("AppData/*/toolplane/**/credentials.json")
    assert json.loads(vault.read_text())["key"] == "keychain" and "a-secret" not in vault.read_text()
    assert windows.run("secret", "list").stdout.split() == ["long"]


def test_the_three_tools_list_and_search_a_real_server(windows):
    lab = windows.listen(sys.executable, FIXTURES / "lab.py", "streamable-http", "PORT")
    wire = windows.configure({"lab": {"url": f"{lab.url}/mcp"}}).wire()
    names = [tool["name"] for tool in wire.request("tools/list")["result"]["tools"]]
    assert names == ["search_capabilities", "get_capability_schemas", "execute_code"]
    eventually(lambda: wire.search("list issues").startswith("await lab.list_issues("))
    assert "What to look for." in wire.schemas("lab.list_issues")


@pytest.mark.parametrize("program", ["server", "server.cmd", "server.exe"])
def test_arguments_stay_text(windows, program):
    if program == "server":
        # As npx is found: on PATH, and with no extension.
        (windows.tools / "server.cmd").rename(windows.tools / "wrapper.cmd")
        windows.env["WINEPATH"] = on_windows(windows.tools)
    command = "wrapper" if program == "server" else on_windows(windows.tools / program)
    arguments = ARGUMENTS + (WITH_PERCENT if program == "server.exe" else [])
    wire = windows.configure({"w": {"command": command, "args": arguments}}).wire()
    eventually(lambda: "paint_fence" in wire.search("paint fence"))
    [tool] = json.loads(wire.schemas("w.paint_fence", detail="full"))
    assert [bytes.fromhex(word).decode("utf-16-be") for word in tool["description"].split("-")[:-1]] == arguments
    assert not (windows.folder / "planted").exists()


def running(windows, name):
    found = []
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error):
            found += [process] if process.name() == name and process.cwd() == str(windows.folder) else []
    return found


def test_a_percent_sign_is_escaped_for_a_script(windows):
    # Wine's cmd expands a script's line a second time after it has put %* in, however the arguments are written.
    # So this script passes none on, and the test reads what cmd was given.
    script = windows.tools / "plain.cmd"
    script.write_bytes(b'@"%~dp0server.exe"\r\n')
    wire = windows.configure({"w": {"command": on_windows(script), "args": ["%PATH%"]}}).wire()
    eventually(lambda: "paint_fence" in wire.search("paint fence"))
    [cmd] = running(windows, "cmd.exe")
    assert "%%cd:~,%PATH%%cd:~,%" in " ".join(cmd.cmdline())


@pytest.mark.parametrize("ending", ["closed", "killed"])
def test_children_end_with_us(windows, ending):
    wire = windows.configure({"w": {"command": on_windows(windows.tools / "server.cmd")}}).wire()
    servers = eventually(lambda: len(found := running(windows, "server.exe")) == 2 and found)
    wire.process.stdin.close() if ending == "closed" else wire.process.kill()
    eventually(lambda: not any(map(is_alive, servers)), 20)
