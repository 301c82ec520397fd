"""OAuth, the secret store, and secrets that stay on the host."""

import base64
import json
import shutil
import sqlite3
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from support import BINARY, FIXTURES, eventually, faulty, lab, need, posix_only

KEY = {"TOOLPLANE_STORAGE_KEY": "a passphrase"}


def guarded(project, token_seconds=3600):
    project.env |= KEY
    return project.listen(sys.executable, FIXTURES / "oauth_server.py", "PORT", token_seconds).url + "/mcp"


def test_from_init_to_the_first_call(project):
    url = guarded(project)
    project.run("init")
    project.run("mcp", "add", "linear", "--url", url, "--auth", "oauth")
    project.run("cli", "allow", "git")
    running = project.agent("--config", "./toolplane.toml")
    assert "`toolplane mcp login linear`" in running.error("await linear.tail()")["hint"]
    assert "fix: Run `toolplane mcp login linear`" in project.run("doctor", code=1).stdout

    browser = project.root / "browser"
    browser.write_text(f"#!{sys.executable}\nimport sys, urllib.request\nurllib.request.urlopen(sys.argv[1])")
    browser.chmod(0o755)
    assert "Logged in" in project.run("mcp", "login", "linear", env={"BROWSER": str(browser)}).stderr
    assert running.value("await linear.token()") == "[redacted]"
    report = project.run("doctor").stdout
    assert "ok    mcp:linear: 2 tools" in report and "tokens" in report.splitlines()[-1] and "\x1b" not in report

    project.run("mcp", "add", "linear", "--force", "--url", url + "?other", "--auth", "oauth")
    assert project.json("mcp", "status", code=1)[0]["state"] == "needs_login"
    project.run("mcp", "add", "linear", "--force", "--url", url)
    assert project.json("mcp", "status")[0]["state"] == "ready"
    project.run("mcp", "logout", "linear")
    assert project.json("mcp", "status", code=1)[0]["state"] == "needs_login"


def test_a_removed_servers_login_can_be_deleted(project):
    project.configure({"s": {"url": (url := guarded(project)), "auth": "oauth"}}).log_in("s")
    assert f"toolplane mcp logout {url}" in project.run("mcp", "remove", "s").stderr
    assert "Logged out" in project.run("mcp", "logout", url).stderr


def test_two_processes_refresh_a_rotating_token_and_both_keep_working(project):
    project.configure({"s": {"url": guarded(project, token_seconds=32), "auth": "oauth"}}).log_in("s")
    wires, tails = [project.wire(), project.wire()], set()
    with ThreadPoolExecutor() as pool:
        while len(tails) < 4:
            tails |= set(pool.map(lambda wire: wire.value("await s.tail()"), wires))
            time.sleep(0.7)
    assert project.json("mcp", "status")[0]["state"] == "ready"


@posix_only
def test_secrets_are_encrypted_and_a_wrong_key_destroys_nothing(project):
    assert "TOOLPLANE_STORAGE_KEY" in project.run("secret", "set", "a", input="value-of-a", code=1).stderr
    assert not (project.state / "credentials.json").exists()
    project.run("secret", "set", "a", input="value-of-a\r\n", env=KEY)
    stored = (project.state / "credentials.json").read_text()
    assert "value-of-a" not in stored and json.loads(stored)["version"] == 1
    for command in (["set", "b"], ["rm", "a"], ["list"]):
        assert (
            "is not the passphrase"
            in project.run(
                "secret", *command, input="value-of-b", env={"TOOLPLANE_STORAGE_KEY": "wrong"}, code=1
            ).stderr
        )
    assert (project.state / "credentials.json").read_text() == stored
    project.configure(cli={"mode": "allowlist", "allow": ["sh"], "env": {"A": "keyring://a"}})
    assert project.run("run", "-e", "await sh(c='echo ${#A}').text()", env=KEY).stdout == "10\n"
    assert project.json("secret", "list", env=KEY) == ["a"]
    project.run("secret", "rm", "a", env=KEY)
    assert "toolplane secret set a" in project.run("run", "-e", "await sh()", env=KEY, code=1).stderr


def test_the_key_lives_in_a_real_keychain_where_the_python_packages_secrets_are_found_too(project):
    project.configure(
        cli={"mode": "allowlist", "allow": ["sh"], "env": {"A": "keyring://ours", "B": "keyring://theirs"}}
    )
    script = f"""set -e
        printf password | {need("gnome-keyring-daemon")} --foreground --unlock --components=secrets & trap "kill $!" EXIT
        until dbus-send --session --print-reply --dest=org.freedesktop.DBus / org.freedesktop.DBus.NameHasOwner string:org.freedesktop.secrets | grep -q true; do sleep 0.1; done
        printf from-python | {need("secret-tool")} store --label=theirs service toolplane username theirs
        printf our-secret | {BINARY} secret set ours
        {BINARY} run -e "await sh(c='echo \\${{#A}} \\${{#B}}').text()"
        {BINARY} secret rm theirs
        if secret-tool lookup service toolplane username theirs; then exit 1; fi
    """
    done = subprocess.run(
        [need("dbus-run-session"), "sh", "-c", script],
        cwd=project.folder,
        env=project.env,
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stdout.splitlines()[-1:]) == (0, ["10 11"]), done.stderr
    assert json.loads((project.state / "credentials.json").read_text())["key"] == "keychain"
    assert "keychain is not available" in project.run("secret", "list", code=1).stderr


