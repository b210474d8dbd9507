"""The envelope theorem gives a solver's first derivative. It gives no second one, so asking for it raises."""

from typing import Any

import torch
from torch import Tensor


class FirstOrder(torch.autograd.Function):
    """The identity, whose gradient cannot be differentiated again."""

    @staticmethod
    def forward(context: Any, value: Tensor) -> Tensor:
        context.save_for_backward(value)
        return value.clone()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:
        # It takes the value as an input, so that every second derivative by the problem has to pass it.
        return _Refused.apply(gradient, *context.saved_tensors) if torch.is_grad_enabled() else gradient


class _Refused(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, gradient: Tensor, value: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> None:
        raise RuntimeError(
            "a solver's value has no second derivative, which would need the movement of the design itself;"
            " take finite differences of its gradient"
        )


def first_order(value: Tensor) -> Tensor:
    return FirstOrder.apply(value) if value.requires_grad else value
