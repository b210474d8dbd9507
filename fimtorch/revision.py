"""A hash of the code that computes a result, so that a stored result never goes stale unnoticed."""

import functools
import hashlib
import uuid
from pathlib import Path

from fimtorch.errors import warn
from fimtorch.state import UnknownStateError, state_of

_PACKAGE = Path(__file__).resolve().parent
_SOLVING = (
    "model/**/*.py",
    "scenarios/*.py",
    "estimation/*.py",
    "algorithms/**/*.py",
    "kernels/**/*.py",
    "solvers/**/*.py",
    "studies/running/run.py",
    "studies/running/sounded.py",
)
_LEARNED = (
    *(f"learning/{name}.py" for name in ("learned", "network", "graph", "averaging", "moments", "models/*")),
    *(f"learning/{name}.py" for name in ("blocks", "efficiency", "adapter", "black_box")),
    "learning/robust.ckpt",  # `Learned.settings` hashes only the network that it was built with
)
UNKNOWN = "unknown"  # begins the revision of code that cannot be told from an edited version


@functools.cache
def _package(patterns: tuple[str, ...]) -> bytes:
    paths = sorted(path for pattern in patterns for path in _PACKAGE.glob(pattern))
    return hashlib.sha256(b"".join(map(_read, paths))).digest()


def _read(path: Path) -> bytes:
    return path.read_bytes().replace(b"\r\n", b"\n")


def revision(*objects: object) -> str:
    """Hash the package's numerical code, and all that these objects depend on from outside the package.

    Where that cannot be told, the result is new each time, so that nothing stored is taken for it.
    """
    classes = [x if isinstance(x, type) else type(x) for x in objects]
    learned = any(base.__module__.startswith("fimtorch.learning") for cls in classes for base in cls.__mro__)
    own = [x for x, cls in zip(objects, classes, strict=True) if not _is_ours(cls)]
    try:
        state = state_of(own) if own else b""
    except UnknownStateError as error:
        warn(f"{error} cannot be compared with that of an earlier run, so stored results are not used")
        return f"{UNKNOWN}{uuid.uuid4().hex[:12]}"
    return hashlib.sha256(_package(_SOLVING + _LEARNED * learned) + state).hexdigest()[:12]


def _is_ours(cls: type) -> bool:
    return cls.__module__.partition(".")[0] in ("fimtorch", "builtins")


def carried_over(solver: object, code: str) -> tuple[str, ...]:
    """Return the revisions of earlier releases whose results still stand in for those of this `code`.

    Those of `bcd` do, on built-in classes. A test holds it to that release's answers.
    """
    plain_bcd = type(solver).__module__ == "fimtorch.solvers.bcd" and code == revision(solver)
    return ("613035763752",) if plain_bcd else ()
