"""A hash of the code that computes a result, so that a stored result never goes stale unnoticed."""

import functools
import hashlib
import inspect
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType

_PACKAGE = Path(__file__).resolve().parent
_SOLVING = (
    "model/**/*.py",
    "scenarios/*.py",
    "estimation/*.py",
    "solvers/**/*.py",
    "studies/running/run.py",
    "studies/running/sounded.py",
)
_LEARNED = (
    *(f"learning/{name}.py" for name in ("learned", "network", "graph", "averaging", "moments", "models/*")),
    "learning/robust.ckpt",  # `Learned.settings` hashes only the network that it was built with
)
_LIBRARIES = [Path(sysconfig.get_path(name)).resolve() for name in ("stdlib", "purelib", "platlib")]


@functools.cache
def _package(patterns: tuple[str, ...]) -> bytes:
    paths = sorted(path for pattern in patterns for path in _PACKAGE.glob(pattern))
    return hashlib.sha256(b"".join(map(_read, paths))).digest()


def _read(path: Path) -> bytes:
    return path.read_bytes().replace(b"\r\n", b"\n")


def _file(module: ModuleType | None) -> Path | None:
    name = getattr(module, "__file__", None)
    return Path(name).resolve() if name and Path(name).is_file() else None


def _own_modules(module: ModuleType, seen: dict[str, Path]) -> None:
    """A user's module and those that it imports, apart from installed libraries."""
    for value in list(vars(module).values()):
        named = isinstance(value, ModuleType | FunctionType | type)
        other = inspect.getmodule(value) if named else None
        path = _file(other)
        if (
            other
            and path
            and other.__name__ not in seen
            and not any(map(path.is_relative_to, [_PACKAGE, *_LIBRARIES]))
        ):
            seen[other.__name__] = path
            _own_modules(other, seen)


def _instructions(code: CodeType) -> Iterator[bytes]:
    yield code.co_code + repr(code.co_names).encode()
    for constant in code.co_consts:
        yield from _instructions(constant) if isinstance(constant, CodeType) else [repr(constant).encode()]


def _code_of(cls: type) -> Iterator[bytes]:
    module = sys.modules[cls.__module__]
    path, seen = _file(module), dict[str, Path]()
    if path is None:  # a notebook: the class's methods, and the functions beside it
        for value in (*vars(cls).values(), *vars(module).values()):
            if isinstance(value, FunctionType) and value.__module__ == cls.__module__:
                yield from _instructions(value.__code__)
    _own_modules(module, seen)
    yield from map(_read, [*filter(None, [path]), *(seen[name] for name in sorted(seen))])


def revision(*objects: object) -> str:
    """Of the package's numerical code, and of any class of these objects that comes from outside it."""
    classes = [cls for x in objects for cls in type(x).__mro__]
    learned = any(cls.__module__.startswith("fimtorch.learning") for cls in classes)
    state = hashlib.sha256(_package(_SOLVING + _LEARNED * learned))
    for cls in classes:
        if cls.__module__.partition(".")[0] not in ("fimtorch", "torch", *sys.stdlib_module_names):
            state.update(b"".join(_code_of(cls)))
    return state.hexdigest()[:12]


def carried_over(solver: object, code: str) -> tuple[str, ...]:
    """Revisions of earlier releases whose results still stand in for those of this `code`.

    Those of `bcd` do, on built-in classes. A test holds it to that release's answers.
    """
    plain_bcd = type(solver).__module__ == "fimtorch.solvers.bcd.solver" and code == revision(solver)
    return ("613035763752",) if plain_bcd else ()
