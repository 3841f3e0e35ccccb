"""Opening a file whatever its compression, encoding and line ends."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, TextIO, cast

from consensus_bary.core import InputError, warn

UTF8 = "utf-8-sig"
# Labels are too short to tell one code page from another: offered more, the library takes Spanish for Czech.
_NARROW_ENCODINGS = ["utf_8", "cp1252"]
_WIDE_ENCODINGS = ["utf_16", "utf_32", "utf_16_le", "utf_16_be"]
_HEAD_BYTES = 1 << 16
_BLOCK_BYTES = 1 << 20
_SAMPLE_BYTES = 256
_ENCODING_CURE = "Save it as UTF-8, or name a table's encoding with --encoding (such as cp1250 or shift_jis)."
_TABLE_FORMATS = {
    "Parquet": rb"PAR1[\0-\x1f]",
    "Feather": rb"ARROW1\0\0|FEA1\0|\xff{4}..\0\0",
    "Stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "SPSS": rb"\$FL[23]@\(#\)",
    "SPSS portable": rb"(?s:.{40,46})ASCII SPSS PORT FILE|ASCII SPSS PORT FILE",
    "SAS": rb"\0{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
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


def read_text(path: Path) -> str:
    """The whole file, with `\\n` for every line end."""
    with open_text(path, encoding_of(path)) as stream:
        return stream.read()


@contextmanager
def open_text(path: Path, encoding: str | None = None) -> Iterator[TextIO]:
    """The file as text. Without an `encoding`, that of its first lines is taken."""
    encoding = encoding or _detect(path, _sample(_text_head(path)))
    with open_bytes(path) as raw, io.TextIOWrapper(raw, encoding) as stream:
        try:
            yield stream
        except UnicodeError:
            name = encoding.removesuffix("-sig").upper()
            raise InputError(f"{path} has bytes that are not {name} text. {_ENCODING_CURE}") from None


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
    head = first_bytes(path, 80)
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


def codec_named(encoding: str) -> str:
    """Python's own name for the encoding that a user gave."""
    try:
        "a".encode(encoding)  # This refuses codecs that are not for text, such as zip.
        return codecs.lookup(encoding).name
    except (LookupError, ValueError):
        raise InputError(
            f"--encoding: {encoding!r} is not a known encoding. Give a name such as utf-8, cp1250, "
            "latin-1 or shift_jis."
        ) from None


def encoding_of(path: Path, asked: str | None = None) -> str:
    """The codec to read the file with. Unless it was `asked` for, one that is not Unicode is pointed out."""
    head = _text_head(path)
    if asked is not None:
        return UTF8 if codec_named(asked) == "utf-8" else codec_named(asked)
    sample = _sample(head)
    with open_bytes(path) as stream:
        while sample.isascii() and (block := stream.read(_BLOCK_BYTES)):
            if not block.isascii():
                sample = _sample(block + stream.read(_HEAD_BYTES))
    encoding = _detect(path, sample)
    if encoding == "cp1252":
        words = re.findall(r"\w{0,20}[^\0-\x7f]\w{0,20}", sample.decode(encoding))
        warn(
            f"{path} is not Unicode, and was read as Windows-1252 (cp1252), which gives {words[0]!r}. If "
            f"that is garbled, so are other names and labels. {_ENCODING_CURE}"
        )
    return encoding


def _text_head(path: Path) -> bytes:
    head = first_bytes(path)
    for signature, description in _BINARY_FORMATS.items():
        if re.match(signature, head):
            raise InputError(f"{path} is {description}.")
    return head


def _sample(content: bytes) -> bytes:
    """The bytes around the first that is not ASCII, cut where no character of UTF-8, 16 or 32 is split."""
    foreign = None if content.isascii() else re.search(rb"[\x80-\xff]", content)
    first = foreign.start() // 4 * 4 if foreign else 0
    cuts = (cut for cut in range(first + _SAMPLE_BYTES, len(content), 4) if content[cut : cut + 2].isascii())
    return content[max(0, first - _SAMPLE_BYTES) : next(cuts, len(content))]


def _detect(path: Path, sample: bytes) -> str:
    import charset_normalizer

    # The library scores text as prose, and on a few labels it may prefer nonsense. So it is offered UTF-16
    # only where zero bytes abound, it may reject nothing for being messy, and UTF-8 wins wherever it fits.
    offered = _WIDE_ENCODINGS if 8 * sample.count(0) > len(sample) else _NARROW_ENCODINGS
    matches = charset_normalizer.from_bytes(
        sample, cp_isolation=offered, threshold=float("inf"), preemptive_behaviour=False
    )
    fitting = [name for match in matches for name in match.could_be_from_charset]
    if not fitting:
        raise InputError(f"{path} is not text in Unicode or Windows-1252. {_ENCODING_CURE}")
    return UTF8 if "utf_8" in fitting else codecs.lookup(fitting[0]).name
