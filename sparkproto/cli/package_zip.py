"""The package as one zip file, which Spark can send to executors. Needs no other library."""

from __future__ import annotations

import zipfile
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[1]
_SUFFIXES = (".py", ".html", ".css")


def write_zip(target: Path) -> None:
    """The same sources always give the same bytes."""
    target.parent.mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(target, "w") as archive:
        for source in sorted(path for path in PACKAGE.rglob("*") if path.suffix in _SUFFIXES):
            entry = zipfile.ZipInfo(source.relative_to(PACKAGE.parent).as_posix())
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, source.read_bytes(), zipfile.ZIP_DEFLATED)
