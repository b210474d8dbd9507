"""The location of the packaged configuration, and writing that never leaves half a file."""

import json
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import yaml

from fimtorch.errors import NewerFormatError, check_choice

_PACKAGE = Path(__file__).resolve().parent
# A wheel holds the checkout's top-level conf/ as fimtorch/conf/.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
PARTIAL = ".partial"


@contextmanager
def atomic(path: Path) -> Iterator[BinaryIO]:
    """Open a file that appears under `path` only once it is complete and on disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}{PARTIAL}")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        error.filename = str(path)
        raise
    finally:
        partial.unlink(missing_ok=True)


def as_json(content: Mapping[str, object]) -> dict[str, object]:
    """Return the content as it reads back from JSON. An infinite setting becomes text, as JSON has none."""
    return json.loads(json.dumps(content), parse_constant=lambda name: float(name) if name == "NaN" else name)


def write_json(path: Path, content: Mapping[str, object]) -> None:
    """Write strict JSON atomically."""
    with atomic(path) as file:
        file.write(json.dumps(as_json(content), indent=2, allow_nan=False).encode() + b"\n")


def preset(group: str, name: object) -> dict[str, Any]:
    """Return what one file of a folder of `conf/` sets, without the files that it builds on."""
    paths = {path.stem: path for path in sorted((CONF / group).glob("*.yaml"))}
    check_choice(group, name, paths)
    settings: dict[str, Any] = yaml.safe_load(paths[str(name)].read_text(encoding="utf-8"))
    settings.pop("defaults", None)
    return settings


def check_version(path: Path, found: object, supported: int) -> None:
    """Refuse a file whose format this release does not read."""
    if found not in range(1, supported + 1):
        raise NewerFormatError(
            f"{path}: found format_version {found}, expected {supported} at most;"
            " a higher number needs a newer fimtorch"
        )
