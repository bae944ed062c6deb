"""From the label that a row carries to the number of its group."""

from __future__ import annotations

from dataclasses import dataclass

from sparkproto.kernels.arrays import Array
from sparkproto.kernels.block import Block

#: The name in `Block.extras` of the number that stands for a row's label.
LABEL = "label"


@dataclass(frozen=True)
class Groups:
    """Numbers the rows of a block from 0 to `len(self) - 1`, in the order of `codes`."""

    codes: Array  #: (k,) the distinct numbers that stand for labels, in any order

    def __len__(self) -> int:
        return len(self.codes)

    def __call__(self, block: Block) -> Array:
        carried, order = block.extras[LABEL], self.codes.argsort()
        groups = order.take(self.codes[order].searchsorted(carried), mode="clip")
        if (self.codes[groups] != carried).any():
            raise ValueError("the labels changed between two reads; save the DataFrame first")
        return groups
