"""Real Delta tables, as the package deltalake writes them."""

import datetime
import json
import string
import struct
from types import SimpleNamespace

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import sparkproto as sp
from sparkproto.io import delta, opening
from tests.cli.running import rows_of, run
from tests.io.saving import read, saved

deltalake = pytest.importorskip("deltalake")

#: Values that a folder's name cannot hold as they are.
SHOPS = ["a b", "50%", "x/y=z", "Zürich", None]
FEATURES = ["deletionVectors", "columnMapping"]
Z85 = string.digits + string.ascii_letters + ".-:+=^!/*?&<>()[]{}@%$#"


def sales(start):
    x = [start + i + 0.5 for i in range(100)]
    return pa.table({"shop": SHOPS * 20, "x": x, "y": [i % 7 for i in range(100)]})


def in_order(rows):
    return rows.sort_values("x").to_dict("list")


def live():
    return in_order(sales(1000).to_pandas().query("y != 3"))


def written(folder, **layout):
    """100 rows, overwritten by 100 others, of which 14 are then deleted."""
    deltalake.write_deltalake(folder, sales(0), **layout)
    deltalake.write_deltalake(folder, sales(1000), mode="overwrite", **layout)
    deltalake.DeltaTable(folder).delete("y = 3")
    return folder


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    return written(tmp_path_factory.mktemp("lake") / "sales", partition_by=["shop"])


@pytest.mark.parametrize("options", [{}, {"format": "delta"}, {"format": "parquet"}])
def test_only_the_live_rows_are_read_and_spark_is_not_started(table, options):
    assert in_order(read(table, **options)[0]) == live()


def test_a_name_that_ends_in_parquet_changes_nothing(tmp_path):
    assert in_order(sp.read_table(written(tmp_path / "x.parquet"))) == live()


@pytest.mark.parametrize("part", ["shop=a%20b", "*/*.parquet", "shop=5*", ".."])
def test_a_part_of_it_or_a_folder_above_it_is_refused(table, part):
    with pytest.raises(ValueError, match=f"through its log, name {table} itself"):
        sp.read_table(f"{table}/{part}")


def test_one_of_its_files_is_refused_even_through_a_link(table, tmp_path):
    (tmp_path / "link.parquet").symlink_to(next(table.glob("*/*.parquet")))
    with pytest.raises(ValueError, match="a table of Delta"):
        read(tmp_path / "link.parquet")


def test_a_checkpoint_stands_for_the_commits_before_it(tmp_path):
    deltalake.DeltaTable(written(tmp_path)).create_checkpoint()
    for commit in sorted(tmp_path.glob("_delta_log/*.json"))[:-1]:
        commit.unlink()
    assert in_order(read(tmp_path)[0]) == live()


@pytest.mark.usefixtures("no_pictures")
def test_the_command_clusters_it(table, tmp_path):
    run("cluster", table, "--k", 2, "--quiet", "--output", tmp_path)
    assert in_order(rows_of(tmp_path)[["shop", "x", "y"]]) == live()


@pytest.mark.parametrize("scheme", ["", pytest.param("file:", marks=pytest.mark.slow)])
def test_a_session_without_delta_is_given_the_live_rows(spark, table, monkeypatch, scheme):
    monkeypatch.setattr(opening, "DRIVER_BYTES", 0)
    assert in_order(sp.read_table(f"{scheme}{table}", spark).toPandas()) == live()


def test_lists_of_text_and_far_dates_are_read(spark, tmp_path):
    rows = {"x": [1.5, 2.5], "tags": [["a", "b"], []], "end": [datetime.date(9999, 12, 31)] * 2}
    deltalake.write_deltalake(tmp_path, pa.table(rows))
    for frame in (sp.read_table(tmp_path), sp.read_table(tmp_path, spark).toPandas()):
        assert frame.assign(tags=frame["tags"].map(list)).to_dict("list") == rows


def test_a_session_that_has_delta_reads_it_itself(table, monkeypatch):
    asked = []

    def reader(kind):
        frame = SimpleNamespace(columns=["x"])
        return SimpleNamespace(load=lambda path: asked.append((kind, path)) or frame)

    monkeypatch.setattr(delta, "find_spec", lambda _: None)
    assert not sp.open_table(table, SimpleNamespace(read=SimpleNamespace(format=reader))).is_small
    assert asked == [("delta", f"file:{table}")]


