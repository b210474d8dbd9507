"""The base of every model, and the pieces that they share."""

import importlib
import inspect
import pkgutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from jaxtyping import Float
from torch import Tensor, nn

from fimtorch.algorithms.bcd.beams import zero_forcing
from fimtorch.algorithms.common.system import Design, System
from fimtorch.errors import InputError, naming
from fimtorch.learning import models
from fimtorch.learning.adapter import ProblemAdapter, system_for
from fimtorch.model.ensemble import Samples
from fimtorch.model.feasible import Triple, as_design, in_watts, project, unit_beams
from fimtorch.model.features import BEYOND_THE_PAPER, Feature, features_of
from fimtorch.model.problem import Problem
from fimtorch.model.sounding import Sounding
from fimtorch.scenarios.estimation import CsiError
from fimtorch.solvers.plan import refuse_lacking


@dataclass
class Prediction:
    """A network's answer, and its progress if asked to `trace`. Only the answer is required."""

    design: Design
    layer_wsr: list[Float[Tensor, " B"]] = field(default_factory=list)  # true value of each layer's input
    step_sizes: dict[str, Float[Tensor, ""]] = field(default_factory=dict)
    layer_scores: list[Float[Tensor, " B"]] = field(default_factory=list)  # as seen; for `layer_loss`

    @classmethod
    def of_layers(
        cls, system: System | ProblemAdapter, designs: Sequence[Design], trace: bool, sizes: dict[str, Tensor]
    ) -> Self:
        """Build a prediction from `designs`: the start, and then the design after each layer."""
        is_sounded = system.problem is not None and isinstance(system.problem.channel, Sounding)
        judge = system.actual() if is_sounded else system
        inputs = [system.feasible(x) for x in designs[:-1]] if trace or torch.is_grad_enabled() else []
        scores = [judge.score_of(x) for x in inputs[1:]] if torch.is_grad_enabled() else []
        return cls(designs[-1], [system.true_value(x) for x in inputs] if trace else [], sizes, scores)


