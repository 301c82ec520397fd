"""`workspace.hide` and `workspace.writable`, on every backend."""

import os
import sqlite3

import pytest
from test_backends import configure

from support import Project, need, npm_server, posix_only

pytestmark = posix_only

SECRET = "planted-9f8e7d6c5b4a"
HIDDEN = [".env", "sub/.ENV.local", "sub/a.pem", "conf/db/key.txt", "vault/a", "elsewhere.txt"]
LINKS = {"alias": ".env", "door": "vault", "linked.pem": "elsewhere.txt"}


def write(project, path, text):
    (project.folder / path).parent.mkdir(parents=True, exist_ok=True)
    (project.folder / path).write_text(text)


def with_workspace(project, backend, keys):
    config = configure(project, backend).config
    config.write_text(config.read_text().replace('"access" = "write"', keys))
    return project.wire("--unsafe")


@pytest.fixture(scope="module", params=["pyodide", "bwrap", "docker", "local_unsafe", "remote"])
def bench(request, tmp_path_factory):
    with Project(tmp_path_factory.mktemp(request.param)) as project:
        # Nothing in it looks like a secret, so no redaction can stand in for the hiding.
        for path in HIDDEN:
            write(project, path, "for nobody's eyes")
        write(project, "sub/plain.txt", "plain")
        for link, target in LINKS.items():
            (project.folder / link).symlink_to(target)
        os.link(project.folder / "sub/a.pem", project.folder / "twin.txt")
        keys = "access = 'write', hide = ['.env*', '*.pem', 'conf/db/key.txt', 'vault/']"
        project.backend, project.client = request.param, with_workspace(project, request.param, keys)
        yield project


@pytest.mark.parametrize("path", [*HIDDEN, "alias", "door/a", "linked.pem", "twin.txt", "sub/../.env"])
def test_a_hidden_file_cannot_be_read(bench, path):
    for code in (f"open({path!r}).read()", f"os.read(os.open({path!r}, os.O_RDONLY), 99)"):
        assert bench.client.error(code)["type"] == "PermissionError"
    assert bench.client.value(f"os.path.exists({path!r})") is False


def test_the_refusal_names_its_cause(bench):
    assert "workspace.hide" in bench.client.error("Path('.env').read_text()")["hint"]


def test_a_hidden_file_is_not_listed(bench):
    listed = ["conf", "conf/db", "sub", "sub/plain.txt", "toolplane.toml"]
    assert bench.client.value("sorted(map(str, Path().rglob('*')))") == listed
    assert bench.client.value("glob.glob('.env') + glob.glob('*/*.pem') + os.listdir('conf/db')") == []


@pytest.mark.parametrize(
    "code",
    [
        "os.rename('.env', 'shown')",
        "os.rename('conf', 'other')",
        "os.rename('vault', 'other')",
        "os.replace('sub/plain.txt', '.env')",
        "os.remove('.env')",
        "shutil.rmtree('conf')",
        "open('.env', 'w')",
        "open('alias', 'a')",
        "open('new.pem', 'w')",
    ],
)
def test_a_hidden_file_cannot_be_moved_or_changed(bench, code):
    assert bench.client.error(code)["type"] == "PermissionError"
    assert {(bench.folder / path).read_text() for path in HIDDEN} == {"for nobody's eyes"}


def test_a_file_that_is_new_or_replaced_is_hidden_from_the_next_run(bench):
    bench.client.value("1")
    write(bench, "saved", "for nobody's eyes")
    os.replace(bench.folder / "saved", bench.folder / ".env")
    write(bench, "sub/late.pem", "for nobody's eyes")
    for path in (".env", "sub/late.pem"):
        assert bench.client.error(f"open({path!r}).read()")["type"] == "PermissionError"
        if bench.backend in ("bwrap", "docker"):
            code = f"import ctypes\nlibc, text = ctypes.CDLL(None), bytes(99)\nlibc.read(libc.open(b{path!r}, 0), text, 99)"
            assert bench.client.value(code) <= 0


@pytest.mark.parametrize("backend", ["pyodide", "bwrap", "remote", "local_unsafe"])
def test_only_what_is_writable_can_change(project, backend):
    write(project, "src/a.py", "code")
    (project.folder / "out").mkdir()
    (project.folder / "out/reports").mkdir()
    (project.folder / "out/reports/link").symlink_to("../../src/a.py")
    wire = with_workspace(project, backend, "writable = ['out/reports/**', 'made/deep/**']")
    wire.value(
        "os.makedirs('made/deep/er')\nPath('made/deep/er/a').write_text('a')\nos.rename('made/deep/er', 'made/deep/b')"
    )
    for code in [
        "open('src/a.py', 'w')",
        "open('out/b', 'w')",
        "open('out/reports/link', 'w')",
        "os.mkdir('other')",
        "os.rename('src/a.py', 'out/reports/a.py')",
        "os.rename('made/deep/b/a', 'src/a.py')",
        "os.rename('out', 'made/deep/out')",
    ]:
        error = wire.error(code)
        assert error["type"] == "PermissionError" and "out/reports/**" in error["hint"], code
    assert (project.folder / "src/a.py").read_text() == "code"
    assert (project.folder / "made/deep/b/a").read_text() == "a"


def test_a_databases_side_files_go_with_it(project):
    with sqlite3.connect(project.folder / "private.db") as held:
        held.executescript("pragma journal_mode = wal; create table t (a)")
    wire = project.configure(workspace={"path": ".", "hide": ["private.db"], "writable": ["own.db"]}).wire()
    wire.value("import sqlite3\nwith sqlite3.connect('own.db') as db:\n    db.execute('create table t (a)')")
    assert (project.folder / "private.db-wal").exists()
    assert wire.value("sorted(os.listdir())") == ["own.db", "toolplane.toml"]
    held.close()


def test_the_secrets_of_hidden_files_are_removed_from_what_programs_and_servers_give(project):
    need("rg")
    write(project, ".env", f"API_TOKEN={SECRET}\nNODE_ENV=production\n")
    cli = {"mode": "allowlist", "allow": ["rg"]}
    servers = {"fs": npm_server("filesystem", project.folder)}
    wire = project.configure(servers, cli=cli, workspace={"path": ".", "hide": [".env*"]}).wire()
    expected = "API_TOKEN=[redacted]\nNODE_ENV=production"
    assert wire.value("await rg('.', '.env').text()").strip() == expected
    write(project, ".env", f"API_TOKEN={SECRET[::-1]}\nNODE_ENV=production\n")
    assert wire.value("(await fs.read_text_file(host_path('.env')))['content']").strip() == expected


@pytest.mark.parametrize("workspace", [{"path": ".", "hide": []}, {"path": "conf"}, {"path": ".."}])
def test_a_project_cannot_uncover_what_the_user_hides(project, workspace):
    write(project, "conf/db/key.txt", "for nobody's eyes")
    project.configure(file=project.users_config, workspace={"path": "${project}", "hide": ["${project}/conf/db/**"]})
    wire = project.configure(toolplane={"extends": "user"}, workspace=workspace).wire()
    assert wire.value("len(list(Path().rglob('key.txt')))") == 0
    project.users_config.unlink()
    assert project.wire().value("len(list(Path().rglob('key.txt')))") == 1