def test_a_session_that_guards_its_delta_tables_gives_them_away():
    def refuse(path):
        raise RuntimeError("[DELTA_INVALID_FORMAT] Incompatible format detected.")

    session = SimpleNamespace(read=SimpleNamespace(format=lambda _: SimpleNamespace(load=refuse)))
    assert delta.log_in("file:/lake/sales", lambda: session) == "delta"


def test_without_the_package_the_error_names_the_extra(table, monkeypatch):
    monkeypatch.setattr(delta, "find_spec", lambda _: None)
    with pytest.raises(ValueError, match=r"sparkproto\[delta\]"):
        sp.read_table(table)


def deletion_vector(*rows):
    """Inline, as the protocol has it: one Roaring bitmap of one array, in Z85."""
    head = (1681511377, 1, 0, 12346, 1, 0, len(rows) - 1, 16)
    data = struct.pack(f"<iqiIIHHI{len(rows)}H", *head, *rows)
    words = struct.iter_unpack(">I", data + bytes(-len(data) % 4))
    text = "".join(Z85[word // 85**power % 85] for (word,) in words for power in range(4, -1, -1))
    sizes = {"sizeInBytes": len(data), "cardinality": len(rows)}
    return {"storageType": "i", "pathOrInlineDv": text, **sizes}


def as_on_databricks(folder):
    """A column that the log renames, in a file of whose rows two are marked as deleted."""
    stored = pa.field("col-1", pa.float64(), metadata={"PARQUET:field_id": "1"})
    pq.write_table(pa.table([[0.5, 1.5, 2.5, 3.5]], schema=pa.schema([stored])), folder / "a")
    mapping = {"delta.columnMapping.id": 1, "delta.columnMapping.physicalName": "col-1"}
    fields = [{"name": "x", "type": "double", "nullable": True, "metadata": mapping}]
    features = dict.fromkeys(("readerFeatures", "writerFeatures"), FEATURES)
    actions = {
        "protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features},
        "metaData": {
            "id": "1",
            "format": {"provider": "parquet", "options": {}},
            "schemaString": json.dumps({"type": "struct", "fields": fields}),
            "partitionColumns": [],
            "configuration": {"delta.columnMapping.mode": "name"},
        },
        "add": {
            "path": "a",
            "partitionValues": {},
            "size": (folder / "a").stat().st_size,
            "modificationTime": 0,
            "dataChange": True,
            "stats": json.dumps({"numRecords": 4}),
            "deletionVector": deletion_vector(0, 2),
        },
    }
    lines = (json.dumps({kind: action}) for kind, action in actions.items())
    saved(folder, f"_delta_log/{0:020}.json", "\n".join(lines))


def test_deletion_vectors_and_mapped_columns_are_never_left_to_plain_spark(tmp_path, monkeypatch):
    as_on_databricks(tmp_path)
    monkeypatch.setattr(opening, "DRIVER_BYTES", 0)
    monkeypatch.setattr(delta, "_through_spark", lambda *_: None)
    assert read(tmp_path)[0].to_dict("list") == {"x": [1.5, 3.5]}
    monkeypatch.setattr(delta, "MAX_HELD_BYTES", 0)
    with pytest.raises(ValueError, match="needs a Spark session that has Delta Lake"):
        read(tmp_path)


def test_an_emptied_a_damaged_and_a_too_new_table_are_refused(tmp_path):
    deltalake.DeltaTable(written(tmp_path)).delete()
    with pytest.raises(ValueError, match="no rows"):
        sp.read_table(tmp_path)
    protocol = {"minReaderVersion": 3, "minWriterVersion": 7}
    protocol |= {"readerFeatures": ["unheardOf"], "writerFeatures": ["unheardOf"]}
    for commit in ("{", json.dumps({"protocol": protocol})):
        (tmp_path / "_delta_log" / f"{4:020}.json").write_text(commit)
        with pytest.raises(ValueError, match="deltalake cannot read this"):
            sp.read_table(tmp_path)


def test_a_plain_folder_is_not_delta(tmp_path):
    pd.DataFrame({"x": [1]}).to_parquet(tmp_path / "t.parquet")
    with pytest.raises(ValueError, match="deltalake cannot read this"):
        sp.read_table(tmp_path, format="delta")
