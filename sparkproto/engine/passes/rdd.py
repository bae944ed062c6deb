"""The engine for classic Spark. An RDD job skips query planning, which halves a pass's overhead."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any

from pyspark import cloudpickle

from sparkproto.engine import session
from sparkproto.engine.passes import tasks
from sparkproto.engine.passes.dataframe import DataFrameDataset
from sparkproto.engine.passes.parcels import Parcel, Piece, from_pieces, to_pieces, unpack

# Anything smaller rides in the job's closure, which Spark broadcasts at no further cost.
_BROADCAST_BYTES = 1 << 19
# Over TCP, the JVM sends a task's input only once the worker has acknowledged its closure. Linux
# does so at once for a long message, and after 40 ms for a short one: half of a small pass.
_PADDING_BYTES = 1 << 17


class RddDataset(DataFrameDataset):
    def _over_tickets(self, task: tasks.TicketTask) -> Any:
        assert self._tickets is not None
        tickets = self._tickets.rdd
        with ExitStack() as cleanup:
            sent: Any = Parcel(cloudpickle.dumps(task)).packed
            if len(sent) > _BROADCAST_BYTES:
                sent = self.spark.sparkContext.broadcast(sent)
                cleanup.callback(session.quietly, sent.destroy)

            def sparkproto_pass(pieces: Iterable[Piece], _: bytes = bytes(_PADDING_BYTES)) -> Any:
                received = unpack(sent if isinstance(sent, bytes) else sent.value)
                return received(list(from_pieces(pieces)))

            return self._reducer.joined(partial(_collect, tickets, sparkproto_pass))


def _collect(rows: Any, function: Any, levels: list[int], limit: int | None) -> list[Piece]:
    # These are nested so that they are sent by value: an executor need not import this module.
    def labelled(step: Any, origin: int, pieces: Iterable[Piece]) -> Iterator[Any]:
        return (((origin, number), piece) for number, piece in to_pieces(step(pieces)))

    for count in levels:
        keyed = rows.mapPartitionsWithIndex(partial(labelled, function))
        ordered = keyed.repartitionAndSortWithinPartitions(count, lambda key: key[0])
        rows, function = ordered.map(lambda item: (item[0][1], item[1])), tasks.merge_pieces
    return rows.mapPartitions(lambda pieces: to_pieces(function(pieces), limit)).collect()
