"""An output folder belongs to one configuration and one process, so that results never mix."""

import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock

from fimtorch.errors import InputError
from fimtorch.files import as_json, check_version, write_json

FORMAT_VERSION = 2  # pieces are named by their content; in version 1, by their place in the run
RECORD, LOCK = "run.json", ".lock"
Identity = Mapping[str, object]


def inspect_folder(folder: Path, identity: Identity, outputs: Iterable[str]) -> dict[str, Any] | None:
    """Return the record of the run in `folder`, if any. Refuse a folder that holds anything else.

    Args:
        folder: New, or from an earlier run of the same identity.
        identity: What must not change, because the outputs would then replace another run's.
        outputs: The names that the run will write.
    """
    record = folder / RECORD
    if folder.exists() and not folder.is_dir():
        raise InputError(f"out: found the file {folder}, expected a folder")
    if not record.exists():
        if taken := [name for name in outputs if (folder / name).exists()]:
            raise InputError(f"out: {folder} already holds {taken[0]} but no {RECORD}; choose another folder")
        return None
    try:
        stored: dict[str, Any] = json.loads(record.read_bytes())
        version = stored["format_version"]
        before = dict(stored["identity"])
    except (ValueError, KeyError, TypeError):
        raise InputError(f"out: {record} is damaged or foreign; choose another folder") from None
    check_version(record, version, FORMAT_VERSION)
    now = as_json(identity)
    if changes := [
        change for name in now if name in before for change in _differences(before[name], now[name], name)
    ]:
        raise InputError(
            f"out: {folder} holds a run with another configuration ({'; '.join(changes[:3])});"
            " choose another folder"
        )
    return stored


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Refuse at once if another process is at work in `folder`. The lock ends with the process."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"out: found the file {folder}, expected a folder")
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / LOCK)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(
            f"out: another run is at work in {folder}; wait for it, or choose another folder"
        ) from None
    try:
        yield
    finally:
        lock.release()


def write_record(folder: Path, identity: Identity, **more: object) -> None:
    """Make `folder` the home of the run that `identity` describes."""
    write_json(folder / RECORD, {"format_version": FORMAT_VERSION, "identity": identity, **more})


def _differences(before: object, now: object, key: str) -> Iterator[str]:
    """Describe each setting that differs from the stored one.

    Only stored keys count, so a key that a later release adds does not strand a folder.
    """
    if isinstance(before, dict) and isinstance(now, dict):
        for name in before:
            yield from _differences(before[name], now.get(name), f"{key}.{name}")
    elif before != now:
        yield f"{key}: {str(before)[:60]} there, {str(now)[:60]} now"
