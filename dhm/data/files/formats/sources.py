"""From a path to bytes, and from bytes to text. The content says what a file is, never its name."""

import codecs
import gzip
import io
import os
import re
import zipfile
import zlib
from typing import IO, Any

from dhm.data.files.options import Options
from dhm.errors import DataError

ZIP, OLD_EXCEL, PARQUET = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DAMAGE = (OSError, EOFError, zlib.error, zipfile.BadZipFile, NotImplementedError, RuntimeError, ValueError)
_MOST_MEMBERS = 10_000
# Tables pack some 5 to 50 times, and a run of one byte 1,000 times. Small ones do no harm either way.
_MOST_RATIO, _SMALL = 500, 4_000_000


def read_bytes(source: Any, options: Options) -> bytes:
    """A file's content, out of any gzip."""
    if hasattr(source, "read"):
        data = _bounded(getattr(source, "buffer", source), options)
    elif isinstance(source, str | os.PathLike):
        try:
            with open(os.path.expanduser(source), "rb") as file:
                options.require_bytes(os.fstat(file.fileno()).st_size)
                data = _bounded(file, options)
        except OSError as error:
            raise DataError(f"It cannot be opened: {error.strerror}. Check the path.") from None
    else:
        raise DataError(f"Give a path or an open file, not {type(source).__name__}.")
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        return _bounded(gzip.GzipFile(fileobj=io.BytesIO(data)), options, len(data))
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"The gzip file is damaged or cut short ({error}). Copy it again.") from None


def _bounded(file: IO[bytes] | io.BufferedIOBase, options: Options, packed: int = 0) -> bytes:
    """Read in pieces, since a pipe or a packed stream does not declare its size."""
    pieces, size = [], 0
    while piece := file.read(1 << 22):
        pieces.append(piece.encode("utf-8", "surrogateescape") if isinstance(piece, str) else piece)
        options.require_bytes(size := size + len(pieces[-1]))
        if packed and size > max(_SMALL, _MOST_RATIO * packed):
            raise DataError(f"It unpacks to over {_MOST_RATIO} times its size. If it is a table, unpack it first.")
    return b"".join(pieces)


def unzip(data: bytes, options: Options) -> dict[str, bytes]:
    """An archive's files. Each is read through, since its declared size may be false."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = [each for each in archive.infolist() if not each.is_dir() and "__MACOSX" not in each.filename]
            options.require_bytes(sum(each.file_size for each in members))
            # Other methods are inflated without bound, whatever size is asked for.
            if len(members) > _MOST_MEMBERS or any(each.compress_type not in (0, 8) for each in members):
                raise DataError("The archive has too many files, or an unusual compression. Unpack it first.")
            if len({each.filename for each in members}) < len(members):
                raise DataError("The archive has two files of one name. Unpack it first.")
            return {each.filename: _bounded(archive.open(each), options, len(data)) for each in members}
    except DataError:
        raise
    except _DAMAGE as error:
        raise DataError(f"The workbook or zip file is damaged, cut short or locked ({error}). Save it again.") from None


def decode(data: bytes, options: Options) -> str:
    """Go by the byte-order mark, the option, UTF-8 and then cp1252. Detectors garble short files."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), options.encoding) or _unmarked(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeError as error:
        if encoding and (options.encoding or encoding != "utf-8"):
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise DataError(f"Line {line} is not valid {encoding}. Give the right encoding=.") from None
        _refuse_binary(data[:4096].decode("latin-1"))
        text = _western(data)
    _refuse_binary(text[:4096])
    return text.removeprefix("\ufeff").rstrip("\x1a\0")


def _unmarked(data: bytes) -> str | None:
    """UTF-16 with no mark shows in the zero half of each digit and separator."""
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    if max(even, odd) > max(len(data[:2000]) // 4, 8 * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _refuse_binary(start: str) -> None:
    if len(re.findall("[\0-\x08\x0e-\x19\x1c-\x1e]", start)) > max(2, len(start) // 25) or start.startswith("%PDF"):
        raise DataError("It is not text, gzip, zip, Excel or Parquet. Save it as CSV.")
    if re.match(r"""(?i)\s*(<(\?xml|!doctype|html|table)|\[?\s*\{\s*")""", start):
        raise DataError("It holds a web page, XML or JSON, not a table. Save it as CSV.")


def _western(data: bytes) -> str:
    """Text in cp1252, or in UTF-8 with some cp1252 pasted in."""
    mixed = data.decode("utf-8", "surrogateescape")
    strays = len(re.findall("[\udc80-\udcff]", mixed))
    if len(re.findall("[\x80-\ud7ff]", mixed)) < strays:
        mixed = data.decode("ascii", "surrogateescape")
    # Western words have few accents in a row, and cp1252 leaves five bytes unused.
    if foreign := re.search("[\udc80-\udcff]{4}|[\udc81\udc8d\udc8f\udc90\udc9d]", mixed):
        line = len(re.findall(r"\r*\n|\r", mixed[: foreign.start()])) + 1
        raise DataError(
            f"Line {line} is neither UTF-8 nor Western European text. Name its code page, such as "
            'encoding="cp1251" (Cyrillic), "gbk" (Chinese), "cp932" (Japanese) or "cp949" (Korean).'
        )
    return mixed.translate({0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)})
