"""The features that a call may need beyond the paper's problem, and that a solver may lack."""

from enum import Flag, auto

from fimtorch.model.problem import Problem
from fimtorch.model.scene.channel import SceneChannel
from fimtorch.model.sounding import Sounding


class Feature(Flag):
    NONE = 0
    OBJECTIVE = auto()  # any but the sum rate
    RECEPTION = auto()  # an objective of more than the rates and the power
    TARGETS = auto()  # SINR targets in place of a budget
    CONSTRAINTS = auto()
    GROUPS = auto()
    ANTENNAS = auto()  # several at each user
    CHANNEL = auto()  # one that only its own `forward` describes
    BLOCKS = auto()  # further variables than W, the phases and the shape
    VARIABLES = auto()  # of a user's own
    TRANSMITTER = auto()
    SCENE = auto()
    START = auto()  # a warm start, a given shape, or several starts
    ROBUST = auto()
    GAIN_ERROR = auto()  # among the errors of `ROBUST`
    SAMPLES = auto()  # `ROBUST`, for the channels that a sounding leaves possible
    SOUNDING = auto()  # in place of a channel


BEYOND_THE_PAPER = Feature.OBJECTIVE | Feature.CONSTRAINTS | Feature.CHANNEL | Feature.BLOCKS | Feature.ROBUST
# What only a free W can serve
FREE_BEAMS = Feature.RECEPTION | Feature.CONSTRAINTS | Feature.SCENE | Feature.VARIABLES


def is_scene(problem: Problem) -> bool:
    return isinstance(problem.channel, SceneChannel)


def features_of(problem: Problem) -> Feature:
    """Return the features that a solver needs for this problem."""
    objective, channel = problem.objective, problem.channel
    present = (
        (Feature.OBJECTIVE, not objective.is_sum_rate),
        (Feature.TARGETS, not objective.budgeted),
        (Feature.RECEPTION, objective.rule == "free"),
        (Feature.CONSTRAINTS, problem.constraints),
        (Feature.GROUPS, problem.groups),
        (Feature.ANTENNAS, problem.user_antennas > 1),
        (Feature.CHANNEL, not channel.is_path_sum),
        (Feature.BLOCKS, channel.blocks),
        (Feature.VARIABLES, problem.variables),
        (Feature.SOUNDING, isinstance(channel, Sounding)),
        (Feature.SCENE, is_scene(problem)),
        (Feature.TRANSMITTER, channel.transmits),
    )
    return Feature(sum(feature.value for feature, applies in present if applies))