@posix_only
@pytest.mark.parametrize("backend", ["pyodide", "local_unsafe"])
def test_a_planted_secret_is_nowhere(project, backend):
    cache = project.own_cache()
    project.env |= {**KEY, "API_TOKEN": "planted-in-the-environment", "TOOLPLANE_LOG": "trace"}
    project.run("secret", "set", "s", input="planted-in-the-store")
    web = project.listen(sys.executable, FIXTURES / "lab.py", "streamable-http", "PORT")
    leaky = {"command": "sh", "args": ["-c", "echo $KEY >&2; exit 1"], "env": {"KEY": "keyring://s"}}
    servers = {
        "lab": lab(env={"A": "keyring://s", "B_KEY": "${API_TOKEN}"}),
        "web": {"url": f"{web.url}/mcp", "auth": "keyring://s"},
        "leaky": leaky,
        "s": faulty(),
    }
    cli = {"mode": "allowlist", "allow": ["env"], "env": {"GH_TOKEN": "keyring://s"}}
    project.configure(
        servers, cli=cli, audit={"enabled": True, "arguments": True}, toolplane={"default_backend": backend}
    )
    wire = project.wire("--unsafe")
    # Every frame that reaches the worker is kept, in a form that no redaction on the way out would notice.
    wire.value(
        "import _toolplane.core.host as h\nframes, receive = [], h.channel.receive\nh.channel.receive = lambda: frames.append(receive()) or frames[-1]"
    )
    seen = [
        wire.execute(code)
        for code in (
            "await lab.environment()",
            "await web.header('authorization')",
            "await env()",
            "await leaky.x()",
            "await save_result(await lab.environment())",
            "print(await env().text() * 999)",
        )
    ]
    assert all("[redacted]" in json.dumps(outcome) for outcome in seen[:4])
    assert wire.value("'[redacted]' in str(frames), 'planted' + '-in' in str(frames)") == [True, False]
    eventually(lambda: "failed" in wire.search())
    seen += [
        wire.search(),
        *(
            project.run(*command, code=None)
            for command in (["doctor"], ["mcp", "status"], ["mcp", "list"], ["runs", "show", seen[0]["run"], "--json"])
        ),
    ]
    assert "planted-in" not in str(seen)
    stored = [path for folder in (project.home, cache, project.folder) for path in folder.rglob("*") if path.is_file()]
    assert {"history.db", "audit.jsonl"} <= {path.name for path in stored}
    assert [path for path in (*stored, project.log) if b"planted-in" in path.read_bytes()] == []


def test_a_secret_is_known_before_its_server_starts_and_stays_out_of_saved_output(project):
    project.env |= KEY
    project.run("secret", "set", "s", input="planted-in-the-store")
    (project.folder / ".env").write_text("planted-in-the-store")
    cli = {"mode": "allowlist", "allow": ["cat"], "env": {"GH_TOKEN": "planted-in-the-config"}}
    project.configure({"s": faulty(env={"A": "keyring://s"})}, cli=cli, workspace={"path": "."})
    assert project.json("run", "-e", "len(await cat('.env').text())")["value"] == len("[redacted]")
    assert project.json("run", "-e", "open('toolplane.toml').read()", code=1)["error"]["type"] == "PermissionError"
    project.run("run", "--json", "-e", "print('x' * 100000)\nfor c in open('.env').read(): print(c, end='')")
    [saved] = [path for path in project.state.rglob("out_*") if not path.suffix]
    assert saved.read_text().endswith("x\n[redacted]")


def test_what_format_1_stored_still_opens(project):
    shutil.copytree(FIXTURES / "stored-v1", project.state)
    with sqlite3.connect(project.state / "history.db") as database:
        database.executescript((project.state / "history.sql").read_text())
    project.configure(
        {"s": faulty("crash")},
        results={"ttl_seconds": 1e9},
        artifacts={"ttl_seconds": 1e9},
        history={"max_age_days": 100000},
    )
    assert project.json("secret", "list", env=KEY) == ["kept"]
    [run] = project.json("runs")
    assert project.json("runs", "show", run["run"])["calls"][0]["result"] == {"tool": "act", "arguments": {"n": 1}}
    assert project.json("run", "-e", "await load_artifact('kept.txt')")["value"] == "kept"
    project.configure({"s": faulty()}, history={"max_age_days": 100000})
    assert "1 call was replayed" in project.json("run", "--resume", run["run"], "-e", "await s.act(n=1)")["notes"][0]


