"""One random table, with each of its columns in every type that can hold it."""

import json
from contextlib import contextmanager
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.ml.linalg import Vectors

ZONES = ("America/New_York", "Asia/Tokyo", "Australia/Lord_Howe", "Asia/Kolkata", "UTC")
KINDS = {
    "at": "cycle:24",
    "joined": "date",
    "born": "date",
    "bearing": "cycle:360",
    "code": "category",
    "rate": "category",
    "account": "category",
    "day": "category",
    "stars": "order:1,2,3,4",
    "likes": "tags:|",
    "lat": "latitude",
    "lon": "longitude",
    "count": "number",
    "income": "log",
    "recency": "linear",
    "emb": "embedding",
    "visits": "counts",
    "basket": "counts",
    "wait": "duration",
    "labels": "tags",
}
#: The columns that SQL has no way to read.
WITHOUT_SQL = ("emb", "visits", "basket", "wait", "labels")
#: As Spark stores one.
VECTOR = pa.struct(
    {
        "type": pa.int8(),
        "size": pa.int32(),
        "indices": pa.list_(pa.int32()),
        "values": pa.list_(pa.float64()),
    }
)


@contextmanager
def with_settings(spark, settings):
    for name, value in settings.items():
        spark.conf.set(name, value)
    try:
        yield
    finally:
        for name in settings:
            spark.conf.unset(name)


def texts(values, write=str):
    return pa.array([write(value) for value in values], pa.string())


def numbers(values):
    """Halves and quarters, which a float holds exactly."""
    forms = {
        "double": pa.array(values, pa.float64()),
        "float": pa.array(np.float32(values)),
        "decimal": pa.array([Decimal(f"{v:.2f}") for v in values], pa.decimal128(9, 2)),
        "text": texts(values, "{:g}".format),
        "padded text": texts(values, " {:.2f}".format),
    }
    if not (values % 1).any():
        forms |= {"bigint": pa.array(np.int64(values)), "smallint": pa.array(np.int16(values))}
    return forms


def flags(values):
    return {
        "boolean": pa.array(values),
        "bigint": pa.array(np.int64(values)),
        "double": pa.array(np.float64(values)),
        "text": texts(values),
        "digits": texts(np.int64(values)),
    }


def instants(times):
    """The first form gives the fit its zone."""
    zoned = pa.array(times)
    return {
        "zoned": zoned.cast(pa.timestamp("us", str(times.tz))),
        "in another zone": zoned.cast(pa.timestamp("us", "America/Lima")),
        "nanoseconds": zoned.cast(pa.timestamp("ns", "UTC")),
        "naive": pa.array(times.tz_localize(None)).cast(pa.timestamp("us")),
        "naive nanoseconds": pa.array(times.tz_localize(None)),
        "text": texts(times.tz_localize(None)),
        "text with an offset": texts(times.tz_convert("Asia/Kathmandu")),
        "text in UTC": texts(times.tz_convert("UTC").strftime("%Y-%m-%dT%H:%M:%SZ")),
    }


def days(values):
    return {
        "date": pa.array(values.date),
        "text": texts(values.date),
        "timestamp": pa.array(values).cast(pa.timestamp("us")),
        "text of a timestamp": texts(values),
    }


def points(values):
    """From a matrix of whole numbers."""
    rows, size = values.tolist(), values.shape[1]

    def vector(at, row):
        if at % 2:
            return {"type": 1, "values": row}
        places = np.flatnonzero(row).tolist()
        return {"type": 0, "size": size, "indices": places, "values": [*filter(None, row)]}

    return {
        "doubles": pa.array(rows, pa.list_(pa.float64())),
        "floats": pa.array(rows, pa.large_list(pa.float32())),
        "integers": pa.array(rows, pa.list_(pa.int16())),
        "Vector": pa.array([vector(*own) for own in enumerate(rows)], VECTOR),
        "JSON": texts(rows, json.dumps),
        "NumPy's text": texts(values.astype(float)),
    }


def maps(dicts, key_type):
    pairs = [[*own.items()] for own in dicts]
    keys = sorted({key for own in dicts for key in own})
    named = [{str(key): count for key, count in own.items()} for own in dicts]
    return {
        "integers": pa.array(pairs, pa.map_(key_type, pa.int32())),
        "doubles": pa.array([[*own.items()] for own in named], pa.map_(pa.string(), pa.float64())),
        "entries": pa.array(pairs, pa.list_(pa.struct({"key": key_type, "value": pa.int64()}))),
        "struct": pa.array(named, pa.struct({str(key): pa.int32() for key in keys})),
        "JSON": texts(named, json.dumps),
        "Python's text": texts(dicts),
        "JSON with nulls": texts([dict.fromkeys(keys) | own for own in dicts], json.dumps),
    }


