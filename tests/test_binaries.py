"""CLIs as functions, under a policy."""

import json
import os
import subprocess
import sys

import anyio
import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mcp.types import ElicitResult

from support import BINARY, ERAS, FIXTURES, Project, eventually, faulty, lines, need, posix_only

pytestmark = posix_only


def git(project, *args):
    subprocess.run(
        [need("git"), "-c", "user.name=T", "-c", "user.email=t@example.com", *args],
        cwd=project.folder,
        env=project.env,
        check=True,
        capture_output=True,
    )


def install(project, name, script):
    (project.root / "bin").mkdir(exist_ok=True)
    (path := project.root / "bin" / name).write_text(script)
    path.chmod(0o755)
    project.env["PATH"] = f"{path.parent}:{os.environ['PATH']}"


@pytest.fixture(scope="module")
def wire(shared):
    git(shared, "init")
    for name in ("a.txt", "b.txt"):
        (shared.folder / name).write_text(f"needle in {name}\n")
        git(shared, "add", name)
        git(shared, "commit", "-m", f"Add {name}")
    (shared.folder / "sub").mkdir()
    install(shared, "docker-compose", f"#!{sys.executable} -IS\n{(FIXTURES / 'argparse_tool.py').read_text()}")
    for name in ("rg", "gh", "jq", "find", "tar"):
        need(name)
    shared.env.update(SERVER_TOKEN="the-servers-secret", TOOLPLANE_STORAGE_KEY="the-storage-key", ORDINARY="kept")
    allow = [
        "git",
        "rg",
        "gh pr list",
        "gh alias",
        "gh auth",
        "jq",
        "find",
        "tar",
        "docker-compose",
        "sh",
        "env",
        "not-installed",
    ]
    servers = {"s": faulty(env={"TOKEN": "${SERVER_TOKEN}"})}
    return shared.configure(
        servers, cli={"mode": "allowlist", "allow": allow, "deny": ["git push"], "env": {"ADDED": "yes"}}
    ).wire()


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("await git.status(short=True).text()", "?? toolplane.toml"),
        ("await git.diff(name_only=True, _=['HEAD~1', 'HEAD']).lines()", ["b.txt"]),
        (
            "result = await git('log', format='%s', max_count=1)\nresult",
            {"stdout": "Add b.txt\n", "stderr": "", "exit_code": 0, "ok": True},
        ),
        ("(await cli_run('git', 'log', {'format': '%s'}))['stdout']", "Add b.txt\nAdd a.txt\n"),
        ("await git('log', '--', 'a.txt', format='%s').text()", "Add a.txt"),
        ("(await git.show('nothing'))['exit_code']", 128),
        (
            "await git.rev_parse(show_prefix=True, _cwd='sub').text(), await git.rev_parse(show_prefix=True, _global={'C': 'sub'}).text()",
            ["sub/", "sub/"],
        ),
        ("await rg('needle', files_with_matches=True, sort='path', glob=['a*', 'b*']).lines()", ["a.txt", "b.txt"]),
        ("await rg('absent-' + 'word').lines()", []),
        ("await jq('.a', c=True, _stdin='{\"a\": [1, 2]}').json()", [1, 2]),
        ("await jq('[$a, $b]', n=True, arg=['a', '1'], argjson=[['b', 2]]).json()", ["1", 2]),
        ("await find('.', name='a.*', type='f').lines()", ["./a.txt"]),
        (
            "await tar(list=True, file='-', _stdin=await tar(create=True, file='-', _=['a.txt']).bytes()).lines()",
            ["a.txt"],
        ),
        ("'List pull requests' in await cli.gh.pr.list(help=True).text()", True),
        ("await cli('docker-compose').version().text()", " 1.0 "),
        (
            "await docker_compose.scale_up(v=True, dry_run=True, output='f', tag=['a', 'b'], quiet=False, x=None, _=['$(id); *']).json()",
            ["scale-up", "-v", "--dry-run", "--output", "f", "--tag", "a", "--tag", "b", "$(id); *"],
        ),
        ("from tools import git\ngit.log(format='%s', max_count=1).text()", "Add b.txt"),
        ("(await sh(c=r\"printf '\\377a'\").bytes()).hex()", "ff61"),
        ("await sh(c='cat; test -t 1 || echo no terminal').text()", "no terminal"),
        (
            "names = dict(line.split('=', 1) for line in await env().lines())\n[names.get(n) for n in ('ORDINARY', 'ADDED', 'SERVER_TOKEN', 'TOOLPLANE_STORAGE_KEY')]",
            ["kept", "yes", None, None],
        ),
    ],
)
def test_it_runs_as_written(wire, code, expected):
    wire.value("await reset_session()")
    assert wire.value(code) == expected


