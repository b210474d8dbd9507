"""Tensor primitives, in the forms that measured fastest on batches of tiny arrays."""

import hashlib
import math
from collections.abc import Callable, Iterable
from functools import lru_cache, reduce, wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from jaxtyping import Bool, Complex, Float, Inexact, Shaped
from torch import Tensor

from fimtorch.errors import InputError

# Up to this length, adding slices beats `Tensor.sum`, and it keeps the memory order.
SHORT_AXIS = 16
# On fewer entries an operation costs more to issue than to run, so the form with the fewest is fastest.
# The CPU's value is measured; the GPU's is a guess.
FEW_ENTRIES = {"cpu": 4096, "cuda": 16_000_000}
# CUDA's `eigh` is reported to fail on more than about 32,000 matrices in one call.
EIGH_AT_ONCE = 16_384
# Once `torch.set_num_threads` has been called, a CPU's batched LU of more than 149 rows fails, hangs or is
# wrong (pytorch/pytorch#142815). So matrices with more rows than this are factorised one at a time.
LU_BATCHED_ROWS = 128

TensorLike = Tensor | np.ndarray

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def as_tensor(name: str, x: object) -> Tensor:
    """Return a tensor as it is, or copy anything else that holds numbers into one."""
    if isinstance(x, Tensor):
        return x
    try:
        array = np.asarray(x)
        return torch.from_numpy(np.array(array, array.dtype.newbyteorder("="), order="C"))
    except (TypeError, ValueError):
        raise InputError(f"{name}: found {str(x)[:60]!r}, expected an array of numbers") from None


def as_index(drops: object) -> slice | Tensor:
    """Convert any way of naming some drops to a slice or an index tensor. One index gives a batch of one."""
    if isinstance(drops, slice):
        return drops
    index = as_tensor("index", drops)
    if index.is_floating_point() or index.ndim > 1:
        raise IndexError(
            f"found an index of type {index.dtype} and shape {list(index.shape)}, expected drops"
        )
    return (index if index.dtype == torch.bool else index.long()).reshape(-1)


def placed(x: Tensor, *targets: str | torch.device | torch.dtype | None) -> Tensor:
    """Move x to a device or a precision or both, as `Tensor.to` does. Complex numbers stay complex."""
    for target in targets:
        x = cast(x, target.to_real()) if isinstance(target, torch.dtype) else x.to(target)
    return x


