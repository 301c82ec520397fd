"""Real Gitea and PostgreSQL on loopback. Neither runs as root."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import httpx2
import pytest

from support import NODE, TOOLS, eventually, free_port

BIN = TOOLS / "services/bin"
ACCOUNT = {"user": "nobody"} if os.geteuid() == 0 else {}


@pytest.fixture
def data():
    with tempfile.TemporaryDirectory() as folder:
        if ACCOUNT:
            shutil.chown(folder, **ACCOUNT)
        yield Path(folder)


@pytest.fixture
def gitea(data, project):
    """Its `table` is for a config, and its `api` looks at it past toolplane."""
    port = free_port()
    (data / "app.ini").write_text(
        f"[server]\nHTTP_ADDR = 127.0.0.1\nHTTP_PORT = {port}\nROOT_URL = http://127.0.0.1:{port}/\nDISABLE_SSH = true\n"
        "OFFLINE_MODE = true\n[database]\nDB_TYPE = sqlite3\n[security]\nINSTALL_LOCK = true\n[log]\nLEVEL = Error\n"
        "[cron.update_checker]\nENABLED = false\n"
    )
    (data / "app.ini").chmod(0o666)
    command = [BIN / "gitea", "--work-path", data, "--config", data / "app.ini"]
    options = {"cwd": data, "env": {"PATH": os.environ["PATH"], "HOME": str(data)}, **ACCOUNT}
    subprocess.run([*command, "migrate"], check=True, capture_output=True, **options)
    account = ["--username", "ada", "--password", "a-long-password", "--email", "ada@example.com", "--access-token"]
    made = subprocess.check_output([*command, "admin", "user", "create", *account], text=True, **options)
    token = next(word for word in made.split() if len(word) == 40)
    server = project.listen(*command, "web", port=port, **options)
    headers = {"Authorization": f"token {token}"}
    base_url = f"{server.url}/api/v1"
    server.table = {"spec": f"{server.url}/swagger.v1.json", "base_url": base_url, "headers": headers}
    server.api = project.enter_context(httpx2.Client(base_url=base_url, headers=headers, trust_env=False, timeout=60))
    return server


@pytest.fixture
def postgres(data, project):
    """Its `table` is for DBHub in front of it, and its `sql` gives what psql prints."""
    subprocess.run([BIN / "initdb", "-U", "ada", data / "db"], check=True, capture_output=True, cwd=data, **ACCOUNT)
    options = ["-D", data / "db", "-h", "127.0.0.1", "-k", data, "-p", "PORT"]
    server = project.listen(BIN / "postgres", *options, cwd=data, **ACCOUNT)
    address = f"postgres://ada@127.0.0.1:{server.port}/postgres?sslmode=disable"
    server.sql = lambda text: (
        subprocess.run([BIN / "psql", address, "-Atc", text], capture_output=True, text=True).stdout
    )
    eventually(lambda: server.sql("select 1"))
    script = TOOLS / "dbhub/node_modules/@bytebase/dbhub/dist/index.js"
    server.table = {"command": NODE, "args": [script, "--transport", "stdio", "--dsn", address]}
    return server
