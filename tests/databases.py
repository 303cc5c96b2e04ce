"""A real PostgreSQL server on loopback, which a test may stop and start."""

import os
import secrets
import shutil
import subprocess
import tempfile
from pathlib import Path

import psycopg
import pytest

from tests.brokers import HOST, TIMEOUT, free_port

PASSWORD = "s3cret/for:tests"
_FOLDERS = os.pathsep.join([*os.get_exec_path(), *map(str, Path("/usr/lib/postgresql").glob("*/bin"))])


class Postgres:
    def __init__(self, folder):
        self.folder, self.port = folder, free_port()
        self.user = "postgres" if os.geteuid() == 0 else None  # it refuses to run as root
        (folder / "password").write_text(PASSWORD)
        if self.user:
            shutil.chown(folder, self.user)
        self._run(
            "initdb",
            "-D",
            "data",
            "-U",
            "ehms",
            "-A",
            "scram-sha-256",
            "--pwfile=password",
            "-N",
            "-E",
            "UTF8",
        )

    def _run(self, program, *arguments):
        command = [shutil.which(program, path=_FOLDERS), *arguments]
        subprocess.run(
            command, cwd=self.folder, user=self.user, check=True, stdout=subprocess.DEVNULL, timeout=TIMEOUT
        )

    def start(self):
        options = f"-h {HOST} -p {self.port} -k {self.folder} -c fsync=off"
        self._run("pg_ctl", "start", "-w", "-D", "data", "-l", "log", "-o", options)

    def stop(self):
        self._run("pg_ctl", "stop", "-w", "-D", "data", "-m", "fast")

    def new_database(self):
        name = f"test_{secrets.token_hex(4)}"
        keys = {"host": HOST, "port": self.port, "user": "ehms", "password": PASSWORD, "dbname": "postgres"}
        with psycopg.connect(**keys, autocommit=True) as connection:
            connection.execute(f"create database {name}")
        return f"postgresql+psycopg://ehms:s3cret%2Ffor%3Atests@{HOST}:{self.port}/{name}"


@pytest.fixture(scope="session")
def postgres():
    if shutil.which("initdb", path=_FOLDERS) is None:
        pytest.skip("PostgreSQL is not installed")
    with tempfile.TemporaryDirectory() as folder:
        server = Postgres(Path(folder))
        server.start()
        yield server
        server.stop()


@pytest.fixture
def postgres_url(postgres):
    return postgres.new_database()
