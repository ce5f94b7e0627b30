"""Text files as editors save them."""

import codecs
import re
from collections.abc import Iterator

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)

# Shift-JIS, GBK and Big5, in which a letter's second byte may be ASCII's backslash.
_DOUBLE_BYTE_PAGES = ("cp932", "gbk", "cp950")

UNREADABLE = "\ufffd"


def decode_text(raw: bytes) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, with or without a byte-order mark; lines end in LF.

    A legacy code page cannot be told from another, so its bytes become `UNREADABLE`. That is
    harmless in a comment; the caller refuses a value that holds one.
    """
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None:
        # Our formats open with an ASCII character, whose zero byte gives UTF-16 away.
        zeros = (raw[:1] == b"\0", raw[1:2] == b"\0")
        encoding = {(False, True): "utf-16-le", (True, False): "utf-16-be"}.get(zeros, "utf-8")
    text = raw.decode(encoding, errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a\0")


def readings(raw: bytes) -> Iterator[str]:
    """`decode_text`, then the other ways to cut `raw` into letters, for a parser to try in turn."""
    yield decode_text(raw)
    for page in _DOUBLE_BYTE_PAGES if re.search(rb"[\x81-\xfe]\\", raw) else ():
        try:
            text = raw.decode(page)
        except UnicodeDecodeError:
            continue
        yield decode_text(re.sub(r"[^\x00-\x7f]+", UNREADABLE, text).encode())
