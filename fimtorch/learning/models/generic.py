"""The usual black-box baselines: a multilayer perceptron, and a convolutional network over the surface."""

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from fimtorch.errors import InputError, check_integer
from fimtorch.learning.black_box import OUTPUTS, check_viewable, design_of, view
from fimtorch.learning.network import Network
from fimtorch.model.problem import Problem

INPUT_NORM = 5.0  # of the MLP's inputs together, so that the usual learning rate suits any number of them
_OTHER_SIZE = "was built for other numbers of users or elements; train one for each size"


class _Generic(Network):
    """A black-box network. It takes the sizes of the first problem it sees, and a checkpoint keeps them."""

    first: nn.Module

    def __init__(self, layers: int, hidden: int) -> None:
        check_integer("model.layers", layers, 1, 64)
        check_integer("model.hidden", hidden, 1, 8192)
        super().__init__(layers=layers, hidden=hidden)
        self.depth = layers + 1

    def check(self, problem: Problem) -> None:
        super().check(problem)
        check_viewable(type(self).__name__, problem)

    def _checked_inputs(self, x: Tensor) -> Tensor:
        """Return x, after checking that it has as many inputs as the first layer was built for."""
        weight = self.first.weight
        if not isinstance(weight, nn.UninitializedParameter) and weight.shape[1] != x.shape[1]:  # type: ignore[index]
            raise InputError(_OTHER_SIZE)
        return x


class MLP(_Generic):
    """A perceptron on all elements' inputs side by side. A linear path runs beside the hidden layers."""

    def __init__(self, layers: int = 2, hidden: int = 256) -> None:
        super().__init__(layers, hidden)
        self.first = nn.LazyLinear(hidden)
        self.hidden = nn.Sequential(
            *(x for _ in range(layers - 1) for x in (nn.SiLU(), nn.Linear(hidden, hidden))), nn.SiLU()
        )
        self.last, self.linear = nn.LazyLinear(0), nn.LazyLinear(0, bias=False)

    def design(self, problem: Problem, scheme: str) -> tuple[Tensor, Tensor, Tensor]:
        x = self._checked_inputs(view(problem).flatten(1))
        x = x * INPUT_NORM / x.shape[1] ** 0.5
        count = OUTPUTS * problem.sizes["N"]
        if not is_lazy(self.last.weight) and len(self.last.weight) != count:  # with fewer users, x may fit
            raise InputError(_OTHER_SIZE)
        self.last.out_features = self.linear.out_features = count
        outputs = self.last(self.hidden(self.first(x))) + self.linear(x)
        return design_of(problem, scheme, outputs.unflatten(1, (-1, OUTPUTS)))


class CNN(_Generic):
    """Residual 3 × 3 convolutions over the grid of elements, each of which also sees the surface's mean."""

    def __init__(self, layers: int = 4, hidden: int = 48) -> None:
        super().__init__(layers, hidden)
        self.first, self.last = nn.LazyConv2d(hidden, 1), nn.Conv2d(hidden, OUTPUTS, 1)
        self.local = nn.ModuleList(nn.Conv2d(hidden, hidden, 3, padding=1) for _ in range(layers))
        self.mixing = nn.ModuleList(nn.Conv2d(2 * hidden, hidden, 1) for _ in range(layers))

    def design(self, problem: Problem, scheme: str) -> tuple[Tensor, Tensor, Tensor]:
        x = self.first(self._checked_inputs(view(problem).mT.unflatten(2, problem.channel.grid[::-1])))
        for local, mixing in zip(self.local, self.mixing, strict=True):
            seen = nn.functional.silu(local(x))
            x = x + mixing(torch.cat([seen, seen.mean((2, 3), keepdim=True).expand_as(seen)], 1)) / 2
        return design_of(problem, scheme, self.last(x).flatten(2).mT)
