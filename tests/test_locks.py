"""Files that other programs are using: SQLite databases, `flock` and `lockf`."""

import contextlib
import os
import sqlite3
import subprocess
import sys

import pytest
from test_backends import configure

from support import FIXTURES, Project, eventually, posix_only, stop, workers

pytestmark = posix_only
MODES = ["delete", "truncate", "persist", "memory", "wal"]
BACKENDS = ["pyodide", "bwrap", "docker", "local_unsafe", "remote"]


def connect(path, **options):
    return contextlib.closing(sqlite3.connect(path, isolation_level=None, **options))


def make_bank(path, mode):
    with connect(path) as database:
        database.executescript(f"""PRAGMA journal_mode = {mode};
            CREATE TABLE accounts (id INTEGER PRIMARY KEY, balance DEFAULT 0, commits DEFAULT 0, filler DEFAULT '{"x" * 500}');
            WITH RECURSIVE n(id) AS (VALUES (0) UNION ALL SELECT id + 1 FROM n WHERE id < 199) INSERT INTO accounts (id) SELECT id FROM n;
            CREATE TABLE visits (n);""")
    return path


@pytest.fixture(scope="module", params=[*BACKENDS, "pyodide read-only"])
def bench(request, tmp_path_factory):
    with Project(tmp_path_factory.mktemp("locks")) as project:
        project.backend, *access = request.param.split()
        configure(project, project.backend)
        if access:
            project.config.write_text(project.config.read_text().replace('"write"', '"read"'))
        project.can_write = request.param in ("pyodide", "local_unsafe")
        project.client = project.wire("--unsafe")
        yield project


@pytest.fixture
def bank(bench, request):
    """It makes a database whose name is the snippets' variable `name`."""
    name = "".join(filter(str.isalnum, request.node.name)) + ".db"
    bench.client.value("name", inputs={"name": name})
    return lambda mode: make_bank(bench.folder / name, mode)


READ_AND_WRITE = """
seen, written, deadline = [], 0, time.monotonic() + 60
def connect():
    while True:
        with contextlib.suppress(sqlite3.OperationalError): return sqlite3.connect(name, timeout=0.05)
kept = connect()
while len(set(seen)) < 25 and time.monotonic() < deadline:
    try:
        with contextlib.closing(sqlite3.connect(name, timeout=0.05)) as fresh:
            database = random.choice([kept, fresh])
            rows = []
            for row in database.execute('SELECT balance, commits FROM accounts'):
                rows.append(row)
                if len(rows) == 100: time.sleep(random.random() / 200)
            assert len(rows) == 200 and sum(balance for balance, _ in rows) == 0, rows
            seen.append(rows[0][1])
            if can_write:
                try:
                    with database: database.execute('INSERT INTO visits VALUES (1)')
                    written += 1
                finally:
                    database.rollback()
    except sqlite3.OperationalError as error:
        assert 'database is locked' in str(error), error
    if random.random() < 0.3:
        kept.close()
        time.sleep(0.01)
        kept = connect()
kept.close()
seen, written
"""


@pytest.mark.parametrize("mode", MODES)
def test_a_snippet_beside_a_live_writer_sees_whole_states_and_damages_nothing(bench, bank, mode):
    path = bank(mode)
    # Beside a writer that never syncs, SQLite's own read-only readers now and then take its journal for a crashed one.
    synchronous = "normal" if bench.backend in ("bwrap", "docker") else "off"
    writer = bench.spawn(sys.executable, FIXTURES / "bank.py", path, mode, synchronous, stdout=subprocess.PIPE)
    seen, written = bench.client.value(READ_AND_WRITE, inputs={"can_write": bench.can_write}, timeout_seconds=120)
    assert writer.poll() is None and len(set(seen)) >= 25
    assert seen == sorted(seen) or bench.backend == "remote"
    # With its journal in memory, the writer would damage the database itself if it were ended in a transaction.
    with connect(path, timeout=60) as database:
        database.execute("BEGIN IMMEDIATE")
        stop(writer)
        commits = len(writer.stdout.readlines())
        assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        query = "SELECT sum(balance), sum(commits), (SELECT count(*) FROM visits) FROM accounts"
        assert database.execute(query).fetchone() in [(0, commits, written), (0, commits + 1, written)]


COUNT = "db = sqlite3.connect(name, timeout=0.1)\ndb.execute('SELECT count(*) FROM visits').fetchone()[0]"


def test_a_large_transaction_is_not_taken_for_a_crashed_one(bench, bank):
    with connect(bank("delete")) as database:
        database.executescript("PRAGMA cache_size = 5; BEGIN; UPDATE accounts SET balance = 1")
        assert "Try again" in bench.client.error(COUNT)["hint"]
        database.execute("COMMIT")
        assert database.execute("SELECT sum(balance) FROM accounts").fetchone() == (200,)