class Network(nn.Module):
    """A map from CSI to (W, theta, d). A network of your own implements `design`.

    Its output is made feasible before any loss or metric sees it. A checkpoint builds the network
    again from its constructor's arguments, which must be numbers, strings or lists of those.

    Examples:
        >>> import torch
        >>> class Offsets(fimtorch.Network):
        ...     def __init__(self):
        ...         super().__init__()
        ...         self.phases = torch.nn.Parameter(torch.zeros(30))
        ...
        ...     def design(self, problem, scheme):
        ...         theta, d = fimtorch.start_surface(problem, scheme)
        ...         theta = theta * torch.exp(1j * self.phases)
        ...         return fimtorch.zero_forcing(problem, theta, d), theta, d
        >>> W, theta, d = Offsets()(problem, "ris")
    """

    depth: int | None = None  # its layers, if it states them; those that `design` yields are counted
    takes_soundings = False  # if so, the channel of its problem is a `Sounding`
    _arguments: dict[str, Any]

    def __new__(cls, *arguments: object, **named: object) -> Self:
        network = super().__new__(cls)
        names = list(inspect.signature(cls.__init__).parameters)[1:]
        vars(network)["_arguments"] = dict(zip(names, arguments, strict=False)) | named
        return network

    def __init__(self, **settings: Any) -> None:
        super().__init__()
        self.settings = settings or self._arguments

    def design(self, problem: Problem, scheme: str) -> Triple | Iterator[Triple]:
        """Return W [B, L, K, M] in √W, theta [B, N] and d [B, N] in wavelengths.

        Or yield them after each layer, which gives a history, `layer_loss` and the picture of the layers.
        The problem is in double precision and physical units, so scale its arrays and call
        `.float()` before they enter a layer. Autograd works here, also after the training.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a method design(problem, scheme)")

    @property
    def by_design(self) -> bool:
        """Whether `design` does the work, for which a `System` must carry its problem."""
        return type(self).forward is Network.forward

    def __call__(self, problem: object, *arguments: Any, **named: Any) -> Any:
        """Return (W, theta, d) within all limits, with gradients, for `network(problem, scheme=None)`.

        A `System` in place of the problem goes to `forward`.
        """
        if not isinstance(problem, Problem):
            return super().__call__(problem, *arguments, **named)
        return self._solve(problem, *arguments, **named)

    def _solve(self, problem: Problem, scheme: str | None = None) -> Triple:
        self.check(problem)
        problem.check()
        system = system_for(problem, scheme, self.by_design)
        found = self.predict(system).design
        W = (
            found.beams
            if isinstance(system, ProblemAdapter)
            else in_watts(found.beams, problem.power.double())
        )
        return project(problem, W, found.phases, found.shape, system.scheme)

    def layers_of(self, problem: Problem, scheme: str) -> list[Triple]:
        """Call `design`, and return each design that it returns or yields, as tensors."""
        recording = torch.is_grad_enabled()
        with naming(type(self).__name__), torch.inference_mode(False), torch.enable_grad():
            problem = problem.map(torch.clone)  # tensors that were made for inference cannot enter autograd
            found = self.design(problem, scheme)
            layers = [as_design(problem, x) for x in (found if isinstance(found, Iterator) else [found])]
            if not layers:
                raise InputError("design: yielded nothing, expected (W, theta, d) after each layer")
        self.depth = len(layers) if isinstance(found, Iterator) else self.depth
        return layers if recording else [(W.detach(), theta.detach(), d.detach()) for W, theta, d in layers]

    def forward(self, system: System, trace: bool = False) -> Prediction:
        """Choose the variables that `system` leaves free, at unit power and noise."""
        problem = system.problem
        is_adapter = isinstance(system, ProblemAdapter)
        assert problem is not None
        layers = self.layers_of(problem, system.scheme.name)
        designs = [
            Design(W if is_adapter else unit_beams(W, problem.power), theta, d) for W, theta, d in layers
        ]
        if not inspect.isgeneratorfunction(self.design):
            return Prediction(designs[-1])
        start = system.start() if isinstance(system, ProblemAdapter) else _start_of(system.actual())
        return Prediction.of_layers(system, [start, *designs], trace, {})

    def predict(self, system: System | ProblemAdapter, trace: bool = False) -> Prediction:
        """Call `forward`, and project its design onto the feasible set."""
        prediction: Prediction = self(system, trace=trace)
        return replace(prediction, design=system.feasible(prediction.design))

    @property
    def lacks(self) -> Feature:
        """The features that this network cannot handle, and that the plan therefore refuses."""
        return Feature.ROBUST if self.by_design else BEYOND_THE_PAPER

    def check(self, problem: Problem) -> None:
        """Refuse a problem that this network cannot be trained for or run on."""
        takes = Feature.SOUNDING if self.takes_soundings else Feature.NONE
        unsupported = self.lacks | Feature.SOUNDING
        if not self.by_design:
            unsupported |= Feature.GROUPS | Feature.ANTENNAS | Feature.SCENE
        refuse_lacking(type(self).__name__, unsupported & features_of(problem) & ~takes, problem)
        if takes not in features_of(problem):
            raise InputError(f"{type(self).__name__}: takes soundings, found a channel; set pilots.slots")

    def check_robust(self, error: CsiError | Samples) -> None:
        """Refuse an error that this network cannot allow for. One that can reads `System.posterior`."""
        refuse_lacking(type(self).__name__, self.lacks & error.features, None)

    @property
    def is_robust(self) -> bool:
        return Feature.ROBUST not in self.lacks or type(self).check_robust is not Network.check_robust

    def entries(self, problem: Problem) -> int:
        """Return the working memory per drop, as in `Solver.entries`: here a hidden layer per element."""
        return 16 * problem.sizes["N"]


def _start_of(system: System) -> Design:
    """Return the paper's start: the system's own surface, with zero forcing."""
    return Design(zero_forcing(system.at(system.shape).effective(system.phases)), system.phases, system.shape)


def find_network(name: object) -> type[Network]:
    """Return the network class of that name: one in `models/`, or any subclass that has been imported."""
    for module in pkgutil.iter_modules(models.__path__):
        importlib.import_module(f"{models.__name__}.{module.name}")
    classes = {}
    pending = Network.__subclasses__()
    while pending:
        cls = pending.pop()
        classes[cls.__name__] = cls
        pending += cls.__subclasses__()
    if name not in classes:
        raise InputError(
            f"holds a network of the class {name}; name that class, as solver.network=MODULE.{name}"
        )
    return classes[str(name)]


def features(*columns: Float[Tensor, "..."]) -> Float[Tensor, "... F"]:
    """Stack the columns on a new last axis, as bounded single-precision inputs that pass no gradient."""
    stacked = torch.stack(torch.broadcast_tensors(*(x.detach().float() for x in columns)))
    return stacked.clamp_(-4, 4).movedim(0, -1)


def quiet_linear(inputs: int, outputs: int) -> nn.Linear:
    """Return an output layer that starts near zero."""
    layer = nn.Linear(inputs, outputs)
    nn.init.normal_(layer.weight, std=0.01)
    nn.init.zeros_(layer.bias)
    return layer
