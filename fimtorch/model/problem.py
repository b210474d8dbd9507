"""A batch of problems: a channel, an objective and hardware limits. Equation (16)."""

import cmath
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import torch
from jaxtyping import Bool, Complex, Float, Int, Shaped
from torch import Tensor

from fimtorch.errors import InputError, check_integer, overridden
from fimtorch.model import draws
from fimtorch.model.apertures.layout import Layout
from fimtorch.model.axes import AXES, LIMITS, PER_USER, SPACING, match_axes, require
from fimtorch.model.channel import Channel
from fimtorch.model.constraints import Constraint, are_met
from fimtorch.model.element_links import AnyLinks, links_of
from fimtorch.model.groups import Groups
from fimtorch.model.hardware import Hardware
from fimtorch.model.mapped_links import MappedLinks
from fimtorch.model.objectives import Objective, SumRate
from fimtorch.model.physics.coupling import warn_of_solved_distance
from fimtorch.model.rates import amplitudes
from fimtorch.model.reception import Data, MatrixReception, Reception
from fimtorch.model.roles import Role, Roles
from fimtorch.model.routes.noisy import AnyRoutes, LinkRoutes, NoisyRoutes, VariedRoutes
from fimtorch.model.splitting import SplitRoles, why_not_widened, widened, with_silent_receivers
from fimtorch.model.tensors import TensorLike, abs2, as_index, as_tensor, cast, digest, placed
from fimtorch.model.variables import OwnVariables, Variable, prefixed

Beams = Shaped[TensorLike, "B L *K M"]
Surface = Shaped[TensorLike, "B N"]
_WATTS = "; it is in watts, so convert it if this is dBm: 10^(dBm/10 − 3)"


