"""Sets up the model about a design: its chart, and the curvature in each of its variables."""

import math
from dataclasses import replace

import torch
from jaxtyping import Float
from torch import Tensor

from fimtorch.algorithms.common.blocks import RATE_VARIANCE
from fimtorch.algorithms.free.chart import LEAST_CURVATURE, LEVEL, OWN, BeamChart, Chart, Parts, Z
from fimtorch.algorithms.free.model import FreeModel, variables_of
from fimtorch.algorithms.free.records import Bounds, Feedback, ReceivedDesign, Scorer
from fimtorch.algorithms.joint.evaluation import Point
from fimtorch.model.apertures.aperture import Aperture
from fimtorch.model.apertures.layout import Layout
from fimtorch.model.groups import Members
from fimtorch.model.routes.noisy import AnyRoutes, NoisyRoutes
from fimtorch.model.tensors import abs2, cast, floor

SURFACE_STEP = 2.0  # over the curvature that one element has if W stays
NUDGE = {torch.float32: 1e-3, torch.float64: 1e-8}  # wavelengths, for the rate at which a move turns a term
COUPLED_STIFFNESS = (
    0.5  # of a move, in rate²: no phase undoes what it does to the part of a term that is fixed
)
OWN_NUDGES = (1e-6, 1e-3)  # the least and the most, of the range of a user's own variable
LONGEST_OWN_STEP, LEAST_OWN_CURVATURE = 0.25, 0.05  # where the score seems straight in such a variable
TIGHT, BEYOND = 0.99, 1.5  # a budget binds from this share on, and the origin then lies this far beyond it


def model_about(
    start: ReceivedDesign,
    feedback: Feedback,
    routes: AnyRoutes,
    layout: Layout,
    bounds: Bounds,
    scorer: Scorer,
) -> tuple[FreeModel, Point]:
    """Return the model whose variables are 0 at `start`, and its point there, given the feedback there."""
    origin = start.map(lambda x: x.flatten(0, 1))
    pairs = zip(vars(origin).values(), feedback.gradients, strict=True)
    by = ReceivedDesign(*(torch.zeros_like(x) if by is None else by.flatten(0, 1) for x, by in pairs))
    channel = routes.displaced(origin.d).channel(origin.theta)[1]
    sharing = Members(bounds.drop.shape[1] if "W" in bounds.shared else 1)
    beams = BeamChart.about(layout, origin, by, channel, sharing)
    chart = Chart.about(beams, origin.theta, origin.d, bounds, routes.working(origin.d).dtype)
    low, high = (
        torch.cat(list(x.values()), 1).unflatten(0, bounds.drop.shape) for x in (chart.low, chart.high)
    )
    zero = variables_of(torch.zeros_like(low))

    # The first evaluation ignores the budgets that only scale a design, to see whether they bind.
    loose = replace(
        chart, theta=chart.theta * math.sqrt(TIGHT) if layout.amplifiers else chart.theta, pool=None
    )
    combines = start.amplitudes.numel() > 0
    model = FreeModel(low, high, torch.ones_like(low), lambda _: feedback, routes, loose, combines)
    point = model.evaluate(zero)
    shear, curvature = _fit_apertures(model, point, by)
    in_z = 2 * layout.amplitudes(beams.curvature).square().expand_as(origin.W)
    curvature |= {Z: in_z.flatten(1).repeat(1, 2), LEVEL: beams.curvature}
    if OWN in chart.low:
        curvature[OWN] = _own_curvature(replace(model, scorer=scorer, chart=chart))
    scale = 1 / chart.vector(curvature).clamp_min(LEAST_CURVATURE)
    idle = {
        (kind, name): torch.ones_like(x)
        for (kind, name), x in chart.low.items()
        if kind == "turn" and name not in layout.in_theta
    }
    gradient = chart.split(point.gradient.view_as(low).flatten(0, 1))
    chart = _beyond_budgets(replace(chart, shear=shear), origin, gradient)
    model = replace(model, scale=scale * (1 - chart.vector(idle)), chart=chart)
    return replace(model, scorer=scorer), model.evaluate(zero)


def _own_curvature(model: FreeModel) -> Float[Tensor, "rows V"]:
    """Return the curvature in the shares of a user's own variables, from a nudge of all at once."""
    chart = model.chart
    below, above = -chart.low[OWN], chart.high[OWN]
    nudge = (torch.minimum(below, above) / 10).clamp(*OWN_NUDGES) * torch.where(above > below, 1, -1)
    here, there = (
        chart.split(model.evaluate(variables_of(chart.vector({OWN: x}))).gradient.view(len(nudge), -1))[OWN]
        for x in (0 * nudge, nudge)
    )
    return ((there - here) / nudge).abs() + here.abs() / LONGEST_OWN_STEP + LEAST_OWN_CURVATURE


