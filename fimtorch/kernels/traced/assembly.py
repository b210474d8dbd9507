"""Turns a tape into a program: prunes it, moves constant work out of its loop, and lays out its memory."""

import bisect
import itertools
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fimtorch.kernels.language.structs import WIDE
from fimtorch.kernels.traced import opcodes as op
from fimtorch.kernels.traced.opcodes import AFTER, BEFORE, BEFORE_JUMPS, JUMP, STEP
from fimtorch.kernels.traced.tape import Instruction, merged_axes
from fimtorch.kernels.traced.views import Buffer, View


class Program(NamedTuple):
    code: np.ndarray  # [instructions, WORDS]
    sections: np.ndarray  # where each begins, and where the last ends
    addresses: dict[Buffer, int]  # in packs, within the memory of the buffer's precision
    sizes: tuple[int, int]  # of the memories in single and in double precision

    @property
    def megabytes(self) -> float:
        return WIDE * (4 * self.sizes[0] + 8 * self.sizes[1]) / 1e6


def assemble(
    instructions: Sequence[Instruction],
    inputs: Collection[Buffer],
    outputs: Collection[Buffer],
    carried: Collection[Buffer],
) -> Program:
    """Return the program that fills the outputs. The `carried` buffers change within its loop."""
    ordered = _hoisted(_needed(instructions, outputs), carried)
    addresses, sizes = _allocated(ordered, inputs, outputs)
    by_section: list[list[list[int]]] = [[] for _ in range(AFTER + 1)]
    for instruction in ordered:
        by_section[instruction.section] += _encoded(instruction, addresses)
    code = np.array(list(itertools.chain(*by_section)), np.int64).reshape(-1, op.WORDS)
    return Program(code, np.cumsum([0, *map(len, by_section)]), addresses, sizes)


def _closure(first: Collection[Buffer], following: dict[Buffer, list[Buffer]]) -> set[Buffer]:
    found = set(first)
    waiting = list(found)
    while waiting:
        new = set(following.get(waiting.pop(), ())) - found
        found |= new
        waiting += new
    return found


def _needed(instructions: Sequence[Instruction], outputs: Collection[Buffer]) -> list[Instruction]:
    sources = defaultdict[Buffer, list[Buffer]](list)
    for x in instructions:
        sources[x.out.buffer] += (a.buffer for a in x.inputs)
    needed = _closure([*outputs, *(x.out.buffer for x in instructions if x.opcode == op.GUARD)], sources)
    return [x for x in instructions if x.out.buffer in needed]


def _hoisted(instructions: Sequence[Instruction], carried: Collection[Buffer]) -> list[Instruction]:
    """Move the loop's instructions that give the same result in each step to before it."""
    readers = defaultdict[Buffer, list[Buffer]](list)
    for x in (x for x in instructions if x.section in (STEP, JUMP)):
        for a in x.inputs:
            readers[a.buffer].append(x.out.buffer)
    earlier = {STEP: BEFORE, JUMP: BEFORE_JUMPS}
    changing = _closure(carried, readers)
    moved = (
        x._replace(section=earlier[x.section]) if x.section in earlier and x.out.buffer not in changing else x
        for x in instructions
    )
    return sorted(moved, key=lambda x: x.section)


def _allocated(
    instructions: Sequence[Instruction], inputs: Collection[Buffer], outputs: Collection[Buffer]
) -> tuple[dict[Buffer, int], tuple[int, int]]:
    """Give each buffer an address. Those never in use together share memory, to stay in the cache."""
    first, last = dict[Buffer, int](), dict[Buffer, int]()
    for number, x in enumerate(instructions):
        for view in (*x.inputs, x.out):
            first.setdefault(view.buffer, number)
            last[view.buffer] = number
    end = len(instructions)
    loop = [number for number, x in enumerate(instructions) if x.section in (STEP, JUMP)]
    for buffer in outputs:
        first.setdefault(buffer, -1)
        last[buffer] = end
    ending = defaultdict[int, list[Buffer]](list)
    for buffer in first:
        if buffer.values is not None:
            first[buffer], last[buffer] = -1, end
        elif buffer in inputs:
            first[buffer] = -1
        if loop and first[buffer] < loop[0] <= last[buffer]:
            last[buffer] = max(last[buffer], loop[-1])
        ending[last[buffer]].append(buffer)

    addresses: dict[Buffer, int] = {}
    used: tuple[list[tuple[int, int]], ...] = ([], [])  # the stretches in use, in order, by precision
    sizes = [1, 1]
    freed = -1
    for buffer in sorted(first, key=lambda x: (first[x], -last[x])):
        for old in itertools.chain(*(ending[number] for number in range(freed, first[buffer]))):
            used[old.is_double].remove((addresses[old], addresses[old] + old.size))
        freed = max(freed, first[buffer])
        address = 0
        for start, stop in used[buffer.is_double]:
            if start - address >= buffer.size:
                break
            address = stop
        addresses[buffer] = address
        bisect.insort(used[buffer.is_double], (address, address + buffer.size))
        sizes[buffer.is_double] = max(sizes[buffer.is_double], address + buffer.size)
    return addresses, (sizes[0], sizes[1])


def _encoded(instruction: Instruction, addresses: dict[Buffer, int]) -> Iterator[list[int]]:
    """Encode an instruction, as several if it has more axes than one can loop over."""
    opcode, out, inputs = instruction[:3]
    views: tuple[View, ...] = (out, *inputs)
    starts = [addresses[x.buffer] + x.offset for x in views]
    none = (0,) * len(views)
    if opcode >= op.GUARD:  # its lengths are the capacity of the memory, and the size of a vector
        ring = out if opcode <= op.REMEMBER else inputs[0]
        axes = [(ring.shape[0], none), (1, none), (1, none), (ring.shape[1] // 2 - 1, none)]
    else:
        by_axis = [[x.strides[axis] for x in views] for axis in range(len(out.shape))]
        axes = list(zip(*merged_axes([*out.shape, 1], [*by_axis, none]), strict=True))
        axes.sort(key=lambda x: x[0])  # the longest innermost
        if opcode >= op.SUM:
            axes.append((inputs[0].shape[-1], (0, *(x.strides[-1] for x in inputs))))
        axes = [(1, none)] * (op.AXES - len(axes)) + axes
    outer, inner = axes[: -op.AXES], axes[-op.AXES :]
    for place in itertools.product(*(range(length) for length, _ in outer)):
        words = [opcode, int(out.is_double), *(length for length, _ in inner)]
        for n, start in enumerate(starts):
            shift = sum(i * steps[n] for i, (_, steps) in zip(place, outer, strict=True))
            words += [start + shift, *(steps[n] for _, steps in inner)]
        yield words + [0] * (op.WORDS - len(words))