def test_a_database_in_wal_mode_is_read_open_or_closed_and_keeps_its_log(bench, bank):
    path = bank("wal")
    assert bench.client.value(COUNT) == 0
    bench.client.value("db.close()")
    assert list(bench.folder.glob(f"{path.name}*")) == [path]
    with connect(path) as database:
        database.execute("INSERT INTO visits VALUES (1)")
        assert bench.client.value(COUNT) == 1
        bench.client.execute(
            "db.close()\nwith contextlib.closing(sqlite3.connect(name, timeout=0)) as db:\n"
            "    db.executescript('PRAGMA locking_mode = exclusive; SELECT * FROM visits')"
        )
        for ending in ("", "-wal", "-shm") if bench.can_write else ():
            for code in ("os.remove(file)", "open(file, 'w')", "os.rename(file, 'moved')"):
                assert "in use" in bench.client.error(code, inputs={"file": path.name + ending})["hint"]
        database.execute("INSERT INTO visits VALUES (2)")
        with connect(path) as other:
            assert other.execute("SELECT count(*) FROM visits").fetchone() == (2,)


@pytest.mark.parametrize("mode", ["delete", "wal"])
def test_an_idle_session_holds_up_no_writer_and_reads_nothing_torn(bench, bank, mode):
    path = bank(mode)
    bench.client.value(COUNT)
    bench.client.value("rows = db.execute('SELECT balance FROM accounts')\nrows.fetchone()")
    assert bench.client.value("rows.fetchone()") == [0]
    with connect(path, timeout=0) as database:
        database.execute("UPDATE accounts SET balance = 1")
        assert database.execute("PRAGMA wal_checkpoint(truncate)").fetchone()[0] == 0
    outcome = bench.client.execute("set(rows)")
    if bench.backend == "remote":
        assert outcome["value"] == [[0]]
    else:
        assert "closed" in outcome["error"]["message"] and "Connect again" in outcome["notes"][0]
    assert bench.client.value(COUNT) == 0


def test_a_connection_in_wal_mode_lasts_across_runs_and_sees_each_commit(bench, bank):
    path = bank("wal")
    bench.client.value(COUNT + "\nother = sqlite3.connect(name)")
    for count in range(1, 4):
        with connect(path, timeout=0) as database:
            database.execute("INSERT INTO visits VALUES (1)")
        seen = bench.client.value("[it.execute('SELECT count(*) FROM visits').fetchone()[0] for it in (db, other)]")
        assert seen == [0 if bench.backend == "remote" else count] * 2
    bench.client.value("other.close()")


@pytest.fixture
def wire(project):
    return project.configure(workspace={"path": ".", "access": "write"}).wire()


@pytest.mark.parametrize("mode", ["delete", "wal"])
@pytest.mark.parametrize("cache_pages", [5, 1000])
def test_a_transaction_goes_on_in_the_next_run_unless_another_program_has_come_between(
    project, wire, mode, cache_pages
):
    path = make_bank(project.folder / "a.db", mode)
    begin = f"db = sqlite3.connect('a.db')\ndb.execute('PRAGMA cache_size = {cache_pages}')\n"
    begin += "db.execute('UPDATE accounts SET balance = balance + 1').rowcount"
    assert "not committed" in wire.execute(begin)["notes"][0]
    wire.value("db.commit()")
    wire.value(begin)
    with connect(path, timeout=0) as database:
        database.executescript("INSERT INTO visits VALUES (1); BEGIN; UPDATE accounts SET commits = 1")
        assert "is gone" in wire.execute("db.commit()")["notes"][0]
        database.execute("COMMIT")
        assert database.execute("SELECT sum(balance), sum(commits) FROM accounts").fetchone() == (200, 200)
        assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]


def test_a_snippet_writes_in_wal_mode_and_through_a_link(project, wire):
    (project.folder / "data").mkdir()
    path = make_bank(project.folder / "data/real.db", "wal")
    (project.folder / "link.db").symlink_to("data/real.db")
    with connect(path) as database:
        database.execute("INSERT INTO visits VALUES (0)")
        assert wire.value(COUNT, inputs={"name": "link.db"}) == 1
    wire.value("for n in range(1500):\n    with db: db.execute('INSERT INTO visits VALUES (?)', [n])\ndb.close()")
    assert os.listdir(path.parent) == ["real.db"]
    with connect(path) as database:
        assert database.execute("SELECT count(*) FROM visits").fetchone() == (1501,)


def test_a_dead_worker_holds_no_lock(project, wire):
    path = make_bank(project.folder / "a.db", "delete")
    running = wire.start("db = sqlite3.connect('a.db')\ndb.execute('BEGIN EXCLUSIVE')\nopen('go', 'w')\ntime.sleep(40)")
    eventually((project.folder / "go").exists)
    with connect(path, timeout=0) as database:
        with pytest.raises(sqlite3.OperationalError, match="locked"):
            database.execute("INSERT INTO visits VALUES (1)")
        for worker in workers(wire.pid):
            worker.kill()
        assert wire.outcome(running)["status"] == "sandbox_error"
        database.execute("INSERT INTO visits VALUES (1)")