def constant(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Cache a function's tensors, so that a solver's steps copy nothing to the device. Do not write to them.

    Fake tensors, with which torch traces a program, are never kept.
    """
    cached: Callable[..., Result] = lru_cache(256)(torch.inference_mode(False)(function))

    @wraps(function)
    def call(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        is_fake = torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.FAKE) is not None
        return (function if is_fake else cached)(*arguments, **named)

    return call


def phasor(angle: Float[Tensor, "*S"]) -> Complex[Tensor, "*S"]:
    """exp(j·angle), several times faster than `torch.exp` on a CPU."""
    return torch.complex(angle.cos(), angle.sin())


def abs2(x: Complex[Tensor, "*S"]) -> Float[Tensor, "*S"]:
    """|x|², with a finite gradient at 0."""
    return torch.addcmul(x.real.square(), x.imag, x.imag)


def floor(x: Float[Tensor, "*S"]) -> Float[Tensor, "*S"]:
    """A non-negative `x`, raised just enough to divide by it or take its logarithm."""
    return x.clamp_min(torch.finfo(x.dtype).tiny ** 0.75)


def unit(x: Complex[Tensor, "*S"]) -> Complex[Tensor, "*S"]:
    """x / |x|, and 1 where x is 0."""
    return torch.sgn(x) + (x == 0)


def is_few(entries: int, like: Tensor) -> bool:
    """Return whether so few entries cost less to compute than an operation costs to issue."""
    return entries <= FEW_ENTRIES["cpu" if like.is_cpu else "cuda"]


def total(x: Inexact[Tensor, "..."], dim: int) -> Inexact[Tensor, "..."]:
    """The sum over an axis that is usually short."""
    length = x.shape[dim]
    at_once = length > SHORT_AXIS or (length > 2 and is_few(x.numel(), x))
    return x.sum(dim) if at_once else reduce(torch.add, x.unbind(dim))


def times(fresh: Inexact[Tensor, "..."], other: Inexact[Tensor, "..."]) -> Inexact[Tensor, "..."]:
    """The product, in the memory of `fresh` unless a transform such as `vmap` forbids that."""
    return fresh * other if torch._C._are_functorch_transforms_active() else fresh.mul_(other)


def contract(a: Inexact[Tensor, "..."], b: Inexact[Tensor, "..."], dim: int) -> Inexact[Tensor, "..."]:
    """The sum of a·b over a short axis, without forming a large broadcast product."""
    few = a.shape[dim] > 2 and is_few(math.prod(map(max, a.shape, b.shape)), a)
    if few or torch._C._are_functorch_transforms_active():
        return (a * b).sum(dim)
    first, *rest = zip(a.unbind(dim), b.unbind(dim), strict=True)
    result = first[0] * first[1]
    for x, y in rest:
        result.addcmul_(x, y)
    return result


def eigh(x: Inexact[Tensor, "*S M M"]) -> tuple[Float[Tensor, "*S M"], Inexact[Tensor, "*S M M"]]:
    """Return `torch.linalg.eigh` of a batch of any size."""
    if x.shape[:-2].numel() <= EIGH_AT_ONCE:
        return tuple(torch.linalg.eigh(x))
    values, vectors = zip(*map(torch.linalg.eigh, x.flatten(0, -3).split(EIGH_AT_ONCE)), strict=True)
    return torch.cat(values).view(x.shape[:-1]), torch.cat(vectors).unflatten(0, x.shape[:-2])


def _fits_batched_lu(matrix: Tensor) -> bool:
    return not matrix.is_cpu or matrix.shape[-1] <= LU_BATCHED_ROWS or matrix.shape[:-2].numel() <= 1


def solve(matrix: Inexact[Tensor, "*S M M"], right: Inexact[Tensor, "*S M R"]) -> Inexact[Tensor, "*S M R"]:
    """Return matrix⁻¹·right. A singular matrix gives numbers that are not finite, and no error."""
    if _fits_batched_lu(matrix):
        return torch.linalg.solve_ex(matrix, right).result  # noqa: TID251
    return torch.stack([solve(*pair) for pair in zip(matrix, right, strict=True)])


def inverse(matrix: Inexact[Tensor, "*S M M"]) -> Inexact[Tensor, "*S M M"]:
    """Return matrix⁻¹. A singular matrix gives numbers that are not finite, and no error."""
    if _fits_batched_lu(matrix):
        return torch.linalg.inv_ex(matrix).inverse  # noqa: TID251
    return torch.stack([inverse(one) for one in matrix])


def drops_innermost(x: Shaped[Tensor, "B *S"], dtype: torch.dtype | None = None) -> Shaped[Tensor, "B *S"]:
    """The same array, stored so that neighbours in memory belong to neighbouring drops.

    Element-wise operations keep this order and then vectorise across drops, which is several
    times faster than looping over axes of length 2 or 4.
    """
    if is_few(16 * x.numel(), x):
        return x.to(dtype or x.dtype)
    moved = x.movedim(0, -1).to(dtype or x.dtype, memory_format=torch.contiguous_format)
    return moved.contiguous().movedim(-1, 0)


def choose(
    mask: Bool[Tensor, " B"], a: Shaped[Tensor, "B *S"], b: Shaped[Tensor, "B *S"]
) -> Shaped[Tensor, "B *S"]:
    """Return `a` in the drops where `mask` holds, and `b` in the rest."""
    return torch.where(mask.view(-1, *[1] * (a.ndim - 1)), a, b)


def digest(tensors: Iterable[Tensor], *settings: object) -> str:
    """A hash of tensors' values and of settings' text."""
    state = hashlib.sha256(repr(settings).encode())
    for x in tensors:
        state.update(x.numpy(force=True).tobytes())
    return state.hexdigest()


def cast(x: Shaped[Tensor, "*S"], real: torch.dtype) -> Shaped[Tensor, "*S"]:
    """Change precision. Complex stays complex; integers and masks stay as they are."""
    if x.is_complex():
        return x.to(real.to_complex())
    return x.to(real) if x.is_floating_point() else x


def straight_through(rounded: Inexact[Tensor, "*S"], x: Inexact[Tensor, "*S"]) -> Inexact[Tensor, "*S"]:
    """`rounded`, with the gradient of `x`."""
    return rounded.detach() + (x - x.detach()) if x.requires_grad else rounded


class _Turned(torch.autograd.Function):
    """x·exp(j·angle). The backward pass needs no sine or cosine, so it takes a third of autograd's time."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, angle: Tensor) -> Tensor:
        return x * phasor(angle)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        context.save_for_backward(output)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[None, Tensor]:
        return None, (gradient * context.saved_tensors[0].conj()).imag.contiguous()


def turned(x: Complex[Tensor, "*S"], angle: Float[Tensor, "*S"]) -> Complex[Tensor, "*S"]:
    """x·exp(j·angle)."""
    return _Turned.apply(x, angle) if angle.requires_grad and not x.requires_grad else x * phasor(angle)
