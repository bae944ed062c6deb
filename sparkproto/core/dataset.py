"""The interface between methods and engines.

A method is a *plan*: a generator that yields a `Scan` whenever it needs a pass over the rows and is
sent the result. A `Dataset` runs plans. Because a plan never touches the rows itself, any number
of plans can share their passes (`together`), and any plan can run on part of the rows (`viewing`).
"""

from __future__ import annotations

import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeAlias, TypeVar

from sparkproto.core import compiled
from sparkproto.core.block import Block
from sparkproto.core.moments import Profile

T = TypeVar("T")


@dataclass(frozen=True)
class Scan:
    """One pass. `step(state, block)` folds blocks into a state that starts as None.

    States from different partitions are joined by `merge`. The result is None if there are no rows.
    """

    step: Callable[[Any, Block], Any]
    label: str
    #: Whether `step` takes rows that are held in single precision as they are. Others get doubles.
    takes_single: bool = False
    #: Whether the table is large enough for the compiled loops. One task's blocks do not show it.
    is_large: bool = False

    def over(self, blocks: Iterable[Block]) -> Any:
        state = None
        with compiled.switched(self.is_large):
            for block in blocks:
                state = self.step(state, block if self.takes_single else block.in_double())
        return state


Plan: TypeAlias = Generator[Scan, Any, T]
#: `shuffle(scatter, gather, keys)` over a dataset's rows: see `spark.passes.scatter_gather`.
Shuffle: TypeAlias = Callable[[Callable[..., Any], Callable[..., Any], int], Any]


def merge(left: Any, right: Any) -> Any:
    """Join two partial results: tuples field by field, dicts key by key, anything else by `+`."""
    if left is None or right is None:
        return right if left is None else left
    if isinstance(left, tuple):
        fields = [merge(a, b) for a, b in zip(left, right, strict=True)]
        return type(left)(*fields) if hasattr(left, "_fields") else tuple(fields)
    if isinstance(left, dict):
        return {key: merge(left.get(key), right.get(key)) for key in {**left, **right}}
    return left + right


def scan(kernel: Callable[..., Any], *args: Any) -> Scan:
    """The pass that sums `kernel(block, *args)` over all blocks."""
    return Scan(partial(_add_block, kernel, args), _label(kernel))


def fold(kernel: Callable[..., Any], *args: Any) -> Scan:
    """The pass `state = kernel(state, block, *args)`, for a large state updated in place."""
    return Scan(partial(_fold_block, kernel, args), _label(kernel))


def once(task: Scan) -> Plan[Any]:
    """One pass as a plan."""
    return (yield task)


def together(plans: Sequence[Plan[T]]) -> Plan[list[T]]:
    """Run plans side by side, in as many passes as the longest of them takes."""
    results: dict[int, T] = {}
    replies: dict[int, Any] = dict.fromkeys(range(len(plans)))
    while True:
        waiting: dict[int, Scan] = {}
        for index, reply in replies.items():
            try:
                waiting[index] = plans[index].send(reply)
            except StopIteration as finished:
                results[index] = finished.value
        if not waiting:
            return [results[index] for index in range(len(plans))]
        scans = tuple(waiting.values())
        takes_single = all(task.takes_single for task in scans)
        states = yield Scan(partial(_step_all, scans), scans[0].label, takes_single)
        replies = dict(zip(waiting, states or (None,) * len(scans), strict=True))


def viewing(view: Callable[[Block], Block], plan: Plan[T]) -> Plan[T]:
    """Run `plan` on `view(block)` in place of each block: a subset, a projection, a blend."""
    return rewriting(plan, partial(_step_view, view, new_slot()))


def shuffling(view: Callable[[Block], Block], shuffle: Shuffle) -> Shuffle:
    """The shuffle of `view(block)` in place of each block."""
    return lambda scatter, *rest: shuffle(partial(_scatter_view, view, scatter), *rest)