class Problem:
    """Optimise an objective under Σ_k ‖W[b,k]‖² ≤ power[b], |theta| = 1 and |d| ≤ d_max.

    NumPy arrays serve wherever tensors do.

    Examples:
        >>> mine = fimtorch.Problem(problem.channel, power=1.0, noise=1e-11)
        >>> mine.wsr(best.W, best.theta, best.d).shape
        torch.Size([8])

    Args:
        channel: B drops.
        power: Watts per base station: a scalar, [L] or [B, L].
        noise: Watts per user: a scalar, [L, K] or [B, L, K].
        weights: A scalar, [L, K] or [B, L, K], used as given.
        theta0: [B, N] phases of the first start and of `random_phase`; drawn if omitted.
        keys: [B] integers that seed each drop's random choices; those of seed 0 if omitted.
        hardware: The resolution of phases and displacements; continuous if omitted.
        objective: Default: the weighted sum rate, Σ weights·log2(1 + SINR).
        constraints: What every answer must keep, or else be flagged as not `feasible`.
        role: [K] or [L, K] names or codes of `Role`; all users if omitted. The others have the weight 0.
        groups: Consecutive drops that share a surface, or just how many do. They also share their key.
        user_antennas: R. Each R consecutive receivers of the channel are then one user, who gets up to R
            streams. W is [B, L, K, R, M], and noise, weights, roles and rates are the K users'.
        data: Arrays with the drops first, by name, that an objective or constraint reads as `x.data`.
        variables: Further `Variable`s to choose, by name.
    """

    def __init__(
        self,
        channel: Channel,
        *,
        power: float | TensorLike,
        noise: float | TensorLike,
        weights: float | TensorLike = 1.0,
        theta0: TensorLike | None = None,
        keys: TensorLike | None = None,
        hardware: Hardware | None = None,
        objective: Objective | None = None,
        constraints: Sequence[Constraint] = (),
        role: Any = None,
        groups: Groups | int | None = None,
        user_antennas: int = 1,
        data: Mapping[str, TensorLike] | None = None,
        variables: Mapping[str, Variable] | None = None,
    ) -> None:
        self.channel = channel
        self.sizes = channel.sizes
        check_integer("user_antennas", user_antennas, 1, LIMITS["R"])
        self.user_antennas = int(user_antennas)
        if self.sizes["K"] % user_antennas:
            raise InputError(
                f"user_antennas: found {user_antennas}, which does not divide the channel's"
                f" {self.sizes['K']} receivers per cell"
            )
        if user_antennas > 1:
            self.sizes = self.sizes | {"K": self.sizes["K"] // self.user_antennas, "R": self.user_antennas}
        self.hardware = hardware or Hardware()
        self.objective = SumRate() if objective is None else objective
        if not isinstance(self.objective, Objective):
            raise InputError(
                f"objective: found {objective!r}, expected an instance such as fimtorch.MaxMin()"
            )
        if not isinstance(constraints, list | tuple) or not all(
            isinstance(x, Constraint) for x in constraints
        ):
            raise InputError(
                f"constraints: found {constraints!r}, expected a list such as [fimtorch.MinRate(1)]"
            )
        self.constraints = tuple(constraints)
        self.roles = Roles.of("role", role, self.sizes["L"], self.sizes["K"])
        self.groups = (
            groups if isinstance(groups, Groups) else Groups(1 if groups is None else groups)
        ) or Groups()
        self.groups.check_count(len(self))
        if channel.transmits and self.hardware.phase_bits is not None:
            raise InputError("hardware.phase_bits: a morphing transmitter has no phase shifters")
        self.power: Float[Tensor, "B L"] = self._per_drop("power", power)
        self.noise: Float[Tensor, "B L K"] = self._per_drop("noise", noise)
        self._weights = self._per_drop("weights", weights)  # a copy with other roles needs them all
        self.weights: Float[Tensor, "B L K"] = self.roles.only_users(self._weights)
        keys = draws.drop_keys(len(self), seed=0) if keys is None else keys
        self.keys: Int[Tensor, " B"] = as_tensor("keys", keys).to(self.device, torch.int64)
        match_axes({"keys": self.keys.shape}, self.sizes)
        self.keys = self.groups.of_reference(self.keys)
        if theta0 is None and channel.transmits:
            theta0 = torch.ones(len(self), self.sizes["N"])
        theta0 = self._drawn_phases() if theta0 is None else theta0
        self.theta0: Complex[Tensor, "B N"] = as_tensor("theta0", theta0).to(channel.direct)
        match_axes({"theta0": self.theta0.shape}, self.sizes)
        self.data = self._checked_data({} if data is None else data)
        self.variables = variables if isinstance(variables, OwnVariables) else OwnVariables(variables)
        self.held: dict[str, Tensor] = {}  # see `at`

    def _checked_data(self, data: Mapping[str, TensorLike]) -> dict[str, Tensor]:
        if not isinstance(data, Mapping) or not all(isinstance(x, str) and x.isidentifier() for x in data):
            raise InputError(
                f"data: found {str(data)[:60]!r}, expected arrays by name, such as {{'angle': x}}"
            )
        arrays = {name: as_tensor(f"data: {name}", x) for name, x in data.items()}
        for name, x in arrays.items():
            if x.shape[:1] != (len(self),):
                raise InputError(
                    f"data: {name}: found shape {list(x.shape)}, expected the B={len(self)} drops first"
                )
        return {name: cast(x.to(self.device), self.power.dtype) for name, x in arrays.items()}

    def _drawn_phases(self) -> Complex[Tensor, "B N"]:
        return draws.circle(self.keys, "theta0", self.sizes["N"])

    def _shape_of(self, name: str) -> list[int]:
        return [self.sizes[axis] for axis in AXES[name]]

    def _per_drop(self, name: str, value: float | TensorLike) -> Tensor:
        full = self._shape_of(name)
        x = as_tensor(name, value).to(self.device, self.channel.direct.dtype.to_real())
        if list(x.shape) not in ([], full[1:], full):
            raise InputError(f"{name}: found shape {list(x.shape)}, expected a scalar, {full[1:]} or {full}")
        return x.expand(full)

    @property
    def device(self) -> torch.device:
        return self.channel.direct.device

    @property
    def role(self) -> Int[Tensor, "L K"]:
        """Each receiver's `Role`, as an integer code."""
        return self.roles.tensor(self.device)

    @property
    def criteria(self) -> tuple[Objective | Constraint, ...]:
        """The objective and the constraints."""
        return (self.objective, *self.constraints)

    @property
    def all_data(self) -> dict[str, Tensor]:
        """The problem's `data`, what the objective and constraints derive from the channel, and `held`."""
        derived = (x.derived_data(self) for x in self.criteria)
        return {
            name: x for arrays in (*derived, self.data, prefixed(self.held)) for name, x in arrays.items()
        }

    @property
    def has_constraints(self) -> bool:
        """Whether the problem has constraints, or its objective has targets of its own."""
        return bool(self.constraints or self.objective.constraints)

    def __len__(self) -> int:
        return self.sizes["B"]

    def __repr__(self) -> str:
        limits = "" if self.hardware == Hardware() else f", {self.hardware}"
        limits += "".join(f", {x}" for x in (*self.constraints, *filter(None, [self.groups])))
        limits += f", variables={list(self.variables)}" * bool(self.variables)
        limits += f", user_antennas={self.user_antennas}" * (self.user_antennas > 1)
        return (
            f"Problem({type(self.channel).__name__}({self.channel.extra_repr()}), {self.objective}{limits})"
        )

    @property
    def kind(self) -> str:
        """The words by which a message names problems like this one."""
        return f"a {type(self).__name__} of {self.channel.title}"

    def _own_arrays(self) -> dict[str, Tensor]:
        names = ("power", "noise", "weights", "theta0", "keys")
        return {name: getattr(self, name) for name in names} | {"weights": self._weights}

    def arrays(self) -> dict[str, Tensor]:
        """Every array, the channel's included, under its name in a case file."""
        return self.channel.arrays() | self._own_arrays() | {"weights": self.weights}

    def replace(self, **changes: Any) -> Self:
        """A copy with some of the constructor's arguments changed."""
        kept: dict[str, Any] = {
            "channel": self.channel,
            "hardware": self.hardware,
            "objective": self.objective,
        }
        # A subclass of an earlier release may not know these.
        kept |= {"constraints": self.constraints} if self.constraints else {}
        kept |= {} if self.roles.all_users else {"role": self.roles}
        kept |= {"groups": self.groups} if self.groups else {}
        kept |= {"user_antennas": self.user_antennas} if self.user_antennas > 1 else {}
        kept |= {"data": self.data} if self.data else {}
        kept |= {"variables": self.variables} if self.variables else {}
        kept |= self._own_arrays()
        if changes.get("groups") and not self.groups and "theta0" not in changes and self.has_drawn_phases:
            kept["theta0"] = None
        kept |= changes
        if not kept.get("variables"):
            kept.pop("variables", None)
        new = type(self)(**kept)
        new.held = self.held
        return new

    def at(self, variables: Mapping[str, TensorLike]) -> Self:
        """Return the problem with its variables held at these values, such as a solution's `variables`.

        Any solver takes it, and its `value` and `rates` are differentiable in the values.
        """
        return self.holding(self.variables.checked(variables, len(self))).replace(variables=None)

    def holding(self, values: Mapping[str, Tensor]) -> Self:
        """Return a copy in which the criteria and the channel read these values of the variables."""
        held = {name: x.to(self.power) for name, x in values.items()}
        new = self.replace(channel=self.channel.holding(held))
        new.held = held
        return new

    @property
    def has_drawn_phases(self) -> bool:
        return torch.allclose(self.theta0, self._drawn_phases().to(self.theta0))

    def per_antenna(self) -> Self:
        """Return the problem in which each antenna of a user is a user of its own."""
        if self.user_antennas == 1:
            return self
        noise, weights, role = (
            x.repeat_interleave(self.user_antennas, -1)
            for x in (self.noise, self._weights, self.roles.tensor())
        )
        return self.replace(user_antennas=1, noise=noise, weights=weights, role=role)

    @property
    def can_probe(self) -> bool:
        """Whether probing streams can be added. A user's own class may count on the problem's receivers."""
        built_in = all(type(x).__module__.startswith("fimtorch.") for x in self.criteria)
        return built_in and not why_not_widened(self.channel)

    @property
    def extra_streams(self) -> int:
        """How many streams of each base station have no receiver: any that probe, and then a common one."""
        probing = max(x.probing_streams(self) for x in self.criteria)
        probing_streams = probing if probing and self.can_probe else 0
        adds_common_stream = self.objective.splits and not self.roles.splits
        return probing_streams + adds_common_stream

    def with_silent_receivers(self) -> Self:
        """The problem in which each of the `extra_streams` has a receiver, which hears nothing."""
        if not (count := self.extra_streams):
            return self
        codes = tuple((*row, *[int(Role.EAVESDROPPER)] * count) for row in self.roles.codes)
        return self.replace(
            channel=widened(self.channel, count * self.user_antennas),
            noise=torch.cat([self.noise, *[self.noise[..., :1]] * count], 2),
            weights=with_silent_receivers({"weights": self._weights}, count)["weights"],
            role=SplitRoles(codes, self.objective, self.constraints) if self.objective.splits else codes,
        )

    def by_user(self, W: Complex[Tensor, "B L KR M"]) -> Complex[Tensor, "B L K *R M"]:
        """Reshape W from the solvers' form, with a station's streams on one axis, to the public shape."""
        return W if self.user_antennas == 1 else W.unflatten(2, (-1, self.user_antennas))

    def by_stream(self, W: Tensor) -> Tensor:
        """Reshape W from the public shape to the solvers' form, with a station's streams on one axis.

        A W without the `extra_streams` gets silent ones.
        """
        if self.extra_streams and W.ndim > 3:
            W = W.flatten(2, -2)
            lacking = self.design_sizes["K"] - W.shape[2]
            fits = 0 < lacking <= self.extra_streams * self.user_antennas
            return with_silent_receivers({"W": W}, lacking * fits)["W"]
        if self.user_antennas == 1:
            return W
        shape = [self.sizes[axis] for axis in "BLKRM"]
        if list(W.shape[1:]) not in (shape[1:], list(self.channel.direct.shape[2:])):
            raise InputError(f"W: found shape {list(W.shape)}, expected [B, L, K, R, M] = {shape}")
        return W.flatten(2, -2)

    @property
    def design_sizes(self) -> dict[str, int]:
        """The axis lengths of a design: of W as `by_stream` returns it, of theta and of d."""
        return self.channel.sizes | {"K": self.channel.sizes["K"] + self.extra_streams * self.user_antennas}

    def alike_at_a_user(self, name: str, x: Tensor) -> Tensor:
        """Give all of a user's antennas the first one's entries of x, if `name` is an array of angles."""
        if self.user_antennas == 1 or name not in PER_USER:
            return x
        return x[..., :: self.user_antennas, :].repeat_interleave(self.user_antennas, -2)

    def without_surfaces(self) -> Self:
        """The problem under the scheme `none`, where no surface takes any of the stations' power."""
        return self

    def ungrouped(self) -> Self:
        return self.replace(groups=None) if self.groups else self

    def map(self, function: Callable[..., Tensor], *others: Self) -> Self:
        """A copy with `function` applied to each array, along with its counterparts in `others`."""
        arrays = [x._own_arrays() for x in (self, *others)]
        changed: dict[str, Any] = {name: function(*(x[name] for x in arrays)) for name in arrays[0]}
        if self.data:
            changed["data"] = {name: function(*(x.data[name] for x in (self, *others))) for name in self.data}
        new = self.replace(channel=self.channel.map(function, *(x.channel for x in others)), **changed)
        new.held = {name: function(*(x.held[name] for x in (self, *others))) for name in self.held}
        return new

    def __getitem__(self, drops: Any) -> Self:
        """Select some of the drops. One index gives a batch of one. Groups must stay whole."""
        index = as_index(drops)
        self.groups.check_index(index, len(self))
        return self.map(lambda x: x[index])

    def to(
        self, device: str | torch.device | torch.dtype | None = None, dtype: torch.dtype | None = None
    ) -> Self:
        """A copy on another device or in another precision. Complex arrays stay complex."""
        return self.map(lambda x: placed(x, device, dtype))

    def double(self) -> Self:
        """A copy in double precision."""
        return self.map(lambda x: cast(x, torch.float64))

    def digest(self) -> str:
        """A hash of everything in the problem."""
        hardware = self.hardware.phase_bits, self.hardware.shape_levels
        return digest(
            [*self.arrays().values(), *self.data.values(), *self.held.values()],
            sorted(self.sizes.items()),
            self.channel.grid,
            self.channel.d_max,
            hardware,
            *[] if self.hardware.max_slope is None else [self.hardware.max_slope],
            *[] if type(self.objective) is SumRate else [self.objective],
            *[] if self.channel.is_path_sum else [type(self.channel).__name__, self.channel.settings],
            *[] if self.roles.all_users else [self.roles],
            *self.constraints,
            *self.channel.blocks,
            *[] if self.channel.element_spacing == SPACING else [("spacing", self.channel.element_spacing)],
            *filter(None, [self.groups]),
            *self.data,
            *((name, x.numbers.tolist()) for name, x in self.variables.items()),
        )

    def check(self) -> None:
        """Refuse values that have no meaning. Solvers and file readers call this."""
        for each in self.criteria:
            if each.needs is not None and not self.roles.having(each.needs):
                raise InputError(
                    f"{getattr(each, 'setting', each)}: found no {each.needs.name.lower()} among the"
                    " receivers; name one in scenario.role, site.role, or the role of the case or problem"
                )
        for name in PER_USER if self.user_antennas > 1 else ():
            if (x := self.channel.arrays().get(name)) is not None:
                require(
                    name,
                    x,
                    ~(x - self.alike_at_a_user(name, x)).abs().gt(0),
                    "the same at all of a user's antennas",
                )
        self.channel.check_values()
        self.with_silent_receivers()  # it may refuse
        if self.channel.movable is not None:
            self.groups.check_shared("movable", self.channel.movable)
        self.groups.of_phases.check_shared("theta0", self.theta0)
        with torch.no_grad():
            arrays = self.arrays() | {f"data: {name}": x for name, x in self.all_data.items()}
            # Sums and extremes are quick to check, and the search for the culprit is not.
            for name, x in arrays.items():
                if cmath.isfinite(x.sum().item()):
                    continue
                if not (name.endswith("_range") and name in self.channel.physics_arrays):
                    require(name, x, x.isfinite(), "finite numbers")
            if self.noise.min().item() <= 0 or min(self.power.min().item(), self.weights.min().item()) < 0:
                require("power", self.power, self.power >= 0, f"at least 0{_WATTS}")
                require("noise", self.noise, self.noise > 0, f"more than 0{_WATTS}")
                require("weights", self.weights, self.weights >= 0, "at least 0")
            self._check_phases()

    def _check_phases(self) -> None:
        least, most = self.theta0.abs().aminmax()
        if least.item() < 0.995 or most.item() > 1.005:
            on_circle = (self.theta0.abs() - 1).abs() < 1e-2
            require("theta0", self.theta0, on_circle, "complex numbers of modulus 1, exp(j·phase)")

    def receive(self, W: Beams, theta: Surface, d: Surface | None = None) -> Reception:
        """Compute what a design produces, equations (12) to (15), differentiably in every input and array.

        Args:
            W: Beamformers in √W.
            theta: Reflection coefficients; zeros switch the surface off.
            d: Displacements in wavelengths; flat if omitted.
        """
        if self.extra_streams:
            return self.with_silent_receivers().receive(self.by_stream(as_tensor("W", W)), theta, d)
        theta, d = self.channel.as_surface(theta, d)
        channel = self.channel(theta, d) * self.per_antenna().noise.rsqrt()[:, None, :, :, None]
        W = self.by_stream(as_tensor("W", W).to(channel))
        return self._reception(W, theta, d, amplitudes(channel.flatten(2, 3), W))

    def _reception(self, W: Tensor, theta: Tensor, d: Tensor, received: Tensor, **more: Any) -> Reception:
        more |= {"data": Data(self.all_data), "layout": self.channel.layout}
        if self.user_antennas > 1:
            return MatrixReception.of(W, theta, d, self.weights, received, self.roles, **more)
        return Reception(W, theta, d, self.weights, abs2(received), self.roles, received=received, **more)

    def rates(self, W: Beams, theta: Surface, d: Surface | None = None) -> Float[Tensor, "B L K"]:
        """Each user's rate in bit/s/Hz. Arguments as for `receive`."""
        return self.receive(W, theta, d).rates[:, :, : self.sizes["K"]]

    def weigh(self, rates: Shaped[TensorLike, "B L K"]) -> Float[Tensor, " B"]:
        """The weighted sum of `rates`."""
        return (self.weights * as_tensor("rates", rates).to(self.device)).sum((1, 2))

    def wsr(self, W: Beams, theta: Surface, d: Surface | None = None) -> Float[Tensor, " B"]:
        """The weighted sum rate in bit/s/Hz. Arguments as for `receive`."""
        return self.weigh(self.rates(W, theta, d))

    def value(self, W: Beams, theta: Surface, d: Surface | None = None) -> Float[Tensor, " B"]:
        """The objective in its own unit. Arguments as for `receive`."""
        return self.objective.of(self.reception(W, theta, d))

    def is_feasible(self, W: Beams, theta: Surface, d: Surface | None = None) -> Bool[Tensor, " B"]:
        """Whether the constraints, and any targets of the objective, are met. Arguments as for `receive`."""
        return self.meets(self.reception(W, theta, d))

    def meets(self, x: Reception) -> Bool[Tensor, " B"]:
        """Return whether each drop meets the constraints and the objective's targets, and has a value."""
        met = self.objective.is_met(x.rates, x.weights) & are_met(self.constraints, x)
        return met & self.objective.is_defined(x)

    def reception(self, W: Beams, theta: Surface, d: Surface | None) -> Reception:
        """Return the result of `receive`, with a subclass's own rates if it overrides `rates`."""
        x = self.receive(W, theta, d)
        if overridden(self, Problem, "rates"):
            vars(x)["rates"] = self.rates(W, theta, d)
        return x

    def routes(self, real: torch.dtype | None = None) -> AnyRoutes:
        """Return the ways from the stations to the receivers, as a search with a free W evaluates them.

        With `real`, the arrays that grow with the surface are in that precision.
        """
        precision = real or torch.float64
        if self.channel.needs_routes:
            return NoisyRoutes(self.channel.routes().cast(precision), self.per_antenna().noise.flatten(1))
        if self.variables and self.channel.variables:
            links = MappedLinks.flat(self.channel)
            scaled = links.scaled(torch.ones_like(self.power), self.per_antenna().noise.flatten(1).rsqrt())
            return VariedRoutes(scaled, self.channel.layout, precision, self.variables.at)
        fast = self.replace(power=1.0).unit_links()
        return LinkRoutes(fast if real is None else fast.balanced(real), self.channel.layout, precision)

    def check_answer(self, theta: Tensor, d: Tensor) -> None:
        """Warn of a solved surface at which the model does not hold."""
        layout = self.channel.layout
        for x in layout.coupled:  # the built-in movements were checked before the solve
            if x.movement and x.elements > 1 and not type(x.movement).__module__.startswith("fimtorch."):
                warn_of_solved_distance(f"aperture {x.name}", layout.positions(x, d.detach()))

    @property
    def layout_of_parts(self) -> Layout | None:
        """The layout by which a solution names its `parts`, or None if it only has W, theta and d."""
        return self.channel.layout if self.channel.layout.has_parts else None

    def unit_links(self) -> AnyLinks:
        """The flat surface's links in units where every power budget and noise power is 1."""
        links = links_of(self.channel)
        return links.scaled(self.power.sqrt(), self.per_antenna().noise.flatten(1).rsqrt())
