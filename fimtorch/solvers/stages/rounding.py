"""The steps that follow an ascent on discrete hardware."""

from dataclasses import replace

from fimtorch.algorithms.common.method import Method
from fimtorch.algorithms.common.system import Design, System
from fimtorch.algorithms.joint.discrete import DiscreteSearch
from fimtorch.algorithms.joint.method import JointMethod


def round_and_refit(solver: Method, system: System, design: Design, continuous: Design) -> Design:
    return solver.quantise(_still_free(system, design), design)


def search_elements(solver: JointMethod, system: System, design: Design, continuous: Design) -> Design:
    search = DiscreteSearch(lambda rest: solver.ascend(rest).design)
    return search(_still_free(system, design), design, continuous)


def _still_free(system: System, design: Design) -> System:
    """A shape that was found under a slope limit is on the levels already, and stays."""
    return system if system.allowed.slope is None else replace(system, shape=design.shape).with_fixed_shape()
