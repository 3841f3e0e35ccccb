"""Opening a file whatever its compression, encoding and line ends."""

import codecs
import gzip
import io
import re
import string
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, TextIO, cast

from consensus_bary.core import InputError, warn

_HEAD_BYTES = 1 << 16
# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
UTF8 = "utf-8-sig"
_TABLE_FORMATS = {
    "Parquet": rb"PAR1[\0-\x1f]",
    "Feather": rb"ARROW1\0\0|FEA1\0|\xff{4}..\0\0",
    "Stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "Excel or zip": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
}
_BINARY_FORMATS = {
    **{
        signature: f"in {name} format, not text. Check that this is the file you meant"
        for name, signature in _TABLE_FORMATS.items()
    },
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd": "compressed, but not with gzip. Unpack it first",
    rb"\x80[\x02-\x05]": "a Python pickle, which is never loaded because it can run code. Export it as CSV",
    rb"RD[AX]\d\n|X\n\0\0": "an R data file. Export it from R as CSV",
    rb"\x89HDF|CDF[\x01\x02\x05]": "a netCDF or HDF5 file, not text. Check that this is the file you meant",
    rb"\x93NUMPY": "a NumPy array, not text. Check that this is the file you meant",
}
_CP1252_FALLBACK = "consensus_bary.cp1252"

_BLOCK_BYTES = 1 << 20
_ENOUGH_WORDS = 2_000
# Western text has next to no odd words, and other text has many that look Western by chance.
_LEAST_ODD_SHARE = 0.2
_ONLY_WORDS = bytes(b if b > 127 or chr(b) in string.ascii_letters else ord(" ") for b in range(256))
_ISO_2022 = re.compile(rb"\x1b\$[@AB()]")
_ACCENTED = "À-ÖØ-öø-ÿŠŒŽšœžŸ"
_LETTER = f"[A-Za-z{_ACCENTED}]"
_ODD = re.compile(
    "|".join(
        [
            r"[\x80-\x9f]",  # Bytes that Windows-1252 leaves unused.
            "[ƒˆ˜¤¦¨¬¯¸‰†‡].|.[ƒˆ˜¦¨¬¯¸‚]|^‚.*[^‘’]$",  # Signs that do not occur in words.
            f"{_LETTER}[¡¢£¥§©±³¶¹¼½¾¿÷]{_LETTER}",
            f"[{_ACCENTED}]{{4}}",
            f"^(?=.*[{_ACCENTED}])(?![Þþ].{{1,2}}$)[^A-Za-z]{{2,}}$",  # No plain letter, as in Icelandic þú.
            "^(?=.*(.)(?!\\1).)[¡-¿]{2,}$",
        ]
    )
)


def _decode_as_cp1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    byte = bytes(error.object[error.start : error.start + 1])
    # The unused bytes stay apart, or two garbled labels could become one.
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1"), error.start + 1


# Falling back byte by byte also reads a UTF-8 file that was later edited in a Windows program.
codecs.register_error(_CP1252_FALLBACK, _decode_as_cp1252)


def read_text(path: Path) -> str:
    """The whole file, with `\\n` for every line end."""
    warn_of_unknown_encoding(path)
    with open_text(path) as stream:
        return stream.read()


@contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    encoding = encoding_of(path)
    errors = _CP1252_FALLBACK if encoding == UTF8 else "strict"
    with open_bytes(path) as raw, io.TextIOWrapper(raw, encoding, errors) as stream:
        try:
            yield stream
        except UnicodeError:
            raise InputError(f"{path} is damaged {encoding.upper()} text. Save it again as UTF-8.") from None


@contextmanager
def open_bytes(path: Path) -> Iterator[BinaryIO]:
    """The file's content, unpacked if it is gzip. A failure while reading is an InputError too."""
    try:
        with gzip.open(path) if is_gzip(path) else path.open("rb") as stream:
            yield cast(BinaryIO, stream)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(f"{path} is a damaged or incomplete gzip file. Copy it again.") from None
    except OSError as error:
        raise unreadable(path, error) from None


def first_bytes(path: Path, count: int = _HEAD_BYTES) -> bytes:
    with open_bytes(path) as stream:
        return stream.read(count)


def table_format(path: Path) -> str | None:
    """The name of the binary format in which the file holds a table, if it does."""
    head = first_bytes(path, 16)
    return next((name for name, mark in _TABLE_FORMATS.items() if re.match(mark, head, re.DOTALL)), None)


def is_gzip(path: Path) -> bool:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the path of a file in it.")
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is a pipe or a device. Save its content to a file, and give that.")
    with path.open("rb") as stream:
        return stream.read(2) == b"\x1f\x8b"


def unreadable(path: Path, error: OSError) -> InputError:
    if isinstance(error, FileNotFoundError | NotADirectoryError):
        return InputError(f"{path} does not exist. Check the spelling and the working folder.")
    return InputError(
        f"{path} cannot be read: {error.strerror or error}. Check the path and its permissions."
    )


def encoding_of(path: Path) -> str:
    head = first_bytes(path)
    for signature, description in _BINARY_FORMATS.items():
        if re.match(signature, head):
            raise InputError(f"{path} is {description}.")
    for marks, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(marks):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 100:
        return "utf-16-be" if even > odd else "utf-16-le"
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", head)) > len(head) / 50:
        raise InputError(f"{path} is not a text file. Export it as text in UTF-8.")
    return UTF8


def warn_of_unknown_encoding(path: Path) -> None:
    if encoding_of(path) != UTF8:
        return
    with open_bytes(path) as stream:
        word = garbled_word(stream, _CP1252_FALLBACK)
    if word:
        warn(
            f"{path} is not in UTF-8, and its encoding does not look like Windows-1252, as which it was "
            f"read. Names and labels may be garbled, as in {word[:20]!r}: save it as UTF-8."
        )


def garbled_word(stream: BinaryIO, errors: str) -> str | None:
    """An example, if the words that are not UTF-8 do not look Western when `errors` decodes them."""
    words: set[str] = set()
    while len(words) < _ENOUGH_WORDS and (block := stream.read(_BLOCK_BYTES) + stream.readline(_BLOCK_BYTES)):
        if b"\x1b" in block and (shift := _ISO_2022.search(block)):
            return block[shift.start() : shift.end() + 6].decode("latin-1")
        if not (block.isascii() or _is_utf8(block)):
            foreign = (word for word in set(block.translate(_ONLY_WORDS).split()) if not _is_utf8(word))
            words.update(word.decode(errors=errors) for word in foreign)
    odd = [word for word in words if _is_odd(word)]
    return min(odd) if len(odd) > _LEAST_ODD_SHARE * len(words) else None


def _is_odd(word: str) -> bool:
    return any(_ODD.search(part.strip("«»“”„…¿¡")) for part in word.split("\u00a0"))


def _is_utf8(content: bytes) -> bool:
    try:
        content.decode()
    except UnicodeDecodeError:
        return False
    return True
