"""Text in any encoding, and the small files that people edit: settings, and movies' headers."""

from __future__ import annotations

import codecs
import re
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import yaml

from napari_psfit.base.errors import MissingFileError, PsfitError

MAX_HEADER_BYTES = 16 * 2**20
MAX_DEPTH = 50

_WORDS = {"true": True, "yes": True, "false": False, "no": False, "null": None, "~": None, "": None}

# UTF-32's little-endian mark begins with UTF-16's, so it goes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_header(path: Path) -> str:
    """The text of a small file, in any encoding that Windows' editors save."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_HEADER_BYTES + 1)
    except FileNotFoundError:
        raise MissingFileError(f"There is no file {str(path)!r}: check the path.") from None
    except OSError as error:
        raise PsfitError(
            f"Cannot read {str(path)!r} ({error.strerror}): name a file that you may read."
        ) from error
    if len(data) > MAX_HEADER_BYTES:
        raise PsfitError(
            f"{str(path)!r} is over {MAX_HEADER_BYTES // 2**20} MB, the limit for a header or "
            "settings file: check that it is the right file."
        )
    return to_utf8(data).decode(errors="replace").lstrip("\ufeff").rstrip("\0\x1a")


def read_yaml(path: Path) -> list[Any]:
    """The documents of a small YAML or JSON file, as plain values."""
    # YAML allows neither as a space, but editors and web pages put them there.
    text = read_header(path).replace("\t", "  ").replace("\xa0", " ")
    if "\0" in text:
        raise PsfitError(
            f"{str(path)!r} holds no text, so no YAML: check that it is the right file."
        )
    try:
        return [item for item in yaml.load_all(text, _PlainLoader) if item is not None]
    except (yaml.YAMLError, ValueError) as error:
        mark = getattr(error, "problem_mark", None)
        where = f" at line {mark.line + 1}" if mark else ""
        problem = getattr(error, "problem", None) or str(error).partition("\n")[0]
        raise PsfitError(
            f"{str(path)!r} is not valid YAML{where} ({problem}): correct it in a text editor."
        ) from error


def to_utf8(content: bytes) -> bytes:
    """Text in any usual encoding as UTF-8, with no byte-order mark and with LF line ends."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    start = content[:64]
    if encoding is None and start.count(0) >= len(start) // 3 > 0:  # UTF-16 with no mark
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if encoding is not None:
        content = content.decode(encoding, "replace").encode()
    content = content.removeprefix(codecs.BOM_UTF8)
    if not content.isascii():
        try:
            codecs.getincrementaldecoder("utf-8")().decode(content)  # the end may be cut
        except UnicodeDecodeError:
            content = content.decode("cp1252", "replace").encode()
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content


class _PlainLoader(yaml.BaseLoader):
    """Builds only dicts, lists, text, numbers, booleans and None, whatever a tag asks for.

    Numbers are read as people mean them. PyYAML's safe loader follows YAML 1.1, in which 1e3 is
    text, 0100 is 64 and 10:20 is 620.
    """

    _depth = 0

    def compose_node(self, parent: yaml.Node | None, index: int) -> yaml.Node | None:
        if self.check_event(yaml.AliasEvent):
            # Aliases of aliases can make a few lines stand for gigabytes, so only those of
            # single values are followed.
            node = super().compose_node(parent, index)
            if not isinstance(node, yaml.ScalarNode):
                return yaml.ScalarNode("", "an alias", style='"')
            return node
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise ValueError(f"nested over {MAX_DEPTH} deep")
        node = super().compose_node(parent, index)
        self._depth -= 1
        return node

    def construct_scalar(self, node: Any) -> Any:
        text = node.value
        if re.fullmatch(r"[-+]?\d{1,30}", text):
            return int(text)
        if re.fullmatch(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?", text):
            return float(text)
        return text if node.style else _WORDS.get(text.lower(), text)  # style: it is quoted

    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Hashable, Any]:
        mapping = super().construct_mapping(node, deep)
        for key, value in node.value if len(mapping) < len(node.value) else ():
            if mapping[self.construct_object(key)] != self.construct_object(value):
                raise ValueError(f"{key.value!r} is given twice, with different values")
        return mapping
