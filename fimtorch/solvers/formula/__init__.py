"""A user's torch function as a list of scalar operations, which the kernels run with no compiling."""

from fimtorch.solvers.formula.program import Program, UntraceableError
from fimtorch.solvers.formula.tracing import trace

__all__ = ["Program", "UntraceableError", "trace"]