@pytest.mark.parametrize(
    ("code", "kind", "words"),
    [
        ("await git.show('nothing').text()", "ToolError", "unknown revision"),
        ("await not_installed()", "FileNotFoundError", "not found on PATH"),
        ("await git.status(_cwd='..')", "PermissionError", "_cwd"),
        ("await sh(c='yes')", "ToolError", "64 MB of output"),
        ("await gh.pr.merge(1)", "PermissionError", "cli.allow has only"),
    ],
)
def test_a_failure_says_why(wire, code, kind, words):
    wire.value("await reset_session()")
    error = wire.error(code)
    assert (error["type"], words in error["message"]) == (kind, True), error


def test_a_timeout_ends_the_whole_process_group(wire, shared):
    assert wire.error("await sh(c='sleep 1000 & echo $! > ../pid; wait', _timeout=1)")["type"] == "TimeoutError"
    pid = int((shared.root / "pid").read_text())
    eventually(lambda: not psutil.pid_exists(pid) or psutil.Process(pid).status() == psutil.STATUS_ZOMBIE)


@pytest.mark.parametrize(
    ("name", "parts"),
    [
        ("rg", ["files_with_matches: bool", "max_count: str"]),
        ("gh pr list", ["async def list(", "limit: str", "Maximum number of items"]),
        ("docker-compose", ["docker_compose.scale_up(", "Add replicas"]),
        ("docker_compose.scale_up", ["dry_run: bool", "output: str"]),
        ("git.log", ["async def log("]),
    ],
)
def test_help_of_each_style_becomes_a_stub(wire, name, parts):
    stub = wire.schemas(name)
    assert [part for part in parts if part not in stub] == [], stub
    compile(stub, "stub", "exec")


def test_subcommands_show_in_search_and_denied_ones_do_not(wire):
    assert wire.search("list pull requests").startswith("await gh.pr.list(")
    assert wire.search("commit logs").startswith("await git.log(")
    assert "git.push" not in wire.search("push") and "gh.pr.merge" not in wire.search("merge a pull request")


@pytest.fixture(scope="module")
def spied(tmp_path_factory):
    """Binaries that only note that they ran."""
    with Project(tmp_path_factory.mktemp("spied")) as project:
        names = ["git", "rg", "find", "tar", "gh"]
        for name in names:
            install(project, name, f'#!/bin/sh\necho "{name} $*" >> {project.root}/ran\n')
        rules = {
            "mode": "allowlist",
            "allow": names,
            "deny": ["git push", "gh pr merge"],
            "allow_options": ["rg --hostname-bin"],
        }
        yield project.configure(cli=rules).wire(), project.root / "ran"


@pytest.mark.parametrize(
    "call",
    [
        "git.status(_global={'c': 'core.fsmonitor=x'})",
        "git('--exec-path=.', 'status')",
        "git.diff(ext_diff=True)",
        "git.fetch(upload_p='x')",
        "git.config('alias.x', '!sh')",
        "git.my_alias()",
        "git.rebase(exec='x')",
        "git.rebase('-ix', 'x')",
        "git.bisect.run('x')",
        "git.submodule.foreach('x')",
        "git.grep('-Ox')",
        "git.log(output='f')",
        "git.log('--outp=f')",
        "git('send-pack', 'origin')",
        "rg('a', pre='x')",
        "rg('--pre=x')",
        "find('.', '-exec', 'x', ';')",
        "find('.', '-execdir', 'x')",
        "find('.', '-ok', 'x')",
        "find('.', '-fprint', 'f')",
        "tar(to_command='x')",
        "tar('-c', '-W', 'use-compress-program=x')",
        "tar(checkpoint_action='exec=x')",
        "tar('xIf', 'x', 'f')",
        "tar(I='x')",
        "tar('-x', absolute_paths=True)",
        "tar('-x', '--insec')",
        "git.repack(cruft=True, expire_to='/x')",
        "git.repack('--filter=blob:none', '--filter-t', '/x')",
        "git.gc(expire_to='/x')",
        "gh.alias.set('a', 'b')",
        "gh.extension.install('x')",
        "gh.auth.token()",
        "gh('-R', 'a/b', 'pr', 'merge')",
        "cli('/bin/sh')()",
    ],
)
def test_a_refused_call_runs_nothing(spied, call):
    wire, ran = spied
    ran.unlink(missing_ok=True)
    assert wire.error(f"await {call}")["type"] == "PermissionError"
    assert not ran.exists()


