"""A path or standard input to bytes that can be read twice: unpacked, in UTF-8, within limits."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import stat
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from typing import IO

MAX_BYTES = 512 * 2**20
_CHUNK = 4 * 2**20
_UNPACKERS = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
FORMATS = "CSV, TSV, JSON lines, Parquet or xlsx"
NO_LIMIT = "a folder of Parquet files may be larger"
Bytes = IO[bytes]


def check_size(size: int, what: str = "the input") -> None:
    """Refuse more bytes than the limit."""
    if size > MAX_BYTES:
        raise ValueError(f"{what} is larger than the limit of {MAX_BYTES // 2**20} MB; {NO_LIMIT}")


def peek(file: Bytes, size: int) -> bytes:
    """Return the first bytes of a file, and leave it at its start."""
    file.seek(0)
    start = file.read(size)
    file.seek(0)
    return start


def _chunks(file: Bytes) -> Iterator[bytes]:
    return iter(lambda: file.read(_CHUNK), b"")


def _scratch(stack: ExitStack) -> Bytes:
    copy = tempfile.SpooledTemporaryFile(8 * _CHUNK)  # noqa: SIM115
    stack.callback(_close, copy)
    return copy


def _close(copy: Bytes) -> None:
    with suppress(OSError):  # it writes again what a full folder has refused
        copy.close()


def _write(copy: Bytes, chunk: bytes) -> None:
    try:
        copy.write(chunk)
        copy.flush()
    except OSError as error:
        raise ValueError(
            f"cannot write to the temporary folder {tempfile.gettempdir()}: {error.strerror}. "
            "Make room there, or set TMPDIR to another folder"
        ) from error


def _copied(stream: Bytes, stack: ExitStack, what: str) -> Bytes:
    copy = _scratch(stack)
    for chunk in _chunks(stream):
        _write(copy, chunk)
        check_size(copy.tell(), what)
    return copy


def open_bytes(source: str, stack: ExitStack) -> Bytes:
    """Open a path, or standard input for "-", and unpack it. ``stack`` closes what was opened."""
    try:
        if source == "-":
            file = _copied(sys.stdin.buffer, stack, "the input")
        else:
            file = stack.enter_context(open(source, "rb"))  # noqa: SIM115
            status = os.fstat(file.fileno())
            check_size(status.st_size)
            if not stat.S_ISREG(status.st_mode):  # a pipe can be read only once
                file = _copied(file, stack, "the input")
    except OSError as error:
        raise ValueError(f"cannot read {source}: {error.strerror}") from error
    try:
        return _unpacked(file, stack)
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise ValueError(f"the workbook or compressed file is damaged: {error}") from error


def _unpacked(file: Bytes, stack: ExitStack) -> Bytes:
    what = "the input, once unpacked,"
    start = peek(file, 10)
    for signature, unpack in _UNPACKERS.items():
        if start.startswith(signature):
            return _copied(stack.enter_context(unpack(file)), stack, what)  # type: ignore[operator]
    if not start.startswith(b"PK\x03\x04"):
        return file
    archive = stack.enter_context(zipfile.ZipFile(file))
    check_size(sum(member.file_size for member in archive.infolist()), what)
    if "xl/workbook.xml" in archive.namelist():
        return file
    names = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
    names = [name for name in names if not name.endswith("/")]
    if len(names) != 1:
        raise ValueError(f"the archive holds {len(names)} files; give one file of {FORMATS}")
    return _copied(stack.enter_context(archive.open(names[0])), stack, what)


def as_utf8(file: Bytes, encoding: str | None, stack: ExitStack, warnings: list[str]) -> Bytes:
    """Return text as UTF-8 whose lines end in a line feed. A guess is added to ``warnings``."""
    start = peek(file, 2**16)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is an old or an encrypted workbook; save it as xlsx or CSV")
    encoding = encoding or _marked_encoding(start)
    errors = "strict"
    if encoding is None and _is_utf8(file):
        if b"\n" in start or b"\r" not in start:
            return file
        encoding = "utf-8"
    elif encoding is None:
        # Digits are the same in every code page, so a wrong guess can only garble names.
        warnings.append("The file is not UTF-8 and was read as Windows-1252; see --encoding.")
        encoding = "cp1252"
        errors = "backslashreplace"
    return _transcoded(file, encoding, errors, stack)


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in a zero beside each ASCII character.
    even = start[::2].count(0)
    odd = start[1::2].count(0)
    if max(even, odd) <= len(start) / 4:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _check_is_text(chunk: bytes) -> None:
    if b"\0" in chunk:
        raise ValueError(f"this is not a text file; give {FORMATS}")


def _is_utf8(file: Bytes) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for chunk in _chunks(file):
            _check_is_text(chunk)
            decoder.decode(chunk)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    return True


def _transcoded(file: Bytes, encoding: str, errors: str, stack: ExitStack) -> Bytes:
    try:
        decoder = codecs.getincrementaldecoder(encoding)(errors)
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not an encoding that Python knows") from None
    lines = io.IncrementalNewlineDecoder(decoder, translate=True)
    copy = _scratch(stack)
    file.seek(0)
    try:
        for chunk in _chunks(file):
            text = lines.decode(chunk).encode()
            _check_is_text(text)
            _write(copy, text)
        _write(copy, lines.decode(b"", final=True).encode())
    except UnicodeError as error:
        reason = getattr(error, "reason", error)
        raise ValueError(f"the file is not valid {encoding}: {reason}") from error
    return copy
