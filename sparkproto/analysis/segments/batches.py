"""The batches of a stream that a model has learnt from, so that none counts twice."""

from __future__ import annotations

from collections.abc import Mapping

from sparkproto.messages import FitWarning, warn

#: By id, as JSON has it, the `checksum` of the batch's rows, which is 0 if it had none.
Batches = Mapping[str, int]

#: Spark repeats only the latest batch. The others let a replay be told from a new stream.
_REMEMBERED = 100


def with_id(seen: Batches, batch_id: int, checksum: int) -> Batches | None:
    """The batches that are known after this one, or None if its id has been seen.

    A stream with a new checkpoint counts from 0 again, so a batch 0 starts the record afresh
    unless it has the very rows of the last batch 0.
    """
    key = str(batch_id)
    if batch_id == 0 and not (checksum and seen.get(key) == checksum):
        return {key: checksum}
    later = sorted(int(known) for known in seen if known != "0")
    if key in seen or (len(later) == _REMEMBERED and batch_id < later[0]):
        if checksum and seen.get(key) != checksum:
            warn(
                FitWarning,
                f"batch {batch_id} was skipped, since the model has seen that id, though perhaps "
                f"with other rows; if it is of another stream, add {later[-1] + 1} to that "
                "stream's ids",
            )
        return None
    kept = {"0", *map(str, sorted([*later, batch_id])[-_REMEMBERED:])}
    return {known: found for known, found in {**seen, key: checksum}.items() if known in kept}
