"""Reading and writing whole files, with errors that name them."""

import codecs
import os
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path

from diffcdo.errors import InputError

PathLike = str | os.PathLike[str]
MOST_BYTES = 100 * 10**6
WRITING = threading.Lock()  # held while a draft exists, so that an interruption can wait for it


@contextmanager
def blaming(place: PathLike) -> Iterator[None]:
    """Adds a file's name, or a place in it, to any input error."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{os.fspath(place)}: {error}") from None


def read_bytes(path: PathLike) -> bytes:
    try:
        with open(path, "rb") as file:
            small = os.fstat(file.fileno()).st_size <= MOST_BYTES
            data = file.read(MOST_BYTES + 1) if small else b""  # a pipe has no size
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    if not small or len(data) > MOST_BYTES:
        raise InputError(f"is larger than the limit, which is {MOST_BYTES // 10**6} MB")
    return data


def marked_encoding(data: bytes) -> str | None:
    """That of a byte-order mark, or of UTF-16 that has none."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if data.startswith(codecs.BOM_UTF8):
        return "utf-8-sig"
    start = data[:200]
    for encoding, high in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high.count(0) > len(high) / 2:
            return encoding
    return None


def decoded(data: bytes, encoding: str) -> str | None:
    """None if it is not text in that encoding."""
    try:
        text = data.decode(encoding)
    except UnicodeError:
        return None
    return None if "\0" in text else text


def read_text(path: PathLike) -> str:
    """A file in UTF-8 or UTF-16."""
    with blaming(path):
        data = read_bytes(path)
        if (text := decoded(data, marked_encoding(data) or "utf-8")) is None:
            raise InputError("is not UTF-8 text: save it with that encoding")
    return text


def require_writable(path: PathLike) -> None:
    """Tries all that `write_atomically` does, with one byte, but for replacing the file."""
    write_atomically(path, " ", keep=False)


def write_atomically(path: PathLike, text: str, *, keep: bool = True) -> None:
    """An interrupted write leaves any old file whole."""
    try:
        target = Path(path).resolve()  # so that a link stays a link
        if target.exists() and not target.is_file():
            raise InputError(f"{path}: cannot be written: it is not a plain file")
        draft = target.with_name(f".{target.name[:32]}.{uuid.uuid4().hex}")
        with WRITING:
            try:
                with draft.open(
                    "w", encoding="utf-8", errors="backslashreplace", newline=""
                ) as file:
                    file.write(text)
                    file.flush()
                    os.fsync(file.fileno())
                if keep:
                    draft.replace(target)
            finally:
                draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


def from_percent(percent: float) -> float:
    """The fraction as a user would type it: 7 becomes exactly 0.07, which 7 / 100 need not."""
    return float(Decimal(repr(percent)) / 100)
