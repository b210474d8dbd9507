"""Every entry point of the kernels, with the variants of its parts."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, cast

from fimtorch.algorithms.common.iteration import Iteration
from fimtorch.algorithms.common.task import Task
from fimtorch.kernels.average import solver as average
from fimtorch.kernels.base import Batch
from fimtorch.kernels.bcd import solver as bcd
from fimtorch.kernels.cache import allow_read_only
from fimtorch.kernels.free import climb, job, lagrangian
from fimtorch.kernels.goal import AnyGoal
from fimtorch.kernels.group import solver as group
from fimtorch.kernels.joint import solver as joint
from fimtorch.kernels.joint.allocations import AnyFollowing
from fimtorch.kernels.language.jit import Entry, entry
from fimtorch.kernels.language.structs import Sizes, Struct, Variants, variant_of
from fimtorch.kernels.streams import solver as streams
from fimtorch.kernels.streams.user_arrays import UserArrays
from fimtorch.kernels.traced import interpreter


class Workspace(Protocol):
    """The root struct of a solver, as the engine uses it."""

    address: int
    batch: Batch

    def configure(self, iteration: Iteration[Any], task: Task) -> None: ...

    def release(self) -> None: ...


class Kernel(NamedTuple):
    solve: Callable[..., None]
    job: type[Struct]
    variants: Variants = ()
    usual: tuple[str, ...] = ("float32",)  # the precisions of default settings; `min_power` takes double

    def precisions(self, double: bool) -> tuple[str, ...]:
        return tuple(
            dict.fromkeys(
                self.usual + ("float64",) * (double and self not in (KERNELS["joint"], KERNELS["scenes"]))
            )
        )

    def workspace(self, sizes: Sizes, real: str) -> Workspace:
        return cast("Workspace", variant_of(self.job, self.variants)(sizes, real, self.variants))


BOTH = ("float32", "float64")
KERNELS = {  # the slowest to compile come first
    "general joint": Kernel(joint.solve, joint.Job, (joint.GeneralJob, AnyGoal, AnyFollowing), BOTH),
    "streams": Kernel(streams.solve, streams.Job, (UserArrays,)),
    "joint": Kernel(joint.solve, joint.Job),  # the sum rate on ideal hardware, in single
    "free": Kernel(climb.operate, job.Job, usual=BOTH),
    "bcd": Kernel(bcd.solve, bcd.Job),
    "group": Kernel(group.solve, group.Job),
    "average": Kernel(average.solve, average.Job, (AnyGoal,)),
    "scenes": Kernel(interpreter.run, interpreter.Job),  # it holds both precisions
    "formulas": Kernel(lagrangian.evaluate, lagrangian.Job, usual=("float64",)),
}


def load(name: str, real: str) -> Entry:
    """Return an entry point in one precision, from the cache on disk or else from the compiler."""
    allow_read_only()
    kernel = KERNELS[name]
    return entry(kernel.solve, kernel.job, real, name, kernel.variants)
