"""What a call may ask for beyond the paper's problem, and so what a solver may lack."""

from enum import Flag, auto

from fimtorch.model.problem import Problem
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
    TRANSMITTER = auto()
    SCENE = auto()
    START = auto()  # a warm start, a given shape, or several starts
    ROBUST = auto()
    GAIN_ERROR = auto()  # among the errors of `ROBUST`
    SAMPLES = auto()  # `ROBUST`, for the channels that a sounding leaves possible
    SOUNDING = auto()  # in place of a channel


BEYOND_THE_PAPER = Feature.OBJECTIVE | Feature.CONSTRAINTS | Feature.CHANNEL | Feature.BLOCKS | Feature.ROBUST
FREE_BEAMS = Feature.RECEPTION | Feature.CONSTRAINTS | Feature.SCENE  # what only a free W can serve


def features_of(problem: Problem) -> Feature:
    found = Feature.NONE if problem.objective.is_sum_rate else Feature.OBJECTIVE
    found |= Feature.NONE if problem.objective.budgeted else Feature.TARGETS
    found |= Feature.CONSTRAINTS if problem.constraints else Feature.NONE
    found |= Feature.GROUPS if problem.groups else Feature.NONE
    found |= Feature.ANTENNAS if problem.user_antennas > 1 else Feature.NONE
    found |= Feature.RECEPTION if problem.objective.rule == "free" else Feature.NONE
    found |= Feature.NONE if problem.channel.is_path_sum else Feature.CHANNEL
    found |= Feature.BLOCKS if problem.channel.blocks else Feature.NONE
    found |= Feature.SOUNDING if isinstance(problem.channel, Sounding) else Feature.NONE
    found |= Feature.SCENE if problem.channel.scene_layout else Feature.NONE
    return found | Feature.TRANSMITTER if problem.channel.transmits else found
