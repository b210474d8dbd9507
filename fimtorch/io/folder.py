"""An output folder belongs to one configuration, so that results are never overwritten or mixed."""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from fimtorch.errors import InputError
from fimtorch.files import check_version, write_json

FORMAT_VERSION = 1
RECORD = "run.json"


def claim(folder: Path, identity: dict[str, Any], outputs: Iterable[str]) -> None:
    """Make `folder` the home of the run that `identity` describes, or refuse and touch nothing.

    Args:
        folder: New, or from an earlier run of the same identity.
        identity: All that determines the numbers.
        outputs: The names that the run will write.
    """
    record, identity = folder / RECORD, json.loads(json.dumps(identity))
    if folder.exists() and not folder.is_dir():
        raise InputError(f"out: found the file {folder}, expected a folder")
    if not record.exists():
        if taken := [name for name in outputs if (folder / name).exists()]:
            raise InputError(f"out: {folder} already holds {taken[0]} but no {RECORD}; choose another folder")
        write_json(record, {"format_version": FORMAT_VERSION, "identity": identity})
        return
    try:
        stored = json.loads(record.read_bytes())
        version, before = stored["format_version"], stored["identity"]
    except (ValueError, KeyError, TypeError):
        raise InputError(f"out: {record} is damaged or foreign; choose another folder") from None
    check_version(record, version, FORMAT_VERSION)
    if changes := list(_differences(before, identity, "")):
        raise InputError(
            f"out: {folder} holds a run with another configuration ({'; '.join(changes[:3])});"
            " choose another folder"
        )


def _differences(before: Any, now: Any, key: str) -> Iterator[str]:
    """Only stored keys count, so a key that a later release adds does not strand a folder."""
    if isinstance(before, dict) and isinstance(now, dict):
        for name in before:
            yield from _differences(before[name], now.get(name), f"{key}.{name}" if key else name)
    elif before != now:
        yield f"{key}: {str(before)[:60]} there, {str(now)[:60]} now"
