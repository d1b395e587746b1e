"""From a path to clean text: compression, encodings and line ends are handled here only."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.support.system.memory import require_memory

_CHUNK = 1 << 24
# Peak memory for each byte of a file: its text, its lines and the arrays made from them.
_PARSING_OVERHEAD = 16

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_REPLACEMENTS = {
    "\r\n": "\n",
    "\r": "\n",
    "\ufeff": "",  # Joined files have byte-order marks in the middle too.
    "\u200b": "",
    "\x1a": "",  # The end-of-file mark of DOS.
    "\xa0": " ",
    "\u2212": "-",
    "\u2018": "'",
    "\u2019": "'",
    "\u201c": '"',
    "\u201d": '"',
}


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the path of a file before the message of an ``InputError``."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_bytes(path: Path, most: int | None = None) -> bytes:
    """Return the content of a file, unpacked if it is gzipped.

    Args:
        path: The file.
        most: Read no more bytes than this. By default, there must be room to parse them all.
    """
    try:
        with path.open("rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            return _read_all(stream, most)
    except FileNotFoundError:
        raise InputError("There is no such file. Check the path.") from None
    except IsADirectoryError:
        raise InputError("This is a directory. Give the path of a file.") from None
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(
            f"The gzip data is corrupt or cut short ({error}). Copy or compress the file again."
        ) from None
    except OSError as error:
        raise InputError(
            f"The file cannot be read ({error.strerror}). Check its path and permissions."
        ) from None


def _read_all(stream: io.BufferedIOBase, most: int | None) -> bytes:
    # The size of unpacked data is not known in advance, so it is checked as it grows.
    chunks: list[bytes] = []
    size = 0
    while chunk := stream.read(_CHUNK if most is None else min(_CHUNK, most - size)):
        chunks.append(chunk)
        size += len(chunk)
        require_memory(
            size * (_PARSING_OVERHEAD if most is None else 1),
            f"Reading its first {size:,} bytes",
            "Use a smaller grid or a machine with more memory.",
        )
    return b"".join(chunks)


def is_binary(head: bytes) -> bool:
    """Tell whether the start of a file is no text in any encoding."""
    text = head.decode(_wide_encoding(head) or "cp1252", "ignore")
    return any(character < "\t" for character in text)


def decode(data: bytes) -> str:
    """Return the text of a file, with Unix line ends and plain spaces, signs and quotes."""
    wide = _wide_encoding(data)
    try:
        text = data.removeprefix(codecs.BOM_UTF8).decode(wide or "utf-8")
    except UnicodeDecodeError:
        # Numbers and keywords are ASCII in every 8-bit code page, so the guess is harmless.
        text = "\0" if wide else data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")
    if "\0" in text or data.startswith((b"BZh", b"\xfd7zXZ")):
        raise InputError(
            "The file is binary or damaged. Give a text table or deck (plain or gzipped), "
            "or a .npy or .npz file."
        )
    for old, new in _REPLACEMENTS.items():
        text = text.replace(old, new)
    return text


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte.
    even = data[:4096:2]
    odd = data[1:4096:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 > 4 * low.count(0):
            return encoding
    return None
