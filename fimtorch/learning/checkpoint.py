"""Checkpoints: Lightning's own file, with a format version and the recipe of the network."""

import pickle
import zipfile
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import torch

from fimtorch.errors import InputError, naming
from fimtorch.files import check_version
from fimtorch.learning.network import Network, find_network

FORMAT_VERSION = 1
SHIPPED = Path(__file__).with_name("unfolded.ckpt")
SHIPPED_ROBUST = SHIPPED.with_name("robust.ckpt")
MAX_BYTES = 2**31
ORIGIN = "fimtorch_origin"  # the key of what the network was trained on; earlier releases wrote none
_PREFIX = "network."


def find_checkpoint(name: str | PathLike[str]) -> Path:
    """Return the path of the file `name`, or else of the shipped network of that name."""
    path = Path(name).expanduser()
    shipped = {x.stem: x for x in SHIPPED.parent.glob("*.ckpt")}
    return path if path.is_file() else shipped.get(str(name), path)


def stamp(
    checkpoint: dict[str, object], network: Network, origin: Mapping[str, object] | None = None
) -> None:
    """Add what `load_network` needs to a Lightning checkpoint, and what the network was trained on."""
    checkpoint["format_version"] = FORMAT_VERSION
    checkpoint["fimtorch_network"] = {"class": type(network).__name__, "settings": network.settings}
    if origin:
        checkpoint[ORIGIN] = dict(origin)


def read_checkpoint(path: Path) -> dict[str, Any]:
    """Read tensors and primitives only, and refuse a damaged or foreign file."""
    if not path.is_file():
        raise InputError(f"{path}: no such checkpoint file")
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise InputError(f"{path}: unpacks to more than the limit of {MAX_BYTES:,} bytes")
            if archive.testzip() is not None:  # torch itself does not verify the checksums
                raise zipfile.BadZipFile
        content = torch.load(path, map_location="cpu", weights_only=True)
    except InputError:
        raise
    except pickle.UnpicklingError:
        raise InputError(f"{path}: holds Python objects, expected a checkpoint written by train.py") from None
    except Exception as error:  # damage surfaces as whichever error the parser meets first
        raise InputError(f"{path}: damaged, or not a checkpoint ({type(error).__name__})") from None
    if not isinstance(content, dict) or "fimtorch_network" not in content:
        raise InputError(f"{path}: holds no fimtorch network, expected a checkpoint written by train.py")
    check_version(path, content.get("format_version"), FORMAT_VERSION)
    return content


def load_network(path: Path, kind: type[Network] | None = None) -> Network:
    """Load a checkpoint's network, ready to evaluate. The file names its class, but imports nothing."""
    content = read_checkpoint(path)
    try:
        recipe = content["fimtorch_network"]
        with naming(path), torch.random.fork_rng(devices=[]):  # building draws initial weights
            if kind is not None and kind.__name__ != recipe["class"]:
                raise InputError(f"holds a network of the class {recipe['class']}, not {kind.__name__}")
            network = (kind or find_network(recipe["class"]))(**recipe["settings"])
        weights = {
            k.removeprefix(_PREFIX): v for k, v in content["state_dict"].items() if k.startswith(_PREFIX)
        }
        network.load_state_dict(weights)
    except (KeyError, TypeError, AttributeError, RuntimeError):
        raise InputError(f"{path}: its weights do not fit the network that it names") from None
    if not all(x.isfinite().all() for x in network.parameters()):
        raise InputError(f"{path}: found weights that are not finite")
    return network.eval()
