"""The base of every model, and the pieces that they share."""

import importlib
import pkgutil
from dataclasses import dataclass, field
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn

from fimtorch.errors import check_choice
from fimtorch.learning import models
from fimtorch.solvers.system import Design, System


@dataclass
class Prediction:
    """A network's answer, and its progress if asked to `trace`. Only the answer is required."""

    design: Design
    layer_wsr: list[Float[Tensor, " B"]] = field(default_factory=list)  # true, of each layer's input
    step_sizes: dict[str, Float[Tensor, ""]] = field(default_factory=dict)


class Network(nn.Module):
    """A map from CSI to a feasible (W, theta, d).

    A subclass passes its constructor's arguments, all primitive, to this constructor, so that a
    checkpoint can build it again.
    """

    depth = 1  # what `Solution.iterations` reports

    def __init__(self, **settings: Any) -> None:
        super().__init__()
        self.settings = settings

    def forward(self, system: System, trace: bool = False) -> Prediction:
        """Choose the variables that `system` leaves free."""
        raise NotImplementedError


def find_network(name: object) -> type[Network]:
    """The class of that name: one in `models/`, or any subclass that has been imported."""
    for module in pkgutil.iter_modules(models.__path__):
        importlib.import_module(f"{models.__name__}.{module.name}")
    classes, pending = {}, Network.__subclasses__()
    while pending:
        cls = pending.pop()
        classes[cls.__name__] = cls
        pending += cls.__subclasses__()
    check_choice("model", name, classes)
    return classes[str(name)]


def features(*columns: Float[Tensor, "..."]) -> Float[Tensor, "... F"]:
    """Bounded single-precision inputs along a new last axis. No gradient flows back into them."""
    stacked = torch.stack(torch.broadcast_tensors(*(x.detach().float() for x in columns)))
    return stacked.clamp_(-4, 4).movedim(0, -1)


def quiet_linear(inputs: int, outputs: int) -> nn.Linear:
    """An output layer that starts near zero."""
    layer = nn.Linear(inputs, outputs)
    nn.init.normal_(layer.weight, std=0.01)
    nn.init.zeros_(layer.bias)
    return layer
