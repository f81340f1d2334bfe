"""Reading text as people save it, and writing files whole or not at all."""

import codecs
import contextlib
import json
import os
import re
import secrets
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, TypeAlias

from prmdsl.support.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def bundled(folder: str) -> Path:
    """`grammars` or `models`: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).parents[1]
    return package / folder if (package / folder).is_dir() else package.parent / folder


def tidy(text: str) -> str:
    """One spelling for line ends, spaces and accents."""
    text = re.sub(r"\r*\n|[\r\x85\u2028\u2029]", "\n", text.rstrip("\x1a"))
    text = re.sub(r"[\xa0\u2000-\u200a\u202f\u205f\u3000]", " ", text)
    return unicodedata.normalize("NFC", re.sub(r"[\ufeff\u200b\u2060]", "", text))


def _encodings(data: bytes) -> list[str]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return [encoding]
    if data.count(0) > len(data) / 8:  # Every ASCII character has a zero byte in UTF-16.
        return ["utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"]
    return ["utf-8", "cp1252"]


def read_text(path: PathLike, limit: int = 2**30) -> str:
    if os.path.isdir(path):
        raise InputError(f"cannot read {path}: it is a folder, not a file")
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {reason(error)}") from None
    if len(data) > limit:
        raise InputError(f"cannot read {path}: it is larger than the limit of {limit >> 20} MB")
    for encoding in _encodings(data):
        with contextlib.suppress(UnicodeError):
            text = tidy(data.decode(encoding))
            if "\0" in text:
                line = text.count("\n", 0, text.index("\0")) + 1
                raise InputError(f"cannot read {path}: it is not text: line {line} has a zero byte")
            return text
    raise InputError(f"cannot read {path}: it is not text in UTF-8, UTF-16 or Windows-1252")


def read_json(path: PathLike, kind: str, newest_format: int) -> dict[str, Any]:
    """A stored JSON object whose `format` this release can read."""

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        result: dict[str, Any] = {}
        for key, value in pairs:
            if key in result:
                raise ValueError(f"`{key}` is given twice")
            result[key] = value
        return result

    text = read_text(path)
    try:
        data = json.loads(text, object_pairs_hook=without_repeats)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged, or is not {kind}: {error}") from None
    if not isinstance(data, dict) or data.get("format") not in range(1, 10**6):
        raise InputError(f"{path} is damaged, or is not {kind}: it has no `format` number")
    if data["format"] > newest_format:
        raise InputError(f"{path} has format {data['format']}, which needs a newer prmdsl")
    return data


def reason(error: Exception) -> str:
    text = getattr(error, "strerror", None) or str(error)
    return text[:1].lower() + text[1:]


def _is_stream(path: PathLike) -> bool:
    """A pipe or device, which must be written into rather than replaced."""
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


@contextlib.contextmanager
def _draft_of(path: PathLike) -> Iterator[Path]:
    target = Path(os.path.realpath(path))
    draft = target.parent / f".{secrets.token_hex(6)}.draft"
    try:
        if target.is_dir() or os.fspath(path).endswith(os.sep):
            raise InputError(f"cannot write {path}: it is a folder, not a file")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"cannot write {path}: it is read-only")
        yield draft
    except BrokenPipeError:
        raise
    except OSError as error:
        cause = reason(error) if target.parent.is_dir() else "its folder does not exist"
        raise InputError(f"cannot write {path}: {cause}") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def check_writable(path: PathLike) -> None:
    """Fail now rather than after the long work."""
    if not _is_stream(path):
        with _draft_of(path) as draft:
            draft.touch()


@contextlib.contextmanager
def writing(path: PathLike) -> Iterator[IO[bytes]]:
    """A binary file that takes the place of `path` only once it is complete."""
    with _draft_of(path) as draft:
        if _is_stream(path):
            with open(path, "wb") as stream:
                yield stream
            return
        with open(draft, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, os.path.realpath(path))


def write_bytes(path: PathLike, data: bytes) -> None:
    with writing(path) as file:
        file.write(data)


def write_text(path: PathLike, text: str) -> None:
    write_bytes(path, text.encode(errors="backslashreplace"))