def test_an_option_can_be_accepted_and_help_is_read_once_and_only_on_use(spied):
    wire, ran = spied
    ran.unlink(missing_ok=True)
    wire.value("await rg(hostname_bin='x')\nawait rg(hostname_bin='y')")
    assert ran.read_text().splitlines() == ["rg --help", "rg --hostname-bin x", "rg --hostname-bin y"]


before = st.lists(
    st.sampled_from(
        [
            ["-C", "."],
            ["--no-pager"],
            ["-P"],
            ["--namespace", "status"],
            ["--namespace=x"],
            ["--unknown"],
            ["--unknown", "log"],
            ["--"],
        ]
    ),
    max_size=3,
)
spellings = st.sampled_from(
    [
        "git(*before, 'push', *after)",
        "git(_=[*before, 'push', *after])",
        "git(before, _=['push', after])",
        "cli('git')(*before, _=['push'])",
        "cli_run('git', None, {'_': [*before, 'push']})",
        "call_tool('cli:git', {'_': [*before, 'push']})",
        "call_tool('git', {'_': [*before, 'push']})",
        "git.push(*after, _global={'C': '.'})",
        "git.push_(*after)",
        "cli_run('git', 'push origin')",
        "git(_global={'C': [['.', 'push']]})",
        "git(**{'--no-pager': 'x'}, _=['push'])",
        "git(P='push')",
        "cli('git-push')(*after)",
        "git(*before, 'PUSH')",
        "call_tool('git push')",
    ]
)


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(
    spelling=spellings,
    before=before,
    after=st.lists(st.sampled_from(["origin", "--force", "status", "--help"]), max_size=2),
)
def test_no_spelling_of_a_denied_subcommand_gets_through(spied, spelling, before, after):
    wire, ran = spied
    ran.unlink(missing_ok=True)
    error = wire.error(
        f"await {spelling}", inputs={"before": [word for option in before for word in option], "after": after}
    )
    assert error["type"] in ("PermissionError", "LookupError") and not ran.exists(), error


def test_a_word_in_a_rule_is_not_taken_for_a_subcommand(project):
    (project.folder / "deploy").write_text("touch deployed")
    project.configure(cli={"mode": "allowlist", "allow": ["sh deploy"]}).run("search", "deploy")
    assert not (project.folder / "deployed").exists()


def test_a_rule_may_name_an_options_value(project):
    project.configure(cli={"mode": "allowlist", "allow": ["gh"], "deny": ["gh api -X DELETE"]})
    calls = ["gh api x -X DELETE", "gh api -Xdelete x", "gh api -X GET x"]
    assert [project.json("policy", "explain", call)["decision"] for call in calls] == ["deny", "deny", "allow"]


def test_a_rule_that_matches_nothing_is_pointed_out(project):
    project.configure({"s": faulty()}, policy={"deny": ["mcp:s/acts", "mcp:s/Echo"]})
    assert project.run("policy").stderr == 'warning: policy.deny has "mcp:s/acts", which matches no id\n'


def test_modes(project):
    assert 'cli.mode is "disabled"' in project.wire().error("await cli.git.status()")["message"]
    project.configure(cli={"mode": "ambient"})
    assert "--unsafe" in project.run("serve", "mcp", code=2).stderr
    assert project.wire("--unsafe").value("await echo('hi').text()") == "hi"


def test_one_policy_covers_all_capabilities_and_explains_itself(project):
    git(project, "init")
    log = project.root / "log"
    rules = {"mode": "allowlist", "allow": ["git"], "ask": ["git commit"]}
    wire = project.configure(
        {"s": faulty(f"log={log}")}, cli=rules, policy={"deny": ["mcp:s/a*"], "ask": ["mcp:s/echo", "mcp:s/act"]}
    ).wire()
    assert 'policy.deny has "mcp:s/a*"' in wire.error("await s.act()")["message"]
    assert "s.act(" not in wire.search(tags=["s"])
    assert "nobody to ask" in wire.error("await s.echo()")["message"]
    assert not [entry for entry in lines(log) if isinstance(entry, dict)]
    explained = [
        project.json("policy", "explain", name)["decision"]
        for name in ("mcp:s/act", "s.echo", "s_read", "git commit -m x", "cli:git", "cli:rm")
    ]
    assert explained == ["deny", "ask", "allow", "ask", "allow", "deny"]
    free = {"id": "mcp:s/read", "decision": "allow", "effect": "read", "rule": "no rule restricts it", "remedy": None}
    assert free in project.json("policy")["capabilities"]
    wire = project.configure({"s": faulty()}, cli=rules, policy={"read_only": True}).wire()
    assert wire.value("(await s.read())['tool'], (await git.status())['ok']") == ["read", True]
    assert [wire.error(f"await {call}")["type"] for call in ("s.echo()", "git.add('.')", "git.branch('new')")] == [
        "PermissionError"
    ] * 3


