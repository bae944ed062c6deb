"""The engine for classic Spark. An RDD job skips query planning, which halves a pass's overhead."""

from __future__ import annotations

import math
import pickle
from collections.abc import Iterable
from contextlib import ExitStack
from functools import reduce
from typing import Any

from pyspark import cloudpickle

from sparkproto.dataset import merge
from sparkproto.engine import session
from sparkproto.engine.passes import tasks
from sparkproto.engine.passes.dataframe import FAN_IN, DataFrameDataset

# Anything smaller rides in the job's closure, which Spark broadcasts at no further cost.
_BROADCAST_BYTES = 1 << 19


class RddDataset(DataFrameDataset):
    def _over_tickets(self, task: tasks.TicketTask) -> Any:
        assert self._tickets is not None
        with ExitStack() as cleanup:
            sent: Any = cloudpickle.dumps(task)
            if len(sent) > _BROADCAST_BYTES:
                sent = self._spark.sparkContext.broadcast(sent)
                cleanup.callback(session.quietly, sent.destroy)

            def sparkproto_pass(rows: Iterable[tuple[bytes]]) -> list[Any]:
                received = pickle.loads(sent if isinstance(sent, bytes) else sent.value)
                return [received([pickle.loads(row[0]) for row in rows])]

            partials = self._tickets.rdd.mapPartitions(sparkproto_pass)
            if self._partitions <= FAN_IN:
                return reduce(merge, partials.collect(), None)
            depth = math.ceil(math.log(self._partitions, FAN_IN))
            return partials.treeAggregate(None, merge, merge, depth)
