"""Draw channels from a posterior, and find the gradient of a fixed design's objective on each."""

import numpy as np

from fimtorch.kernels.case import Case, case_arrays, describe, read_direct, read_paths
from fimtorch.kernels.goal import differentiate_value
from fimtorch.kernels.joint.following import Following, power_gradients
from fimtorch.kernels.language.arrays import after
from fimtorch.kernels.language.functions import conj, where
from fimtorch.kernels.language.jit import kernel
from fimtorch.kernels.language.structs import (
    NARROW,
    Struct,
    array,
    given,
    narrow,
    part,
    setting,
    wide,
)
from fimtorch.kernels.links import effective, element_terms, merge, path_gradient
from fimtorch.kernels.rates import is_user_lane, receive
from fimtorch.kernels.rows import combine
from fimtorch.kernels.system import Design, System, free_surface
from fimtorch.model.ensemble import Posterior

NEGLIGIBLE_SIZE = 1e-30  # a size of paths whose inverse single precision could not hold


class Sampler(Struct):
    """The kernels' form of a `Posterior`.

    Each drop's arrays are one row of real numbers, the uncertain ones first.
    """

    mean = given(float)
    centres = given(float)  # of the uncertain part, `modes` for each drop
    modes = setting(int)
    spread = given(float)
    noise = given(float)
    numbers = given(float)  # one row, of which the arrays of `case` are parts
    length = setting(int)
    uncertain = setting(int)
    surface_off = setting(bool)
    case = part(Case)
    following = part(Following)  # only its reception and its derivatives
    by_path = array(complex, "I UB", NARROW, double=False)


class Gradient(Struct):
    beams = narrow(complex, "U MB")
    angle = wide(float, "NB")
    shape = wide(float, "NB")


def give_posterior(sampler: Sampler, posterior: Posterior, batches: int) -> None:
    """Hand a posterior to the kernels, with the random numbers for this many batches."""
    mean, spread = case_arrays(posterior.mean), case_arrays(posterior.mean, posterior.real_spreads())
    names = [*spread, *(name for name, x in mean.items() if name not in spread and x.dtype.kind in "fc")]
    means, spreads = (
        [x.reshape(len(x), -1).view(float) for x in arrays]
        for arrays in (map(mean.__getitem__, names), spread.values())
    )
    ends = np.cumsum([x.shape[1] for x in means])
    numbers = np.zeros(ends[-1])
    noise = posterior.noise(batches).numpy()
    parts = zip(names, np.split(numbers, ends[:-1]), strict=True)
    sampler.case.give(1, {name: x.view(mean[name].dtype) for name, x in parts})
    describe(sampler.case, posterior.mean)
    sampler.give_flat(mean=np.hstack(means), spread=np.hstack(spreads), numbers=numbers, noise=noise)
    drawn = dict(zip(posterior.names, (x.flatten(0, 1) for x in posterior.centres), strict=False))
    rows = [x.reshape(len(x), -1).view(float) for x in case_arrays(posterior.mean, drawn).values()]
    centres = np.hstack(rows or means[: len(spread)])
    sampler.give_flat(centres=centres)
    sampler.set(length=len(numbers), uncertain=posterior.entries, modes=len(centres) // len(posterior.mean))


@kernel
def draw(s: System, sampler: Sampler, drop: int, sample: int, design: Design) -> None:
    """Read one of `Posterior.members` into the links, at the surface of `design`."""
    mean = after(sampler.centres, (drop * sampler.modes + sample % sampler.modes) * sampler.uncertain)
    spread = after(sampler.spread, drop * sampler.uncertain)
    sign = 1.0 - 2 * (sample % 2)
    noise = after(sampler.noise, sample // 2)
    for k in range(sampler.uncertain):
        sampler.numbers[k] = mean[k] + spread[k] * noise[k] * sign
    read_direct(sampler.case, 0, s.links)
    if not sampler.surface_off:
        out_size = (
            s.links.out_size if s.links.out_size > NEGLIGIBLE_SIZE else 1.0
        )  # an estimate may have no path
        in_size = s.links.in_size if s.links.in_size > NEGLIGIBLE_SIZE else 1.0  # and a link may be blocked
        read_paths(sampler.case, 0, s.links, out_size, in_size, design.shape)
    merge(s.links, design.shape, False)
    effective(s.links, design.phases)


@kernel
def value_of(s: System, sampler: Sampler, design: Design) -> float:
    """Return the design's objective in units of `wsr_unit`, on the channel that was drawn last."""
    r = sampler.following.reception
    wsr = receive(r, s.links.channel_t, design.beams, s.weights)
    return s.goal.value(wsr, r.rates, design.beams, s.wsr_unit)


@kernel
def add_gradient(s: System, sampler: Sampler, design: Design, out: Gradient) -> None:
    """Add to `out` the gradient of the last `value_of`, without a factor of 2."""
    f = sampler.following
    links = s.links
    if s.goal.rule:
        differentiate_value(s.goal, 1 / s.goal.typical)
        for j in range(s.U):
            for a in range(s.MB):
                out.beams[j, a] += design.beams[j, a] * s.goal.by_spent[j // s.K]
    power_gradients(f, s.goal.by_rate if s.goal.rule else s.weights)
    for j in range(s.U):
        for v in range(s.UB):
            by_power = where(is_user_lane(f.by_signal[v], j, v), f.by_signal[v], -f.interference_cost[v])
            f.by_response[j, v] = conj(f.reception.response[j, v]) * by_power
        for a in range(s.MB):
            out.beams[j, a] += conj(combine(f.by_response[j], s.UB, links.channel[j // s.K], a))
    if not free_surface(s):
        return
    for b in range(s.L):
        for v in range(s.UB):
            for m in range(s.M):
                x = f.by_channel_t.zero
                for j in range(b * s.K, (b + 1) * s.K):
                    x += f.by_response[j, v] * design.beams.at[j, m]
                f.by_channel_t[b, m, v] = x
    path_gradient(links, f.by_channel_t, sampler.by_path)
    for n in range(s.NB):
        term, first, _ = element_terms(links, sampler.by_path, n)
        out.angle[n] -= (term * design.phases[n]).imag
        out.shape[n] -= (first * design.phases[n]).imag
