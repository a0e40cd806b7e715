"""Decodes users' text files, and parses the JSON and XML in them."""

import codecs
import json
import re
import unicodedata
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from miniorbit.errors import InputError, caution

MAX_BYTES = 128 * 2**20
ZIP = b"PK\x03\x04"
JOINERS = dict.fromkeys([0x200C, 0x200D])  # Persian and Indic scripts need them inside words
INVISIBLE = dict.fromkeys([0xAD, 0x200B, 0x200E, 0x200F, 0x2060])  # pasted from web pages
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# Matches the garbage that other encodings give when read as Windows-1252: symbols within words,
# runs of accented letters, or UTF-8's two bytes for an accented letter.
NOT_WESTERN = re.compile(
    "[\ufffd£¥¦©¬®¯±³¶¹¼½¾ƒ†‡•]\\w|\\w[\ufffd£¥¦¬¯³¹¼½¾ƒŸ]|[À-ÿ]{3}|Ã[\xa0-\xbf]"
)


def read_bytes(path: Path) -> bytes:
    """Read a whole file, or raise an InputError that says why not."""
    try:
        if not path.is_file() and path.exists():
            raise InputError(f"{path}: is not a file")
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path}: larger than the limit of {MAX_BYTES >> 20} MiB")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def read_text(path: Path, encoding: str | None = None) -> str:
    """Read a text file, detecting its encoding and normalising its line ends and accents.

    `encoding` is the fallback for a file that is not Unicode and declares no encoding. The default
    is Windows-1252.
    """
    return decode(path, read_bytes(path), encoding)


def decode(path: Path, data: bytes, encoding: str | None = None) -> str:
    """Like `read_text`, for bytes that have been read already."""
    if data.startswith((ZIP, b"\x1f\x8b")):
        raise InputError(f"{path}: is compressed or a workbook; unpack it, or save it as CSV")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: is an old or encrypted workbook; save it as xlsx or CSV")
    text = _decode(path, data, encoding).replace("\ufeff", "").rstrip("\x1a")
    if "\0" in text:
        raise InputError(f"{path}: is not a text file")
    return unicodedata.normalize("NFC", re.sub("\r*\n|\r", "\n", text) if "\r" in text else text)


def _decode(path: Path, data: bytes, fallback: str | None) -> str:
    marked = _marked_encoding(data)
    try:
        return data.decode(marked or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    except LookupError:
        raise InputError(f"{path}, line 1: unknown encoding '{marked}'") from None
    if not marked:
        text = data.decode(fallback or "cp1252", "replace")
        odd = re.search("\ufffd", text) if fallback else NOT_WESTERN.search(text)
        if not odd:
            if not fallback:
                guess = text.split("\n")[line - 1].strip()[:40]
                advice = (
                    ""
                    if path.suffix == ".toml"
                    else '; if that is wrong, set encoding = "cp1250" or the like'
                )
                caution(
                    f"{path}, line {line}: is not UTF-8, so the code page was guessed: "
                    f"Windows-1252 gives '{guess}'{advice}"
                )
            return text
        line = text.count("\n", 0, odd.start()) + 1
    advice = "" if marked or path.suffix == ".toml" else ', or set encoding = "cp1250" or the like'
    tried = marked or f"UTF-8 or {fallback or 'Windows-1252'}"
    raise InputError(f"{path}, line {line}: is not {tried} text; save the file as UTF-8{advice}")


def _marked_encoding(data: bytes) -> str | None:
    """Return the encoding shown by a byte order mark, UTF-16's zero bytes or an XML declaration."""
    for mark, encoding in MARKS:
        if data.startswith(mark):
            return encoding
    if data[:2].count(0) == 1 and len(data) % 2 == 0:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    declared = re.match(rb"""\s*<\?xml[^>]*encoding=["']([\w-]+)""", data)
    if declared and not declared[1].lower().startswith(b"utf"):
        return declared[1].decode()
    return None


def parse_json(path: Path, text: str) -> Any:
    """Parse JSON text, or raise an InputError that names `path`."""
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON: {error.msg}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: the JSON is nested too deeply or has a huge number") from None


def parse_xml(path: Path, text: str) -> ElementTree.Element:
    """Parse XML text, and return its root element with the namespaces removed from all tags."""
    if "<!ENTITY" in text:
        raise InputError(f"{path}: declares XML entities, which are not accepted")
    try:
        root = ElementTree.fromstring(re.sub(r"\A(\s*)<\?xml[^>]*\?>", r"\1", text))
    except ElementTree.ParseError as error:
        cause = str(error).partition(":")[0]
        raise InputError(f"{path}, line {error.position[0]}: not valid XML: {cause}") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def tidy(cell: str) -> str:
    """Remove the spaces around a cell, double spaces within it, and invisible marks."""
    return " ".join((cell if cell.isascii() else cell.translate(INVISIBLE)).split())


def is_printable(name: str) -> bool:
    """Whether a name has no control characters."""
    return name.translate(JOINERS).isprintable()


def fold(name: str) -> str:
    """Reduce a name for comparison: lower case, without accents, spaces or punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", name).casefold()))