def lengths_of_time(seconds):
    spans = pd.to_timedelta(seconds, "s")
    units = {unit: pa.array(spans).cast(pa.duration(unit)) for unit in ("us", "ns", "ms", "s")}
    return units | {"pandas' text": texts(spans), "Python's text": texts(spans.to_pytimedelta())}


def lists(cells):
    return {
        "list": pa.array(cells, pa.list_(pa.string())),
        "large list": pa.array(cells, pa.large_list(pa.large_string())),
        "repeated": pa.array([[*own, *own[:1]] for own in cells], pa.list_(pa.string())),
        "JSON": texts(cells, json.dumps),
        "Python's text": texts(cells),
        "NumPy's text": texts(cells, lambda own: str(np.array(own))),
    }


def forms_of_columns(seed, rows):
    """By column and type, the same values. A tenth of each column is null."""
    random = np.random.default_rng(seed)

    def whole(low, high):
        return random.integers(low, high, rows)

    def times():
        seconds = whole(1_700_000_000, 1_732_000_000)
        return pd.to_datetime(seconds, unit="s", utc=True).tz_convert(ZONES[seed % len(ZONES)])

    def some(pool):
        return [[pool[at] for at in random.permutation(len(pool))[:n]] for n in whole(0, 4)]

    def counted(pool):
        return [{key: int(random.integers(1, 9)) for key in keys} for keys in some(pool)]

    accounts, rates, plans = 10**17 + whole(0, 3), whole(1, 4) / 10, random.choice([*"abc"], rows)
    likes = ["|".join(random.choice([*"pqrs"], 2, replace=False)) for _ in range(rows)]
    columns = {
        "amount": numbers(whole(0, 400) / 4),
        "count": numbers(whole(0, 9)),
        "member": flags(whole(0, 2) == 1),
        "at": instants(times()),
        "joined": instants(times()),
        "born": days(pd.to_datetime(whole(-5000, 12_000), unit="D")),
        "bearing": numbers(whole(0, 360)),
        "code": numbers(whole(5, 9)),
        "rate": {
            "double": pa.array(rates),
            "float": pa.array(np.float32(rates)),
            "decimal": pa.array([Decimal(f"{rate:.2f}") for rate in rates]),
            "text": texts(rates),
        },
        "account": {
            "bigint": pa.array(accounts),
            "decimal": pa.array([*map(Decimal, accounts.tolist())], pa.decimal128(20, 0)),
            "text": texts(accounts),
        },
        "day": days(pd.to_datetime(whole(19_000, 19_003), unit="D")),
        "stars": numbers(whole(1, 5)),
        "plan": {
            "text": texts(plans),
            "capitals": texts(plans, str.upper),
            "dictionary": texts(plans).dictionary_encode(),
        },
        "likes": {"text": texts(likes), "large text": texts(likes).cast(pa.large_string())},
        "lat": numbers(whole(-320, 320) / 4),
        "lon": numbers(whole(-700, 700) / 4),
        "income": numbers(whole(1, 400) / 4),
        "recency": numbers(2 ** whole(0, 14)),
        "emb": points(random.integers(-2, 3, (rows, 8))),
        "visits": maps(counted(["home", "cart", "Macy's", "café"]), pa.string()),
        "basket": maps(counted([7, 12, 300]), pa.int64()),
        "wait": lengths_of_time(whole(-90_000, 900_000)),
        "labels": lists(some(["new", "Macy's", "café ☕", "red, dry", "a" * 150, "b" * 150])),
    }
    for forms in columns.values():
        places = pa.array(np.arange(rows), mask=random.random(rows) < 0.1)
        forms.update({form: cells.take(places) for form, cells in forms.items()})
    return columns


def table_of(columns, turn):
    """Each column in its form number `turn`, going round, and the names of those forms."""
    chosen = {name: list(forms)[turn % len(forms)] for name, forms in columns.items()}
    return pa.table({name: columns[name][form] for name, form in chosen.items()}), chosen


def in_pandas(table):
    """With integers and booleans that hold nulls, where `to_pandas` would make doubles."""
    frame = table.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get)
    vectors = (field.name for field in table.schema if field.type == VECTOR)
    return frame.assign(**{name: [*map(as_vector, table[name].to_pylist())] for name in vectors})


def as_vector(cell):
    if cell is None:
        return None
    if cell["type"]:
        return Vectors.dense(cell["values"])
    return Vectors.sparse(cell["size"], cell["indices"], cell["values"])
