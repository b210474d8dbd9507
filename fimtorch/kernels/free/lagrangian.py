"""The Lagrangian as a `Program`, for many groups at once. Torch would spend longer on it than the climb."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fimtorch.algorithms.formula import NoFormulaError, Program, transcribe
from fimtorch.algorithms.formula.objectives import ROUGH_AGREEMENT, is_built_in
from fimtorch.algorithms.formula.transcription import agree, as_reals
from fimtorch.algorithms.free.lagrangian import Lagrangian
from fimtorch.algorithms.free.records import Feedback, ReceivedDesign
from fimtorch.kernels.formula import Formula, finite, give_program, lay_constants, run, run_back
from fimtorch.kernels.language.functions import minimum
from fimtorch.kernels.language.jit import Entry, kernel
from fimtorch.kernels.language.structs import WIDE, Struct, array, given, part, per_row
from fimtorch.kernels.rows import fill_row
from fimtorch.model import draws

STATE = ("weights", "value_unit", "slack_unit", "multiplier", "penalty")  # of a `Lagrangian`
EXAMPLES = 4


class Numbers(Struct):
    x = per_row(array(float, "", WIDE))
    by = per_row(array(float, "", WIDE))


class Job(Struct):
    """Input i of group g is entry `places[i, 0]` + g·`places[i, 1]` of `arguments`, and of `gradient`."""

    formula = part(Formula)
    numbers = part(Numbers)
    places = given(int, "2")
    arguments = given(float)
    gradient = given(float)
    score = given(float)
    value = given(float)


@kernel
def evaluate(job: Job, first: int, last: int) -> None:
    """Evaluate the Lagrangian and its gradient for groups `first` to `last` − 1, across the lanes."""
    f, x, by = job.formula, job.numbers.x, job.numbers.by
    lay_constants(f, x)
    for group in range(first, last, WIDE):
        count = minimum(WIDE, last - group)
        for i in range(f.input_count):
            for lane in range(count):
                x.at[WIDE * i + lane] = job.arguments[job.places[i, 0] + (group + lane) * job.places[i, 1]]
        run(f, x)
        fill_row(by, f.length, 0.0)
        by[f.outputs[0]] = 1.0
        run_back(f, x, by)
        for lane in range(count):
            job.score[group + lane] = x.at[WIDE * f.outputs[0] + lane]
            job.value[group + lane] = x.at[WIDE * f.outputs[1] + lane]
        for i in range(f.input_count):
            by[i] = finite(by[i])
            for lane in range(count):
                job.gradient[job.places[i, 0] + (group + lane) * job.places[i, 1]] = by.at[WIDE * i + lane]


def _arguments(lagrangian: Lagrangian, trial: ReceivedDesign) -> list[Tensor]:
    return [*vars(trial).values(), *(getattr(lagrangian, name) for name in STATE), lagrangian.sharpness]


def program_of(lagrangian: Lagrangian, trial: ReceivedDesign) -> Program | None:
    """Return the Lagrangian's program, or None where torch must evaluate it.

    That is so for groups, several user antennas, a problem's data, and whatever has no formula.
    """
    if trial.d.shape[1] > 1 or trial.amplitudes.numel() or lagrangian.data:
        return None

    def judge(*arrays: Any) -> Sequence[Tensor]:
        state = dict(zip(STATE, arrays[6:-1], strict=True))
        own = replace(lagrangian, **state)
        return own.score_and_value(*own.measure(ReceivedDesign(*arrays[:6]), arrays[-1][0]))

    keys, (*first, sharpness) = draws.drop_keys(EXAMPLES, 0), (x[:1] for x in _arguments(lagrangian, trial))
    examples = [(x + 0.01) * (1 + draws.uniform(keys, str(i), *x.shape[1:])) for i, x in enumerate(first)]
    try:
        return transcribe(judge, [*examples, sharpness.expand(EXAMPLES)])
    except NoFormulaError:
        return None


class CompiledLagrangian:
    """Evaluates the Lagrangian and its gradient at its own `trial`, which the climb overwrites."""

    def __init__(self, entry: Entry, program: Program, lagrangian: Lagrangian, start: ReceivedDesign) -> None:
        arrays, self.groups, self.entry = _arguments(lagrangian, start), len(start.d), entry
        self.lagrangian = lagrangian
        sizes = np.array([as_reals(x)[0].numel() for x in arrays])
        begins = np.cumsum([0, *sizes])
        source = np.searchsorted(begins, program.inputs, "right") - 1
        places = np.stack([(self.groups - 1) * begins[source] + program.inputs, sizes[source]], 1)
        flat = torch.cat([as_reals(x).flatten() for x in arrays])
        gradient, score, value = torch.zeros_like(flat), *flat.new_empty(2, self.groups)

        def views(numbers: Tensor) -> list[Tensor]:
            parts = zip(numbers.split((self.groups * sizes).tolist()), arrays[:4], strict=False)
            return [(part.view(x.dtype) if x.is_complex() else part).view(x.shape) for part, x in parts]

        self.trial = replace(start, **dict(zip(vars(start), views(flat), strict=False)))
        used = (x if i in source else None for i, x in enumerate(views(gradient)))
        self.feedback, self.job = Feedback(score, value, (*used, None, None)), Job({}, "float64")
        give_program(self.job.formula, program)
        self.job.numbers.allocate(len(program))
        self.job.give(len(places), {"places": places})
        self.job.give_flat(
            arguments=flat.numpy(), gradient=gradient.numpy(), score=score.numpy(), value=value.numpy()
        )

    def __call__(self, _: ReceivedDesign) -> Feedback:
        self.entry(self.job.address, 0, self.groups)
        return self.feedback

    def agrees_with_torch(self) -> bool:
        """Return whether the program gives torch's score at the present `trial`. Built-in ones always do."""
        lagrangian = self.lagrangian
        if is_built_in(lagrangian.criteria.objective, *lagrangian.criteria.constraints):
            return True
        expected = lagrangian.score(*lagrangian.measure(self.trial))
        return bool(agree(self(self.trial).score.numpy(), expected.numpy(), ROUGH_AGREEMENT).all())