def _beyond_budgets(chart: Chart, origin: ReceivedDesign, gradient: Parts) -> Chart:
    """Return the chart with its origin beyond the budgets that bind.

    Those budgets scale the design back, so the steps meet no kink there.
    """
    layout = chart.layout
    members = chart.members
    beams = chart.beams

    def setting(x: Aperture, own: Tensor) -> Tensor:
        if x not in layout.amplifiers or (key := ("step", x.name)) not in gradient:
            return own
        spent = origin.amplified[:, layout.amplifiers.index(x), None]
        spent = members.largest(spent) if "theta" in chart.shared else spent
        binds = (spent > TIGHT * x.response.power) & (gradient[key].sum(1, True) > 0)
        return torch.where(binds, BEYOND * own, own)

    if chart.pool is not None:
        binds = (members.common(beams.power) > TIGHT * chart.pool) & (members.common(gradient[LEVEL]) > 0)
        beams = replace(beams, boost=torch.where(binds, BEYOND**2, 1).to(beams.power))
    return replace(chart, theta=layout.each_surface(chart.theta, setting), beams=beams)


def _fit_apertures(model: FreeModel, point: Point, by: ReceivedDesign) -> tuple[dict[str, Tensor], Parts]:
    """Return each aperture's shear, and its variables' curvatures. `joint.evaluation` has the reasons."""
    chart = model.chart
    layout = chart.layout
    terms, described = model.terms(point)
    shear: dict[str, Tensor] = {}
    curvature = Parts()
    for x in (layout.apertures[name] for name in dict.fromkeys(name for _, name in chart.low if name)):
        turn, step, move = ((kind, x.name) for kind in ("turn", "step", "move"))
        axes = x.movement.axes if x.movement and move in chart.low else ()
        rate: Tensor | float = math.tau
        if x in described:
            none = model.routes.working(chart.d.new_zeros(len(chart.d), x.elements, 3))
            nudge = NUDGE[none.dtype]
            along_each = nudge * torch.eye(3, dtype=none.dtype, device=none.device)
            nudges = torch.stack([none[0, 0], *(along_each[axis] for axis in axes)])
            found = terms(x, none, nudges)
            term, *nudged = cast(found.turning, torch.float64).unbind(1)
            size = (abs2(term) + floor(abs2(term).mean((1, 2), keepdim=True))).sqrt() / SURFACE_STEP
            if axes:
                turning = torch.stack([(a * term.conj()).imag.sum(2) for a in nudged], 2) / nudge
                rates = turning / floor(abs2(term).sum(2, True))
                shear |= {x.name: chart.common(turn, rates)} if turn in chart.low else {}
                rate = rates.square().mean(1, keepdim=True).sqrt()
        else:
            size = _typical_term(model, point, x)[:, None, None].expand(-1, 1, x.elements) / SURFACE_STEP

        whole = size.sum(1)
        curvature[turn] = size.flatten(1)
        if x.name in layout.in_theta and x in described:
            curvature[turn] = curvature[turn] + by.theta[:, layout.in_theta[x.name]].abs()
        if step in chart.low:
            kinds, others = divmod(chart.low[step].shape[1], x.elements)
            curvature[step] = whole[:, :1] if others else whole.repeat(1, kinds)
        if axes:
            fixed: Tensor | float = 1.0
            if x.name in shear:
                fixed = chart.high[turn].view(len(whole), -1, x.elements)[:, 0, :, None] == 0
            fixed = fixed + COUPLED_STIFFNESS * bool(x.coupling)
            stiffness = (whole[..., None] * (RATE_VARIANCE + rate**2 * fixed)).expand(-1, -1, len(axes))
            curvature[move] = stiffness.flatten(1) + by.d[:, layout.in_d[x.name]].abs()
    return shear, curvature


def _typical_term(model: FreeModel, point: Point, surface: Aperture) -> Float[Tensor, " rows"]:
    routes = model.routes.displaced(model.chart.d)
    assert isinstance(routes, NoisyRoutes)  # in the fast form, every element has a term
    return routes.typical_term(surface, point.term.flatten(0, 1), point.by_path.flatten(0, 1))
