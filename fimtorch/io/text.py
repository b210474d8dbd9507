"""Text and YAML as editors save them."""

import codecs
import re
from collections.abc import Hashable
from pathlib import Path

import yaml

from fimtorch.errors import InputError
from fimtorch.io.arrays import existing_file

MAX_TEXT_BYTES = 2**29
_LABELS = ("label", "baseline")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path, ascii_only_matters: bool = False, limit: int = MAX_TEXT_BYTES) -> str:
    """Read a text file in UTF-8, -16 or -32.

    A legacy code page cannot be told from another, so it is refused unless the caller reads only ASCII.
    """
    if existing_file(path).stat().st_size > limit:
        raise InputError(f"found {path.stat().st_size:,} bytes; the limit is {limit:,}")
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:2].count(0) == 1:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise InputError(f"is cut short or damaged: byte {error.start} is not valid {encoding}") from None
        if not ascii_only_matters:
            line = data[: error.start].count(b"\n") + 1
            raise InputError(f"line {line}: found text that is not UTF-8; save the file as UTF-8") from None
        text = data.decode("cp1252", errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise InputError("found binary data, expected text; save a spreadsheet as CSV")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


class _Loader(yaml.SafeLoader):
    """A YAML loader that reads numbers as Hydra does, keeps labels as typed, and refuses a repeated key."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Hashable, object]:
        keys = [key.value for key, _ in node.value]
        for index, (key, value) in enumerate(node.value):
            if key.value in keys[:index]:
                raise InputError(f"line {key.start_mark.line + 1}: found {key.value} a second time")
            if key.value in _LABELS and isinstance(value, yaml.ScalarNode):
                node.value[index] = key, yaml.ScalarNode("tag:yaml.org,2002:str", value.value)
        return super().construct_mapping(node, deep)

    def construct_number(self, node: yaml.ScalarNode) -> int | float | str:
        """Read a number as Hydra does. YAML 1.1 would read 4:1 in base 60 and 010 in base 8."""
        if ":" in node.value:
            return node.value
        if re.fullmatch(r"[-+]?\d+", node.value):
            return int(node.value)
        return self.construct_yaml_int(node) if node.tag.endswith("int") else self.construct_yaml_float(node)


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), list("-+.0123456789")
)
for _tag in ("int", "float"):
    _Loader.add_constructor(f"tag:yaml.org,2002:{_tag}", _Loader.construct_number)


def read_yaml(path: Path) -> object:
    """Read a small YAML file's content."""
    try:
        return yaml.load(read_text(path, limit=2**20), _Loader)
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        raise InputError(f"{line}not valid YAML: {error.problem}") from None
    except yaml.YAMLError as error:
        raise InputError(f"not valid YAML: {str(error).splitlines()[0]}") from None
