"""Spark for one command: the session that is there, or a quiet one that starts on demand."""

from __future__ import annotations

import logging
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from sparkproto import progress_bar
from sparkproto.cli import package_zip
from sparkproto.cli.console import Console

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_LOCAL = {
    "spark.driver.memory": "4g",
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.ui.enabled": "false",
    "spark.sql.shuffle.partitions": str(2 * (os.cpu_count() or 4)),
}
#: PySpark logs every failed query here, as a page of JSON, before it raises.
_QUERY_LOGGERS = ("DataFrameQueryContextLogger", "SQLQueryContextLogger")


class LazySpark:
    """Call it for the session. Closing `cleanup` stops only a session that was started here."""

    def __init__(
        self, master: str | None, conf: Mapping[str, str], console: Console, cleanup: ExitStack
    ) -> None:
        self._master, self._conf, self._console = master, conf, console
        self._cleanup = cleanup.enter_context(ExitStack())  # The session outlives what comes later.
        self._session: SparkSession | None = None
        self.work_share = 1.0  #: the `driver_share` that the work leaves room for

    @property
    def is_submitted(self) -> bool:
        """Whether spark-submit has started the JVM and set it up."""
        return "PYSPARK_GATEWAY_PORT" in os.environ

    @property
    def driver_share(self) -> float:
        """See `open_table`. It is 0 unless the session would be a new, local, default one."""
        is_chosen = self._master or self._conf or os.environ.get("SPARK_REMOTE")
        return 0.0 if is_chosen or self.is_submitted or _active() else self.work_share

    def __call__(self) -> SparkSession:
        if self._session is None:
            for name in () if self._console.verbose else _QUERY_LOGGERS:
                self._silence(name)
            self._session = self._existing() or self._start()
        return self._session

    def _silence(self, name: str) -> None:
        import pyspark.errors.exceptions.base as errors

        # Where PySpark has a logger class of its own, it must be the one to create the logger.
        logger = getattr(errors, "PySparkLogger", logging).getLogger(name)
        self._cleanup.callback(setattr, logger, "disabled", logger.disabled)
        logger.disabled = True

    def _existing(self) -> SparkSession | None:
        if (session := _active()) and (self._master or self._conf):
            self._console.note("Spark is already running, so --master and --conf have no effect")
        return session

    def _start(self) -> SparkSession:
        from pyspark.sql import SparkSession

        self._console.say("Starting Spark")
        master = self._master or os.environ.get("SPARK_REMOTE")
        builder: Any = SparkSession.builder
        if master and master.startswith("sc://"):
            session = builder.remote(master).config(map=dict(self._conf)).getOrCreate()
            self._cleanup.callback(_quietly, session.stop)
            for path in self._package():
                session.addArtifacts(path, pyfile=True)
            return session
        settings = {"spark.ui.showConsoleProgress": "false"}
        if not self._console.verbose:
            settings["spark.log.level"] = "OFF"
        if self.is_submitted:
            settings.update({"spark.master": master} if master else {})
            session = builder.config(map={**settings, **self._conf}).getOrCreate()
        else:
            settings.update(self._own_settings(master or "local[*]"))
            session = self._launch(builder.config(map={**settings, **self._conf}))
        self._cleanup.callback(_quietly, session.stop)
        return session

    def _own_settings(self, master: str) -> dict[str, str]:
        settings = {"spark.master": master, "spark.app.name": "sparkproto"}
        if not master.startswith("local"):
            return {**settings, "spark.submit.pyFiles": ",".join(self._package())}
        os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
        return {**settings, **_LOCAL}

    def _package(self) -> list[str]:
        """Our code, for executors that do not have it."""
        if not package_zip.PACKAGE.is_dir():  # It was imported from a zip.
            return [str(package_zip.PACKAGE.parent)]
        target = Path(self._cleanup.enter_context(tempfile.TemporaryDirectory()), "sparkproto.zip")
        package_zip.write_zip(target)
        return [str(target)]

    def _launch(self, builder: Any) -> SparkSession:
        if not os.environ.get("JAVA_HOME") and not shutil.which("java"):
            raise ValueError("Spark needs Java, which was not found; install OpenJDK 17 or newer")
        if self._console.verbose:
            return builder.getOrCreate()
        with tempfile.TemporaryFile() as log:
            try:
                with progress_bar() as bar, bar.paused(), _stderr_to(log):
                    return builder.getOrCreate()
            except Exception as error:
                log.seek(0)
                lines = f"{error}\n{log.read().decode(errors='replace')}".splitlines()
                causes = [line for line in lines if "Exception" in line or "Error" in line]
                cause = (causes or [line for line in lines if line.strip()][-1:])[0].strip(" :")
                raise ValueError(
                    f"Spark did not start ({cause}); --verbose shows its log"
                ) from None


def _active() -> SparkSession | None:
    from pyspark.sql import SparkSession

    try:
        return SparkSession.active()
    except RuntimeError:
        return None


def _quietly(release: Callable[..., object], *arguments: object) -> None:
    with suppress(Exception):  # If the session has died, the earlier error is the one to show.
        release(*arguments)


@contextmanager
def _stderr_to(log: IO[bytes]) -> Iterator[None]:
    """A JVM launched meanwhile keeps `log` as its standard error, and so do its Python workers."""
    sys.stderr.flush()
    original = os.dup(2)
    os.dup2(log.fileno(), 2)
    try:
        yield
    finally:
        os.dup2(original, 2)
        os.close(original)
