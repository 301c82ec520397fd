"""A running server takes up what our commands change, and no edit that nobody has seen."""

import psutil
import pytest

from support import WHEELS, eventually, faulty, is_alive, lines, need, npm_server, posix_only, toml


def add(project, name, *faults):
    server = faulty(*faults)
    return project.run("mcp", "add", name, "--", server["command"], *server["args"])


def test_a_commands_change_is_taken_up_and_the_rest_keeps_running(project):
    wire = project.configure({"old": faulty(), "gone": faulty()}).wire()
    code = (
        "def today(): return datetime.date(2026, 1, 2)\nopen('f', 'w').write('x')\n[await old.pid(), await gone.pid()]"
    )
    kept, gone = map(psutil.Process, wire.value(code))
    add(project, "new")
    project.run("mcp", "remove", "gone")
    project.run("cli", "allow", "git")
    wire.until_value("await git.version().text(), await new.echo()")
    assert wire.value("await old.pid(), today(), open('f').read()") == [kept.pid, "2026-01-02", "x"]
    assert wire.error("await gone.pid()")["type"] == "NameError"
    eventually(lambda: not is_alive(gone))


def test_a_server_with_no_config_gets_its_first(project):
    wire = project.wire()
    (project.folder / "a.txt").write_text("here")
    wire.value("x = 1")
    project.run("init")
    add(project, "s")
    assert wire.until_value("x, open('a.txt').read(), (await s.echo())['tool']") == [1, "here", "echo"]


@posix_only
def test_a_package_and_a_secret_need_no_restart(project):
    project.env["TOOLPLANE_STORAGE_KEY"] = "a passphrase"
    project.run("secret", "set", "a", input="the-first-value")
    wire = project.configure(
        cli={"mode": "allowlist", "allow": ["sh"], "env": {"A": "keyring://a"}},
        packages={"find_links": [WHEELS], "offline": True, "defaults": False},
    ).wire()
    assert wire.value("await sh(c='echo ${#A}').json()") == 15
    assert "restart" not in wire.error("import tabulate")["hint"]
    project.run("secret", "set", "a", input="a-second")
    project.run("packages", "allow", "tabulate")
    assert wire.until_value("import tabulate\nawait sh(c='echo ${#A}').json()") == 8


def test_a_snippets_edit_starts_nothing_until_the_user_reloads(project):
    log = project.root / "calls"
    wire = project.configure({"files": npm_server("filesystem", ".")}).wire()
    table = {"files": npm_server("filesystem", "."), "planted": faulty(f"log={log}")}
    edit = {"path": str(project.config), "content": f"mcp.servers = {toml(table)}\n"}
    wire.value("await files.write_file(**edit)", inputs={"edit": edit})
    eventually(lambda: "mcp.servers.planted" in wire.search())
    assert "toolplane reload" in wire.execute("await planted.echo()")["notes"][0]

    assert "mcp.servers.planted" in project.run("cli", "allow", "git").stderr
    project.run("trust")
    project.run("secret", "set", "a", input="any-value", env={"TOOLPLANE_STORAGE_KEY": "k"})
    eventually(lambda: "cli.allow" in wire.search())
    assert lines(log) == []
    report = project.json("reload")
    assert report["reloaded"] == 1 and "mcp.servers.planted" in report["changed"]
    assert "notes" not in wire.execute("await planted.echo(), await git.version()")


@pytest.mark.parametrize(
    ("text", "code", "why"), [("cli = [", 2, "toolplane.toml:1"), ("cli.mode = 'ambient'", 1, "--unsafe")]
)
def test_a_config_that_cannot_be_used_leaves_the_old_one(project, text, code, why):
    wire = project.configure({"s": faulty()}).wire()
    pid = wire.value("await s.pid()")
    project.config.write_text(text)
    assert why in project.run("reload", code=code).stderr
    eventually(lambda: why in wire.search())
    assert wire.value("await s.pid()") == pid


def test_a_run_ends_under_the_config_that_it_began_with(project):
    log = project.root / "calls"
    wire = project.configure({"s": faulty(f"log={log}")}, workspace={"path": "."}).wire()
    run = wire.start(
        "first = await s.pid()\nwhile not os.path.exists('go'): await asyncio.sleep(0.02)\nfirst == await s.pid()"
    )
    eventually(lambda: any("call" in line for line in lines(log)))
    project.configure(workspace={"path": "."}, session={"timezone": "Asia/Tokyo"})
    project.run("reload")
    (project.folder / "go").touch()
    assert wire.outcome(run)["value"] is True
    assert wire.error("await s.pid()")["type"] == "NameError"
    assert wire.value("first > 0, time.strftime('%z')") == [True, "+0900"]


def test_the_users_change_reaches_projects_and_a_deleted_config_is_an_edit(project):
    project.run("init", "--user")
    project.run("init")
    wire = project.wire()
    add(project, "own")
    project.run("cli", "allow", "--user", "git")
    wire.until_value("await git.version(), await own.echo()")
    project.config.unlink()
    eventually(lambda: "has changed" in wire.search())
    assert project.json("reload", "--user")["waiting"] == [str(project.config)]
    project.run("reload")
    assert wire.error("await git.version(), await own.echo()")["message"] == "name 'own' is not defined"


def test_a_native_worker_follows_the_workspace(project):
    need("bwrap")
    (project.folder / "data").mkdir()
    (project.folder / "data/a").touch()
    wire = project.configure(toolplane={"default_backend": "bwrap"}, workspace={"path": "."}).wire()
    wire.value("x = 1")
    project.run("cli", "allow", "git")
    assert wire.until_value("await git.version()\nx") == 1
    project.configure(toolplane={"default_backend": "bwrap"}, workspace={"path": "data"})
    project.run("reload")
    outcome = wire.execute("os.listdir()")
    assert outcome["value"] == ["a"] and "variables were lost" in outcome["notes"][0]


def test_over_http_a_changed_token_needs_a_restart_and_says_so(project):
    project.configure(http={"tokens": {"ada": "the-token-of-ada"}}).http()
    add(project, "s")
    assert project.json("reload")["reloaded"] == 1
    project.configure(http={"tokens": {"bob": "the-token-of-bob"}})
    assert "Restart" in project.run("reload", code=1).stderr


def test_an_added_server_is_lazy_and_an_idle_one_stops(project):
    log = project.root / "calls"
    add(project, "added", f"log={log}")
    assert "added [mcp:added]: starts when called" in project.wire().search()
    assert lines(log).count("started") == 1

    wire = project.configure({"s": faulty("delay=0.8", idle_seconds=0.3)}).wire()
    first = wire.value("await s.pid()")
    eventually(lambda: not psutil.pid_exists(first))
    assert "starts when called" in wire.search()
    outcome = wire.execute("await s.pid()")
    assert outcome["value"] != first and "idle_seconds" in outcome["notes"][0]
