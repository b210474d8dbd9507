"""A differentiable simulator and solvers for flexible intelligent metasurfaces.

The names exported here keep working in every later release.
"""

from fimtorch.collector import paused as _paused

with _paused():
    from fimtorch import blocks
    from fimtorch._version import __version__
    from fimtorch.algorithms.beams.textbook import block_diagonalisation, maximum_ratio, wmmse, zero_forcing
    from fimtorch.errors import InputError, InputWarning
    from fimtorch.estimation.base import Estimator
    from fimtorch.estimation.least_squares import LeastSquares
    from fimtorch.estimation.pilots import Pilots, nmse
    from fimtorch.estimation.sparse import Sparse
    from fimtorch.io.case import load_case, save_case
    from fimtorch.io.path_table import load_path_table
    from fimtorch.io.sionna import import_sionna, trace_problem
    from fimtorch.io.site import Site
    from fimtorch.io.solution import load_solution, save_solution
    from fimtorch.learning.learned import Learned
    from fimtorch.learning.network import Network
    from fimtorch.learning.rl import make_env
    from fimtorch.model.apertures.movement import Movement
    from fimtorch.model.apertures.response import Response
    from fimtorch.model.channel import Channel, MatrixChannel, PathChannel
    from fimtorch.model.constraints import AntennaPower, Constraint, MinRate, MinTargetSnr
    from fimtorch.model.crb import Crb, MaxCrb
    from fimtorch.model.elements import LossyChannel
    from fimtorch.model.feasible import project, start_surface
    from fimtorch.model.groups import Groups
    from fimtorch.model.hardware import Hardware
    from fimtorch.model.objectives import (
        EnergyEfficiency,
        MaxMin,
        MinPower,
        Objective,
        ProportionalFair,
        RateSplitting,
        Secrecy,
        Sensing,
        SumRate,
    )
    from fimtorch.model.problem import Problem
    from fimtorch.model.reception import Reception
    from fimtorch.model.roles import Role
    from fimtorch.model.scene.scene import Scene
    from fimtorch.model.solution import Solution, Stop
    from fimtorch.model.sounding import Sounding
    from fimtorch.model.steering import steering_vector
    from fimtorch.model.transmit import TransmitChannel
    from fimtorch.model.variables import Variable
    from fimtorch.scenarios.estimation import CsiError
    from fimtorch.scenarios.geometric import Geometric
    from fimtorch.scenarios.scenario import Scenario
    from fimtorch.scenarios.scene import SceneScenario
    from fimtorch.scenarios.transmit import Transmit
    from fimtorch.solvers.base import Solver
    from fimtorch.solvers.bcd import BCD
    from fimtorch.solvers.joint import Joint
    from fimtorch.solvers.shared_shape import fit_beams, shared_shape
    from fimtorch.studies.api import run_study, study_figure
    from fimtorch.studies.report.pictures import plot_beam_map, plot_beam_pattern, plot_rate_cdf, plot_surface
    from fimtorch.studies.report.scenes import plot_scene

__all__ = [
    "BCD",
    "AntennaPower",
    "Channel",
    "Constraint",
    "Crb",
    "CsiError",
    "EnergyEfficiency",
    "Estimator",
    "Geometric",
    "Groups",
    "Hardware",
    "InputError",
    "InputWarning",
    "Joint",
    "Learned",
    "LeastSquares",
    "LossyChannel",
    "MatrixChannel",
    "MaxCrb",
    "MaxMin",
    "MinPower",
    "MinRate",
    "MinTargetSnr",
    "Movement",
    "Network",
    "Objective",
    "PathChannel",
    "Pilots",
    "Problem",
    "ProportionalFair",
    "RateSplitting",
    "Reception",
    "Response",
    "Role",
    "Scenario",
    "Scene",
    "SceneScenario",
    "Secrecy",
    "Sensing",
    "Site",
    "Solution",
    "Solver",
    "Sounding",
    "Sparse",
    "Stop",
    "SumRate",
    "Transmit",
    "TransmitChannel",
    "Variable",
    "__version__",
    "block_diagonalisation",
    "blocks",
    "fit_beams",
    "import_sionna",
    "load_case",
    "load_path_table",
    "load_solution",
    "make_env",
    "maximum_ratio",
    "nmse",
    "plot_beam_map",
    "plot_beam_pattern",
    "plot_rate_cdf",
    "plot_scene",
    "plot_surface",
    "project",
    "run_study",
    "save_case",
    "save_solution",
    "shared_shape",
    "start_surface",
    "steering_vector",
    "study_figure",
    "trace_problem",
    "wmmse",
    "zero_forcing",
]
