"""What a folder would hold if its writer were killed, or failed, at each of its steps."""

import os
import shutil
from contextlib import contextmanager, suppress
from itertools import count

import pytest

from sparkproto.spark.storage import HadoopStorage, SparkStorage

ON_DISK = [(os, name) for name in ("mkdir", "fsync", "rename", "unlink", "rmdir")]
IN_SPARK = [
    (HadoopStorage, "remove"),
    *((SparkStorage, name) for name in ("remove", "write_line", "write_chunks", "write_records")),
]


@contextmanager
def before_each(steps, action):
    is_acting = False

    def watched(step):
        def call(*args, **options):
            nonlocal is_acting
            if not is_acting:
                is_acting = True
                try:
                    action()
                finally:
                    is_acting = False
            return step(*args, **options)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for owner, name in steps:
            patch.setattr(owner, name, watched(getattr(owner, name)))
        yield


def left_by_kills(folder, write, steps=ON_DISK):
    """A copy of `folder` from before each step of `write`. As in a kill, nothing has tidied it."""
    copies, seen = [], []

    def copy():
        if folder.exists() and (now := sorted(files(folder))) not in seen[-1:]:
            seen.append(now)
            copies.append(folder.with_name(f"{folder.name}-{len(copies)}"))
            shutil.copytree(folder, copies[-1])

    with before_each(steps, copy):
        write(folder)
    return copies


def left_by_failures(folder, write, steps=ON_DISK):
    """A copy of `folder` for each step of `write`, in which it was run and that step failed."""
    copies = []
    for number in count():
        copy, taken = folder.with_name(f"{folder.name}-{number}"), count()
        shutil.copytree(folder, copy)

        def fail(number=number, taken=taken):
            if next(taken) == number:
                raise OSError("no space left")

        with suppress(OSError), before_each(steps, fail):
            write(copy)
        if next(taken) <= number:
            break
        copies.append(copy)
    return copies


def files(folder):
    return {
        path.relative_to(folder).as_posix(): path.read_bytes()
        for path in folder.rglob("*")
        if path.is_file()
    }