def rewriting(
    plan: Plan[T],
    step: Callable[[Scan, Any, Block], Any],
    finish: Callable[[Any], Any] = lambda state: state,
) -> Plan[T]:
    """Run `plan` with `step(scan, state, block)` for each scan's step, and `finish` its results."""
    reply = None
    while True:
        try:
            inner = plan.send(reply)
        except StopIteration as finished:
            return finished.value
        reply = finish((yield Scan(partial(step, inner), inner.label)))


def new_slot() -> str:
    """A name under which one plan can leave values in the blocks' memos."""
    return uuid.uuid4().hex


class Dataset(ABC):
    """Weighted rows, held as blocks somewhere."""

    passes = 0
    is_large = False  #: enough for the compiled loops, which then also serve a plan's samples

    @cached_property
    def profile(self) -> Profile:
        """Counts and sums of all the rows."""
        return self._execute(scan(Profile.of))

    @abstractmethod
    def _execute(self, task: Scan) -> Any: ...

    def execute(self, task: Scan) -> Any:
        self.passes += 1
        return self._execute(task)

    def aggregate(self, kernel: Callable[..., T], *args: Any) -> T:
        """Sum `kernel(block, *args)` over all blocks."""
        return self.execute(scan(kernel, *args))

    def run(self, plan: Plan[T]) -> T:
        reply = None
        with compiled.switched(self.is_large):
            while True:
                try:
                    task = plan.send(reply)
                except StopIteration as finished:
                    return finished.value
                reply = self.execute(task)


class LocalDataset(Dataset):
    """Blocks in this process: small inputs, and samples of large ones."""

    def __init__(self, *blocks: Block) -> None:
        self.blocks = [block for block in blocks if len(block)]
        self.is_large = compiled.is_large(sum(map(len, blocks)), sum(b.size for b in blocks))

    def _execute(self, task: Scan) -> Any:
        return (replace(task, is_large=True) if self.is_large else task).over(self.blocks)


class DerivedDataset(Dataset):
    """`view(block)` in place of each block of `parent`, whose passes it takes.

    With `remember`, a block's view is left in its memo, so that later passes only look it up.
    """

    def __init__(
        self, parent: Dataset, view: Callable[[Block], Block], remember: bool = False
    ) -> None:
        self._parent = parent
        self._name = new_slot()
        self.is_large = parent.is_large
        self._view = partial(remembered, view, self._name) if remember else view

    def _execute(self, task: Scan) -> Any:
        step = partial(_step_view, self._view, self._name, task)
        return self._parent.execute(Scan(step, task.label))


def remembered(kernel: Callable[[Block], T], slot: str, block: Block) -> T:
    """`kernel(block)`, from the block's memo if an earlier pass left it there."""
    result = block.memo.get(slot)
    if result is None:
        result = kernel(block)
        block.memo.put(slot, result)
    return result


def _label(kernel: Callable[..., Any]) -> str:
    return getattr(kernel, "__qualname__", "pass").strip("_").replace("_", " ")


def _add_block(kernel: Callable[..., Any], args: tuple[Any, ...], state: Any, block: Block) -> Any:
    return merge(state, kernel(block, *args))


def _fold_block(kernel: Callable[..., Any], args: tuple[Any, ...], state: Any, block: Block) -> Any:
    return kernel(state, block, *args)


def _step_all(scans: tuple[Scan, ...], states: Any, block: Block) -> tuple[Any, ...]:
    pairs = zip(scans, states or (None,) * len(scans), strict=True)
    return tuple(task.step(state, block) for task, state in pairs)


def _step_view(
    view: Callable[[Block], Block], name: str, inner: Scan, state: Any, block: Block
) -> Any:
    derived = view(block)
    if not len(derived):
        return state
    return inner.step(state, replace(derived, memo=block.memo.child(name)))


def _scatter_view(view: Callable[[Block], Block], scatter: Any, block: Block, place: int) -> Any:
    derived = view(block)
    return scatter(derived, place) if len(derived) else ()
