"""One random table, with each of its columns in every type that can hold it."""

from contextlib import contextmanager
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa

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
}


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


def forms_of_columns(seed, rows):
    """By column and type, the same values. A tenth of each column is null."""
    random = np.random.default_rng(seed)

    def whole(low, high):
        return random.integers(low, high, rows)

    def times():
        seconds = whole(1_700_000_000, 1_732_000_000)
        return pd.to_datetime(seconds, unit="s", utc=True).tz_convert(ZONES[seed % len(ZONES)])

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
    return table.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get)
