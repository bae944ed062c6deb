"""Bytes to text."""

from __future__ import annotations

import codecs
import re

from sparkproto.core.messages import option
from sparkproto.io.options import ReadOptions, note

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
#: What spreadsheets write. Rarer code pages only make the detector's guess worse.
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1258), 932, 949, 950)] + ["gb18030"]
#: A number with a sign or a unit, such as "£12" or "7,5 °C". It tells no code page from another.
_AMOUNT = re.compile(
    rb"(?=.*[0-9])[-+0-9. ]*(?:[a-zA-Z/ ]*[\x80-\xbf](?![\x80-\xff])[-0-9a-zA-Z./ ]*){1,3}"
)
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")
_CONTROL = re.compile("[\x00-\x08\x0e-\x1a\x1c-\x1e]")


def decode(data: bytes, options: ReadOptions, is_whole: bool = True) -> tuple[str, str]:
    """The text and its encoding. Unless `is_whole`, the bytes may end inside a character."""
    encoding = options.encoding or _marked(data) or _wide(data)
    if encoding:
        try:
            encoding = codecs.lookup(encoding).name.removesuffix("-sig")
            "".encode(encoding)  # Refuses codecs such as base64, which are not for text.
            text = codecs.getincrementaldecoder(encoding)().decode(data, is_whole)
        except LookupError:
            raise ValueError(
                f"{option('encoding')} {encoding!r} is not known; try utf-8, utf-16 or cp1252"
            ) from None
        except UnicodeError as error:
            raise ValueError(
                f"the file is not valid {encoding} ({error}); name its encoding with "
                f"{option('encoding')}"
            ) from None
    else:
        text = codecs.getincrementaldecoder("utf-8")("surrogateescape").decode(data, is_whole)
        encoding = "utf-8"
    start = text[:4096]
    if len(_CONTROL.findall(start)) > max(len(start) // 20, 1):
        raise ValueError(f"the file is not a table of text; name its kind with {option('format')}")
    if _ESCAPED_BYTE.search(text):
        text, encoding = _legacy(data, text)
    return text.removeprefix("\ufeff").replace("\0", "").rstrip("\x1a"), encoding


def decode_cell(data: bytes, encoding: str) -> str:
    """As `decode` reads these bytes within a file."""
    if encoding == "utf-8":
        return _mended(data.decode(encoding, "surrogateescape"))
    return data.decode(encoding, "replace")


def _mended(escaped: str) -> str:
    return _ESCAPED_BYTE.sub(
        lambda stray: bytes([ord(stray[0]) & 0xFF]).decode("cp1252", "replace"), escaped
    )


def _marked(data: bytes) -> str | None:
    return next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)


def _wide(data: bytes) -> str | None:
    """UTF-16 without a mark: digits and separators have a zero in every other byte."""
    start = data[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8 and min(even, odd) < max(even, odd) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _legacy(data: bytes, escaped: str) -> tuple[str, str]:
    """Text that is not UTF-8. Digits are alike in every code page, so only words are at stake."""
    strays = len(_ESCAPED_BYTE.findall(escaped))
    if len(re.findall("[^\x00-\x7f]", escaped)) - strays > 4 * strays:
        note(f"bytes that are not UTF-8 were read as cp1252 ({strays:,} of them)")
        return _mended(escaped), "utf-8"
    encoding = _likeliest(data)
    text = data.decode(encoding, "replace")
    example = re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text)
    shown = f" if {example[0]!r} looks wrong," if example else ""
    note(f"the file is not UTF-8 and was read as {encoding};{shown} pass {option('encoding')}")
    return text, encoding


def _likeliest(data: bytes) -> str:
    from charset_normalizer import from_bytes

    # Digits and separators would drown the few words that tell code pages apart.
    cells = re.findall(rb"[^,;\t\r\n\"]+", data[: 1 << 22])
    kinds = dict.fromkeys(re.sub(rb"[0-9]+", b"1", cell) for cell in cells if not cell.isascii())
    words = [cell for cell in kinds if len(cell) > 20 or not _AMOUNT.fullmatch(cell)]
    if not words:
        return "cp1252"
    sample = b" ".join(words[:2000])
    matches = from_bytes(sample, cp_isolation=_CODE_PAGES)
    best = matches.best()
    if best is None:
        return "cp1252"
    # Western text has its accents among plain letters, where other scripts have runs of high bytes.
    is_latin = len(re.findall(rb"[\x80-\xff]{3}", sample)) * 30 <= len(sample)
    western = [match for match in matches if "cp1252" in match.could_be_from_charset]
    if is_latin and (western[0].chaos <= best.chaos if western else best.multi_byte_usage > 0):
        return "cp1252"
    return str(best.encoding)
