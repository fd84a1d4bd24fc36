"""Reading and writing whole files, with errors that name them."""

import codecs
import math
import os
import re
import threading
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path

from charset_normalizer import from_bytes
from charset_normalizer.utils import iana_name

from diffcdo.errors import InputError
from diffcdo.wording import read_option

PathLike = str | os.PathLike[str]
MOST_BYTES = 100 * 10**6
_TEXT = re.compile(r"(?=[^ -~]{0,200}[ -~]|\s*\Z)[^\0]*")  # with some ASCII early on, and no NUL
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


def decoded(data: bytes, path: PathLike, code_page: str | None = None) -> tuple[str, str]:
    """The text, and its encoding: the first of those that are promised in which it is text."""
    page = iana_name(codecs.lookup(code_page or "cp1252").name, strict=False)
    promised = ["utf_8", "utf_16", "utf_32", page, "utf_16_le", "utf_16_be"]
    # A table is no prose. Ranked as prose, some in UTF-8 come out as cp1252, and some as nothing.
    found = from_bytes(data, cp_isolation=promised, threshold=math.inf, preemptive_behaviour=False)
    texts = (x for x in found if _TEXT.fullmatch(str(x)))
    best = min(texts, key=lambda x: promised.index(x.encoding), default=None)
    advice = f"save it as UTF-8, or for a table give {read_option('encoding')}"
    if best is None:
        raise InputError(f"is not text in {page}, UTF-8 or UTF-16: {advice}")
    if best.encoding == page and not code_page:
        odd = ", ".join(map(repr, re.findall(r"\w*[^\0-\x7f]\w*", str(best))[:2]))
        problem = f"{os.fspath(path)} is not UTF-8, so was read as {page}, which gives {odd}"
        warnings.warn(f"{problem}. If that is wrong, {advice}", stacklevel=1)
    return str(best), best.encoding.replace("_", "-")


def read_text(path: PathLike) -> str:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be that of a text file, not a {type(path).__name__}")
    with blaming(path):
        return decoded(read_bytes(path), path)[0]


def require_writable(path: PathLike) -> None:
    """Tries all that `write_atomically` does, with one byte, but for replacing the file."""
    write_atomically(path, " ", keep=False)


def write_atomically(path: PathLike, content: str | bytes, *, keep: bool = True) -> None:
    """An interrupted write leaves any old file whole."""
    data = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    try:
        target = Path(path).resolve()  # so that a link stays a link
        if target.exists() and not target.is_file():
            raise InputError(f"{path}: cannot be written: it is not a plain file")
        draft = target.with_name(f".{target.name[:32]}.{uuid.uuid4().hex}")
        with WRITING:
            try:
                with draft.open("wb") as file:
                    file.write(data)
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