def test_a_secret_is_found_in_a_blob_in_escapes_and_where_a_message_is_cut(project):
    secret = "fake&secret/123456"
    wire = project.configure({"s": faulty(env={"API_KEY": secret})}).wire()

    def answering(block, **more):
        line = json.dumps({"jsonrpc": "2.0", "id": "?", "result": {"content": [block], **more}})
        return {"inputs": {"line": line.replace('"?"', "ID")}}

    as_go_writes_it = {"type": "text", "text": json.dumps([secret]).replace("&", "\\u0026")}
    assert wire.value("len((await s.raw(line=line))[0])", **answering(as_go_writes_it)) == len("[redacted]")
    blob = {"type": "resource", "resource": {"uri": "a:b", "blob": base64.b64encode(secret.encode()).decode()}}
    assert wire.value("(await s.raw(line=line)).data.upper()", **answering(blob)) == "[REDACTED]"
    long = answering({"type": "text", "text": "x" * 3985 + secret + " and more"}, isError=True)
    assert "fake&" not in wire.error("await s.raw(line=line)", **long)["message"]


def test_a_weak_secret_breaks_no_tool_and_its_removal_is_noted(project):
    names = ["postgres_query", "app_admin_query", "leaks_a-long-random-token-123"]
    (tools := project.root / "tools.json").write_text(json.dumps([{"name": name} for name in names]))
    env = {"DB_PASSWORD": "postgres", "ADMIN_PASSWORD": "app_admin", "API_TOKEN": "a-long-random-token-123"}
    wire = project.configure({"s": faulty(f"tools={tools}", env=env)}).wire()
    outcome = wire.execute("found = await s.postgres_query(password='postgres')\nawait s.app_admin_query(**found)")
    first = {"tool": "postgres_query", "arguments": {"password": "[redacted]"}}
    assert outcome["value"] == {"tool": "app_admin_query", "arguments": first}
    assert ["held a secret" in outcome["notes"][0], "was sent [redacted]" in outcome["notes"][1]] == [True, True]
    assert all(f"[mcp:s/{name}]" in wire.search(tags=["s"]) for name in [*names[:2], "leaks_[redacted]"])
    assert "should change that secret" in wire.search()


def test_a_token_that_a_helper_inherits_is_removed(project):
    (project.folder / "h.py").write_text("import os\ndef token(): return os.environ['MY_TOKEN']")
    project.configure(python={"h": {"path": "h.py"}})
    for token in ("inherited-token", "~inherited-token"):
        assert project.json("run", "-e", "await h.token()", env={"MY_TOKEN": token})["value"] == "[redacted]"


def test_a_plain_word_is_removed_only_where_it_is_a_password(project):
    url = "postgresql://postgres:postgres@127.0.0.1/app"
    compose = f"image: postgres:16\nPOSTGRES_USER: postgres\nPOSTGRES_PASSWORD: postgres\nurl: {url}\n"
    (project.folder / "compose.yml").write_text(compose)
    servers = {"postgres": faulty(url), "shop-db-01": faulty(env={"DB_PASSWORD": "shop-db-01"})}
    wire = project.configure(servers, cli={"mode": "allowlist", "allow": ["cat"]}, workspace={"path": "."}).wire()
    clean = "image: postgres:16\nPOSTGRES_USER: postgres\nPOSTGRES_PASSWORD: [redacted]\nurl: postgresql://postgres:[redacted]@127.0.0.1/app\n"
    assert wire.value("(await cli.cat('compose.yml'))['stdout']") == clean
    assert wire.execute("for letter in open('compose.yml').read(): print(letter, end='')")["stdout"] == clean
    eventually(lambda: wire.search().count("]: ready") == 3)
    assert wire.search("mcp:postgres/echo").startswith("await postgres.echo()  # (write) [mcp:postgres/echo]")
    assert "[mcp:shop-db-01/echo]" in wire.search("echo")
    warnings = [check["detail"] for check in project.json("doctor")["checks"] if check["name"] == "secrets"]
    assert len(warnings) == 2 and "the server `postgres` is a plain word" in warnings[0]


def test_import_takes_only_the_password_out_of_a_url(project):
    project.env |= KEY
    server = {"command": "echo", "args": ["postgresql://postgres:postgres@postgres/postgres"]}
    (project.folder / ".mcp.json").write_text(json.dumps({"mcpServers": {"postgres": server}}))
    assert "imported postgres" in project.run("mcp", "import").stdout
    assert "postgresql://postgres:${keyring://postgres-secret}@postgres/postgres" in project.config.read_text()
