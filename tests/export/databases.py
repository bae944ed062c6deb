"""Evaluating an expression on a pandas frame in each database. NaN in a double stays NaN.

With `is_odd`, the session has every setting changed that could bear on the result, and columns of
text have a collation.
"""

import io
import json
import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import pytest
from pyspark.sql import functions as F

from sparkproto.spark.reading.expressions import column

_IN_POSTGRESQL = {
    "double": "double precision",
    "float": "real",
    "int64": "bigint",
    "bool": "boolean",
    "string": "text",
    "date32[day]": "date",
    "timestamp[us]": "timestamp",
    "timestamp[us, tz=UTC]": "timestamptz",
    "decimal128(22, 2)": "numeric(22, 2)",
}
_ODD_ZONE = "America/St_Johns"
_ODD_DUCKDB = f"""
    SET TimeZone = '{_ODD_ZONE}'; SET integer_division = true;
    SET default_collation = 'nocase.noaccent'; SET ieee_floating_point_ops = false
"""
_ODD_POSTGRESQL = f"""
    SET TimeZone = '{_ODD_ZONE}'; SET DateStyle = German; SET extra_float_digits = 0;
    SET standard_conforming_strings = off; SET backslash_quote = off;
    CREATE COLLATION pg_temp.turkish
        (provider = icu, locale = 'tr-u-ks-level1', deterministic = false);
"""
_ODD_SPARK = {
    "spark.sql.session.timeZone": _ODD_ZONE,
    "spark.sql.parser.escapedStringLiterals": "true",
    "spark.sql.legacy.timeParserPolicy": "LEGACY",
    "spark.sql.ansi.doubleQuotedIdentifiers": "true",
    "spark.sql.ansi.enabled": "false",
    "spark.sql.timestampType": "TIMESTAMP_NTZ",
    "spark.sql.caseSensitive": "true",
}


def as_arrow(rows):
    """In a column of doubles, every other missing value is NaN, and the rest are null."""
    columns = {}
    for name, values in rows.reset_index(drop=True).items():
        if values.dtype == float:
            columns[name] = pa.array(
                values.to_numpy(), mask=values.isna() & (values.index % 2 == 0)
            )
        else:
            columns[name] = pa.array(values, from_pandas=True)
    return pa.table(columns | {"row": range(len(rows))})


def in_duckdb(rows, expression, is_odd=False):
    import duckdb

    with duckdb.connect() as database:
        database.register("t", as_arrow(rows))
        if is_odd:
            database.execute(_ODD_DUCKDB)
        return [v for (v,) in database.sql(f'SELECT {expression} FROM t ORDER BY "row"').fetchall()]


def in_spark(spark, rows, expression, is_odd=False):
    with tempfile.TemporaryDirectory() as folder, spark_settings(spark, is_odd):
        pyarrow.parquet.write_table(as_arrow(rows), f"{folder}/t.parquet")
        frame = spark.read.parquet(f"{folder}/t.parquet")
        (collated(frame) if is_odd else frame).createOrReplaceTempView("scored")
        found = spark.sql(f"SELECT `row`, {expression} FROM scored").collect()
    return [value for _, value in sorted(found, key=lambda pair: pair[0])]


@contextmanager
def spark_settings(spark, is_odd):
    before = {name: spark.conf.get(name) for name in _ODD_SPARK if is_odd}
    try:
        for name in before:
            spark.conf.set(name, _ODD_SPARK[name])
        yield
    finally:
        for name, value in before.items():
            spark.conf.set(name, value)


def collated(frame):
    """Its text is Turkish, and compares equal in any case and with any accent. From Spark 4."""
    if not hasattr(F, "collate"):
        return frame
    texts = [name for name, kind in frame.dtypes if kind == "string"]
    return frame.withColumns({name: F.collate(column(name), "tr_CI_AI") for name in texts})


@contextmanager
def postgresql():
    """Starts a server on loopback, in the C locale, and yields a function like `in_duckdb`."""
    found = [shutil.which("initdb"), *sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))]
    if not any(found):
        give_up = pytest.fail if os.environ.get("NEEDS_POSTGRESQL") else pytest.skip
        give_up("PostgreSQL's server is not installed")
    programs = Path(next(filter(None, found))).resolve().parent
    user = "nobody" if os.geteuid() == 0 else None  # The server refuses to run as root.
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]

    def evaluate(rows, expression, is_odd=False):
        table, cells = as_arrow(rows), io.BytesIO()
        pyarrow.csv.write_csv(table, cells, pyarrow.csv.WriteOptions(include_header=False))
        names = ['"' + name.replace('"', '""') + '"' for name in table.column_names]
        kinds = [_IN_POSTGRESQL[str(kind)] for kind in table.schema.types]
        if is_odd:
            kinds = ["text COLLATE pg_temp.turkish" if kind == "text" else kind for kind in kinds]
        script = (_ODD_POSTGRESQL if is_odd else "") + (
            f"CREATE TEMP TABLE t ({', '.join(map(' '.join, zip(names, kinds, strict=True)))});\n"
            f"COPY t FROM STDIN (FORMAT csv);\n{cells.getvalue().decode()}\\.\n"
            f'SELECT json_agg({expression} ORDER BY "row") FROM t;\n'
        )
        address = f"host=127.0.0.1 port={port} user=test dbname=postgres client_encoding=utf8"
        command = [programs / "psql", "-XAtq", "-v", "ON_ERROR_STOP=1", address]
        done = subprocess.run(command, input=script.encode(), capture_output=True)
        if done.returncode:
            raise RuntimeError(done.stderr.decode())
        return json.loads(done.stdout)

    with tempfile.TemporaryDirectory() as folder:

        def control(program, *words):
            command = [programs / program, "-D", f"{folder}/data", *words]
            subprocess.run(command, user=user, cwd=folder, check=True, stdout=subprocess.DEVNULL)

        if user:
            shutil.chown(folder, user)
        control("initdb", "--no-sync", "--locale=C", "-E", "UTF8", "-A", "trust", "-U", "test")
        options = f"-p {port} -c listen_addresses=127.0.0.1 -c unix_socket_directories=''"
        control("pg_ctl", "-w", "-l", f"{folder}/log", "-o", options, "start")
        try:
            yield evaluate
        finally:
            control("pg_ctl", "-w", "-m", "immediate", "stop")


def as_listed(predictions):
    return [None if pd.isna(value) else value for value in predictions]
