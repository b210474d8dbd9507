"""A user's torch function as a list of scalar operations, which the kernels run with no compiling."""

from fimtorch.algorithms.formula.program import NoFormulaError, Program
from fimtorch.algorithms.formula.transcription import transcribe

__all__ = ["NoFormulaError", "Program", "transcribe"]
