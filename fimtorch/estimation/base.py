"""The base class of every estimator."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from fimtorch.errors import InputError, check_integer, naming, warn
from fimtorch.estimation.pilots import sounding_of
from fimtorch.model.axes import filler, require
from fimtorch.model.channel import Channel
from fimtorch.model.chunks import drops_within_memory, map_chunks, split, worker_count
from fimtorch.model.ensemble import Samples
from fimtorch.model.problem import Problem
from fimtorch.model.sounding import Sounding
from fimtorch.model.tensors import abs2, floor

SAMPLES = 128
STANDS_OUT = 4.0  # standard deviations, by which a drop's energy must exceed that of its noise
NOISY_SHARE = 0.5  # of the drops


class Estimator:
    """A channel estimator, called as `estimator(sounding) -> Problem`.

    Your own implements `estimate`, and perhaps `sample`.

    If it is a `torch.nn.Module` too, its estimate keeps its gradient.

    Examples:
        >>> class DirectOnly(fimtorch.Estimator):
        ...     def estimate(self, problem):
        ...         return problem.channel.without_paths()
        >>> DirectOnly()(fimtorch.Pilots(16).sound(problem)).channel.direct.shape
        torch.Size([8, 2, 2, 2, 4])
    """

    morphs = True  # whether its estimates say how the channel changes with the shape

    def estimate(self, problem: Problem) -> Channel:
        """Estimate the channel of a chunk of drops. `problem.channel` is a `Sounding` in double precision."""
        raise NotImplementedError(f"{type(self).__name__} needs a method estimate(problem)")

    def sample(self, problem: Problem, count: int) -> Channel:
        """Draw `count` consecutive channels for each drop, from those that its sounding leaves possible."""
        raise InputError(f"robust: {type(self).__name__} has no method sample(problem, count)")

    def entries(self, problem: Problem, count: int) -> int:
        """Return the working memory of `count` channels of one drop, in complex numbers."""
        return (count + problem.sizes["T"]) * problem.channel.direct[0].numel()

    def __call__(self, problem: Problem) -> Problem:
        """Return the problem with the estimated channel in place of its sounding. Every solver takes it."""
        estimate = problem.double().replace(channel=self._in_chunks(self.estimate, problem, 1))
        _warn_of_noise(problem)
        return estimate

    def posterior(self, problem: Problem, samples: int = SAMPLES) -> Samples:
        """Sample the channels that a sounding leaves possible. A solver takes the result as `robust`.

        Examples:
            >>> sounding, sparse = fimtorch.Pilots(16).sound(problem), fimtorch.Sparse()
            >>> solution = fimtorch.Joint()(sparse(sounding), robust=sparse.posterior(sounding))
        """
        check_integer("pilots.samples", samples, 1, 2**15)
        drawn = self._in_chunks(lambda x: self.sample(x, samples), problem, samples)
        return Samples.of(drawn, samples, sounding_of(problem).known)

    def _in_chunks(self, function: Callable[[Problem], Channel], problem: Problem, copies: int) -> Channel:
        sounding_of(problem)
        learns = isinstance(self, torch.nn.Module) and torch.is_grad_enabled()
        problem = problem.double().ungrouped().map(torch.clone if learns else torch.detach)
        problem.check()

        def one(drops: slice) -> Channel:
            return self._checked(function(problem[drops]), problem[drops], copies)

        chunks = split(len(problem), drops_within_memory(self.entries(problem, copies), problem.device))
        first, *_ = parts = map_chunks(one, chunks, worker_count(problem.device))
        arrays = [x.arrays() for x in parts]
        joined = first.replace(**{name: _joined(name, [x[name] for x in arrays]) for name in arrays[0]})
        return joined if learns else joined.map(torch.detach)

    def _checked(self, found: object, problem: Problem, copies: int) -> Channel:
        sounding = problem.channel
        found = found.channel if isinstance(found, Problem) else found
        expected: dict[str, int] = {axis: sounding.sizes[axis] for axis in "LKMN"}
        expected["B"] = copies * len(problem)
        with naming(type(self).__name__):
            is_sounding = isinstance(found, Sounding)
            if is_sounding or not (isinstance(found, Channel) and found.sizes.items() >= expected.items()):
                raise InputError(f"returned {str(found)[:200]}, expected a Channel with {expected}")
            arrays: dict[str, Tensor] = found.arrays()
            for name, x in arrays.items():
                require(name, x, x.isfinite(), "finite numbers")
        return found


def _joined(name: str, parts: list[Tensor]) -> Tensor:
    """Concatenate the drops of an array, and pad those that have fewer paths than others."""
    longest = [max(lengths) for lengths in zip(*(x.shape[1:] for x in parts), strict=True)]

    def padded(x: Tensor) -> Tensor:
        lacking = [n - own for n, own in zip(longest, x.shape[1:], strict=True)]
        return (
            pad(x, [n for after in reversed(lacking) for n in (0, after)], value=filler(name))
            if any(lacking)
            else x
        )

    return torch.cat(list(map(padded, parts)))


def _warn_of_noise(problem: Problem) -> None:
    """Warn if half or more of the drops' soundings hold only noise.

    An estimator fits even pure noise, and a design then promises a rate that no true channel gives.
    """
    sounding = sounding_of(problem)
    heard = (abs2(sounding.sounded) / floor(sounding.sounding_noise)[:, None, None, :, :, None]).flatten(1)
    is_noise = (heard.mean(1) - 1) * heard.shape[1] ** 0.5 < STANDS_OUT
    if is_noise.double().mean() >= NOISY_SHARE:
        warn(
            f"pilots: the soundings of {int(is_noise.sum())} of {len(problem)} drops hold nothing but noise;"
            " sound with more slots or more power"
        )
