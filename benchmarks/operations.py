"""What torch issues for 200 drops, and so what a GPU would launch: python -m benchmarks.operations"""

from typing import Any
from unittest.mock import patch

from torch.utils._python_dispatch import TorchDispatchMode

from fimtorch import BCD, Joint, Scenario
from fimtorch.algorithms.bcd import beams

READS = ("local_scalar_dense", "item", "is_nonzero", "nonzero", "equal")
# These read their status back:
READS += tuple(f"linalg_{x}" for x in ("eigh", "svd", "pinv", "inv", "solve", "cholesky", "check_errors"))


class Counter(TorchDispatchMode):
    """Of the operations that are not views, and of those among them that make the host wait."""

    operations = reads = 0

    def __torch_dispatch__(self, function: Any, _: Any, arguments: Any = (), named: Any = None) -> Any:
        self.operations += not function.is_view
        self.reads += function.overloadpacket.__name__.lstrip("_") in READS
        return function(*arguments, **(named or {}))


def main() -> None:
    print("| On torch, 200 drops | Operations | Host reads |\n|---|---|---|")
    for solver in (Joint, BCD):
        problem = Scenario().draw(200, seed=0)
        with patch.object(beams, "by_eigenvectors", beams.by_factors), Counter() as counter:  # as on a GPU
            solver(engine="torch")(problem)
        print(f"| `{solver.kernel}` | {counter.operations:,} | {counter.reads:,} |", flush=True)


if __name__ == "__main__":
    main()