@pytest.mark.parametrize("era", ERAS)
def test_the_person_is_asked(project, era):
    answers, asked, log = [], [], project.root / "log"

    async def answer(context, params):
        asked.append(params.message)
        action, content, delay = answers.pop(0)
        await anyio.sleep(delay)
        return ElicitResult(action=action, content=content)

    agent = project.configure({"s": faulty(f"log={log}")}, policy={"ask": ["mcp:s/act"]}).agent(
        mode=era, elicitation_callback=answer
    )
    agent.value("await s.read()")
    answers += [("decline", None, 0), ("cancel", None, 0), ("accept", {}, 3), ("accept", {"remember": True}, 0)]
    assert "they declined" in agent.error("await s.act(n=0, _approved=True, remember=True)")["message"]
    assert "did not answer" in agent.error("await s.act(n=0)")["message"]
    assert agent.value("await s.read(once=True)\nawait s.act(n=1)\n'the clock stood still'", timeout_seconds=2)
    agent.value("await asyncio.gather(s.act(n=2), s.act(n=3))")
    agent.value("await s.act(n=4)")
    assert len(asked) == 4 and 'mcp:s/act\n{\n  "n": 1\n}' in asked[2]
    assert [entry["arguments"] for entry in lines(log) if isinstance(entry, dict)][1:] == [
        {"once": True},
        *({"n": n} for n in (1, 2, 3, 4)),
    ]


@pytest.mark.parametrize(("typed", "code"), [("y\n", 0), ("\n", 1)])
def test_run_asks_at_the_terminal(project, typed, code):
    ours, theirs = os.openpty()
    process = project.configure({"s": faulty()}, policy={"ask": ["mcp:s/act"]}).spawn(
        BINARY, "run", "-e", "await s.act(n=1)", stdin=theirs
    )
    eventually(lambda: "[y]es" in project.log.read_text())
    os.write(ours, typed.encode())
    assert process.wait() == code


@pytest.mark.parametrize("arguments", [False, True])
def test_the_audit_log_has_a_line_for_each_call(project, arguments):
    project.configure(
        {"s": faulty()},
        policy={"deny": ["mcp:s/act"]},
        audit={"enabled": True, "path": "audit.jsonl", "arguments": arguments},
    )
    run = project.json("run", "-e", "await s.echo(n=1)\nawait s.act()", code=1)["run"]
    first, second = lines(project.folder / "audit.jsonl")
    assert {"time", "caller", "duration_ms"} < first.keys() and first.get("arguments") == (
        {"n": 1} if arguments else None
    )
    summary = [[line[key] for key in ("run", "capability", "decision", "outcome")] for line in (first, second)]
    assert summary == [[run, "mcp:s/echo", "allow", "ok"], [run, "mcp:s/act", "deny", "PermissionError"]], json.dumps(
        summary
    )


def test_the_audit_log_can_be_rotated_and_no_snippet_can_change_it(project):
    audit, workspace = {"enabled": True, "path": "logs/audit.jsonl"}, {"path": ".", "access": "write"}
    wire = project.configure({"s": faulty()}, audit=audit, workspace=workspace, store={"url": "kept"}).wire()
    for code in ("os.mkdir('logs')", "await s.echo()\nopen('logs/audit.jsonl', 'a')", "os.mkdir('kept')"):
        assert "records" in wire.error(code)["hint"]
    log = project.folder / "logs/audit.jsonl"
    log.rename(old := log.with_suffix(".1"))
    log.touch()
    wire.value("await s.echo()")
    assert (len(lines(old)), len(lines(log))) == (1, 1)


def test_a_script_in_a_rule_is_called_as_search_shows_it_and_cannot_be_replaced(project):
    (project.folder / "deploy.sh").write_text("echo deployed")
    wire = project.configure(cli={"mode": "allowlist", "allow": ["sh deploy.sh"]}).wire()
    assert "await sh.deploy_sh(" in wire.search("deploy")
    assert wire.value("await sh.deploy_sh().text()") == "deployed"
    assert wire.error("await sh('--rcfile=x', 'deploy.sh')")["type"] == "PermissionError"