@pytest.mark.parametrize("function", ["flock", "lockf"])
def test_flock_and_lockf_are_real(bench, function):
    import fcntl

    lock, path = getattr(fcntl, function), bench.folder / function
    is_read_only = '"read"' in bench.config.read_text()
    mode, operation = ("r", "LOCK_SH") if is_read_only else ("r+", "LOCK_EX")
    take = f"import fcntl\nfile = open('{function}', '{mode}')\nfcntl.{function}(file, fcntl.{operation} {{}})\n"

    def is_free(file):
        with contextlib.suppress(BlockingIOError):
            lock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            lock(file, fcntl.LOCK_UN)
            return True
        return False

    with path.open("w") as ours:
        lock(ours, fcntl.LOCK_EX)
        assert bench.client.error(take.format("| fcntl.LOCK_NB"))["type"] == "BlockingIOError"
        running = bench.client.start(take.format("") + f"while not os.path.exists('{function}.go'): time.sleep(0.01)")
        lock(ours, fcntl.LOCK_UN)
        eventually(lambda: not is_free(ours))
        path.with_suffix(".go").touch()
        assert "left" in bench.client.outcome(running)["notes"][0] and is_free(ours)
        lock(ours, fcntl.LOCK_EX)
        assert "no longer has its lock" in bench.client.execute("file.close()")["notes"][0]


def test_two_flocks_in_one_snippet_exclude_each_other(wire):
    code = "import fcntl\nfiles = [open('lock', 'w') for _ in 'ab']\nfor it in files: fcntl.flock(it.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)"
    assert wire.error(code)["type"] == "BlockingIOError"
    wire.value("files[0].close()\nfcntl.flock(files[1], fcntl.LOCK_EX | fcntl.LOCK_NB)")


def is_locked(path):
    with connect(path, timeout=0) as database, contextlib.suppress(sqlite3.OperationalError):
        database.execute("BEGIN EXCLUSIVE")
        return False
    return True


def test_reading_a_database_as_a_plain_file_keeps_its_connections_locks(bench, bank):
    if bench.backend == "remote":
        pytest.skip("a connection there reads a copy")
    path = bank("delete")
    code = """db = sqlite3.connect(name)
rows = db.execute('SELECT id FROM accounts')
shutil.copy(name, '/tmp/copy.db'), len(Path(name).read_bytes())
signal = sqlite3.connect('signal.db').execute('SELECT id FROM accounts')
while not os.path.exists(name + '.go'): time.sleep(0.01)
db.close(), signal.close()"""
    signal = make_bank(bench.folder / "signal.db", "delete")
    run = bench.client.execute(code, background=True)["run"]
    eventually(lambda: is_locked(signal), 60)
    assert is_locked(path)
    path.with_name(path.name + ".go").touch()
    assert bench.client.execute(None, wait=run)["status"] == "success"


@pytest.mark.parametrize("mode", ["delete", "wal"])
def test_a_database_in_use_is_not_changed_as_a_plain_file(bench, mode):
    folder = bench.folder / f"data-{mode}"
    folder.mkdir()
    name = f"{folder.name}/bank.db"
    with connect(make_bank(bench.folder / name, mode)) as database:
        database.executescript("BEGIN IMMEDIATE; UPDATE accounts SET balance = 1")
        for code in (
            "open(name, 'r+b').truncate(0)",
            "with open(name, 'r+b') as file: file.write(b'0' * 5000)",
            "os.truncate(name, 0)",
            "os.rename(os.path.dirname(name), 'moved')",
        ):
            assert bench.client.error(code, inputs={"name": name})["type"] in ("OSError", "PermissionError"), code
        database.execute("COMMIT")
        assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        assert database.execute("SELECT sum(balance) FROM accounts").fetchone() == (200,)


def test_a_database_whose_log_has_changes_is_not_overwritten(project, wire):
    make_bank(project.folder / "old.db", "wal")
    wire.value(
        "shutil.copy('old.db', 'a.db')\ndb = sqlite3.connect('a.db')\ndb.execute('CREATE TABLE more (n)').close()"
    )
    for code in ("shutil.copy('old.db', 'a.db')", "os.replace('old.db', 'a.db')"):
        assert "backup" in wire.error(code)["hint"]
    wire.value("db.close()\nshutil.copy('old.db', 'a.db')")


def test_attaching_on_another_machine_makes_no_empty_database(project):
    make_bank(project.folder / "a.db", "delete")
    configure(project, "remote")
    outcome = project.wire().execute("sqlite3.connect(':memory:').execute(\"ATTACH 'a.db' AS a\")")
    assert outcome["status"] == "failure" and "backup" in outcome["notes"][0]
