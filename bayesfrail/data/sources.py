"""The bytes of a file or of standard input, and the characters that they stand for."""

import codecs
import gzip
import io
import os
import re
import sys
import unicodedata
import zlib
from typing import IO

from bayesfrail.runtime import limits
from bayesfrail.runtime.errors import DataError
from bayesfrail.runtime.wording import quoted

STANDARD_INPUT = "-"
_BLOCK = 1 << 22
#: UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
#: What Windows-1252 would decode and no Western text holds: a word with no plain letter, as in Cyrillic
#: or Japanese, and the accented letters of DOS and of old Macs.
_NOT_WESTERN = re.compile(rb"[\x80-\x9f\xa1-\xff]{4}|(?:[a-z]|[A-Z](?=.[a-z]))[\x82-\x84\x87\x88\x8a\x8e]")
_UTF8_LETTER = re.compile(rb"\xc3[\x80-\xbf]")
_NAME_IT = 'Name its encoding, as encoding="cp1250" (--encoding cp1250), or save it as "CSV UTF-8".'


def content_of(path: str, name: str) -> tuple[bytes, bool]:
    """The bytes, unpacked, and whether they were packed with gzip."""
    try:
        if path == STANDARD_INPUT:
            content = _bounded(sys.stdin.buffer, name)
        else:
            with open(os.path.expanduser(path), "rb") as file:
                limits.FILE_BYTES.check(os.fstat(file.fileno()).st_size, f"{name} has")
                content = _bounded(file, name)
    except DataError:
        raise
    except (OSError, ValueError, AttributeError) as error:
        reason = getattr(error, "strerror", None) or "it cannot be opened"
        raise DataError(f"Cannot read {name}: {reason}. Check the path.") from None
    if not content.startswith(b"\x1f\x8b"):
        return content, False
    try:
        return _bounded(gzip.GzipFile(fileobj=io.BytesIO(content)), f"Unpacked, {name}"), True
    except (OSError, EOFError, zlib.error):
        raise DataError(f"{name} is a gzip file that is damaged or cut short. Copy it again.") from None


def _bounded(stream: IO[bytes] | gzip.GzipFile, name: str) -> bytes:
    content = io.BytesIO()
    while block := stream.read(_BLOCK):
        content.write(block)
        limits.FILE_BYTES.check(content.tell(), f"{name} has at least")
    return content.getvalue()


def as_utf8(content: bytes, name: str, encoding: str | None) -> tuple[bytes, str]:
    """The text in UTF-8, with each accented letter as one character, and the encoding that it was in."""
    declared = encoding or _evident(content)
    encoding = declared or "utf-8"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        if declared:
            line = _line_at(content[: error.start].decode(encoding, "replace"))
            raise DataError(f"Line {line} of {name} is not {encoding} text. {_NAME_IT}") from None
        _check_not_binary(content.decode("latin-1"), name)
        text, encoding = _western(content, name, error.start), "windows-1252"
    except (LookupError, ValueError):
        raise DataError(
            f"Unknown encoding {quoted(encoding)}. Usual ones are utf-8, utf-16, cp1252 and cp1250."
        ) from None
    # Files that were joined end to end have a mark at each joint, and DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    _check_not_binary(text, name)
    return unicodedata.normalize("NFC", text).encode(errors="replace"), encoding


def _evident(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    for encoding, high_bytes in (("utf-16-le", content[1:400:2]), ("utf-16-be", content[:400:2])):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return encoding
    return None


def _western(content: bytes, name: str, first_fault: int) -> str:
    def line(place: int) -> int:
        return _line_at(content[:place].decode("latin-1"))

    if letter := _UTF8_LETTER.search(content):
        raise DataError(
            f"{name} mixes encodings: line {line(letter.start())} is UTF-8 and line {line(first_fault)} is "
            'not, so one name could be read as two. Retype those accents, and save it as "CSV UTF-8".'
        )
    if foreign := _NOT_WESTERN.search(content):
        fault = foreign.start()
    else:
        try:
            return content.decode("cp1252")
        except UnicodeDecodeError as error:
            fault = error.start
    raise DataError(f"Line {line(fault)} of {name} is neither UTF-8 nor Windows-1252. {_NAME_IT}")


def _check_not_binary(text: str, name: str) -> None:
    if (place := text.find("\0")) >= 0:
        raise DataError(
            f"Line {_line_at(text[:place])} of {name} holds a NUL character, so the file is damaged or is "
            'not text. Remove that character, or save the table as "CSV UTF-8".'
        )


def _line_at(before: str) -> int:
    return before.count("\n") + before.count("\r") - before.count("\r\n") + 1
