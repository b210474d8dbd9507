"""The stages for a scene: searches with a free W, from the designs of simpler scenes."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

from fimtorch.algorithms.common.task import Task
from fimtorch.algorithms.free.search import Race
from fimtorch.algorithms.plain import Plain
from fimtorch.model.apertures.layout import Layout
from fimtorch.solvers.plan.ascents import STIFF
from fimtorch.solvers.plan.free import ROUGH, keeping_floors
from fimtorch.solvers.plan.planner import Planner, on_flat_surface, or_flat, restated
from fimtorch.solvers.stages import restatements, scene_starts
from fimtorch.solvers.stages.free import FreeBeams
from fimtorch.solvers.stages.scenes import (
    AsPlain,
    WithPhaseShifters,
    has_other_responses,
    with_phase_shifters,
)
from fimtorch.solvers.stages.stage import Best, Restate, Restated, Retry, Stage
from fimtorch.solvers.stages.starts import OnlyAStart, RandomPlacements, RandomStarts

# The kernels solve a placement far faster than a search improves it, so each start is the best of several.
PLACEMENTS = 3
# The luck of many elements averages out. So an aperture of up to `FEW_ELEMENTS` gets more starts.
FEW_ELEMENTS = 16
PLACED_STARTS, PLACED_STARTS_IF_FEW = 2, 4
TIGHT = 0.05  # times the tolerance, for a start: the kernels follow a narrow valley far faster than a search
MOST_SUBSETS = 3  # of the stations of a cell-free network
STARTS_IN_A_CHAIN = 4  # random ones: the plain problem knows nothing of what one surface sends to the next
RANDOM_SEARCHES = 3  # whole ones, for users with several antennas
# Below these rates of the best user, in bit/s/Hz, one more stream gains next to nothing. A connected surface
# gives each stream the gain of all its elements, so there a stream pays far sooner.
USEFUL_RATE, USEFUL_RATE_IF_CONNECTED = 4.0, 0.5


def plain_sample(task: Task) -> Task:
    """The plain task of a scene's first group, which is all that a plan needs."""
    return Plain(task[: task.groups.size]).restated()


def scene_search(planner: Planner, task: Task) -> Stage:
    """Solve a scene as one surface if it amounts to one, and else search from the design of a simpler one."""
    plain = Plain(task)
    if plain.is_exact:
        return AsPlain(planner(plain_sample(task)))
    return _with_baselines(planner, task, _Searches(planner, task, plain).stages())


def physical_search(planner: Planner, task: Task) -> Stage:
    """Solve cells with coupling or spherical waves, by a search from the design for their fast form."""
    warm = task.start is not None
    simpler = () if warm else (restated(planner, task, "as a sum of plane waves", restatements.fast_form),)
    random = 0 if warm else _random_starts(task.allowed.layout)
    engine = planner.search_engine(task)
    found = FreeBeams("free W", engine, planner.solver, (), simpler, random, True, warm, Race)
    return _with_baselines(planner, task, found)


def robust_search(planner: Planner, task: Task) -> Stage:
    """Search the mean over the channels that an estimate leaves possible, from the design on the estimate."""
    warm = task.start is not None
    nominal = (
        () if warm else (restated(planner.with_tolerance(ROUGH), task, "on the estimate", Task.nominal),)
    )
    engine = planner.search_engine(task)
    found = FreeBeams("free W over the CSI error", engine, planner.solver, (), nominal, 0, True, warm, Race)
    return found if warm else or_flat(planner, task, found)


def _with_baselines(planner: Planner, task: Task, found: Stage) -> Stage:
    """Add the flat surface where it may win, and the designs that keep a floor on the rates."""
    if task.start is not None:
        return found
    allowed = task.allowed
    if allowed.can_be_flat and (allowed.d_max < STIFF or allowed.limits_free_variables):
        found = Best(on_flat_surface(planner, task), found)
    return keeping_floors(planner, task, found)


@dataclass(frozen=True)
class _Searches:
    """The searches on a scene that is more than one surface."""

    planner: Planner
    task: Task
    plain: Plain

    def stages(self) -> Stage:
        """Return a first search, and a second for the drops that may gain by more streams."""
        task = self.task
        if task.start is not None:
            return self._search("free W", is_warm=True)
        if task.problem.objective.serves_everyone:
            return self._first_search()
        connected = any(not x.response.has_phases for x in self.plain.surfaces)
        doubt = scene_starts.streams_off(USEFUL_RATE_IF_CONNECTED if connected else USEFUL_RATE)
        return Retry(
            self._first_search(), doubt, Restated(self._more_streams(), scene_starts.placed_as_before)
        )

    def _first_search(self) -> Stage:
        task, plain = self.task, self.plain
        if has_other_responses(task):
            shifters = WithPhaseShifters(self.planner(self._with_phase_shifters))
            return self._search("free W", fallbacks=[shifters], random=_random_starts(plain.layout))
        simpler = AsPlain(self.planner(self._plain_sample))
        count = _placed_starts(plain)
        placed = [RandomPlacements(simpler, PLACEMENTS, f"placement {number}") for number in range(count)]
        random = 0 if placed else _random_starts(plain.layout)
        random = STARTS_IN_A_CHAIN if plain.leaves_out_links else random
        return self._search("free W", placed, [simpler, *_subsets_of_stations(plain, simpler)], random)

    def _more_streams(self) -> Stage:
        """A search hardly ever wakes a stream, so it starts from designs that have more of them."""
        task, plain = self.task, self.plain
        several_users = len(plain.layout.users) > 1
        several_antennas = task.problem.user_antennas > 1
        seeds = [self._plain_seed("under less noise", scene_starts.quieter)]
        if several_users:
            seeds.append(self._plain_seed("for proportional fairness", scene_starts.fair))
        if several_antennas and has_other_responses(task):
            fitted = self._search("free W", [self._plain_seed("", restatements.unchanged)])
            seeds.append(Restated(fitted, scene_starts.quieter, "under less noise"))
        found = self._search("free W from more streams", seeds)
        if several_users and several_antennas and plain.movers_left_out:
            # Such starts overtake the others too late for a race, so each gets a whole search.
            return Best(
                found, RandomStarts(self._search("free W", is_warm=True), RANDOM_SEARCHES, "all streams")
            )
        return found

    def _search(
        self,
        name: str,
        seeds: Sequence[Stage] = (),
        fallbacks: Sequence[Stage] = (),
        random: int = 0,
        is_warm: bool = False,
    ) -> Stage:
        engine = self.planner.search_engine(self.task)
        return FreeBeams(
            name,
            engine,
            self.planner.solver,
            tuple(seeds),
            tuple(fallbacks),
            random,
            relaxes=True,
            is_warm=is_warm,
            searching=Race,
        )

    @functools.cached_property
    def _with_phase_shifters(self) -> Task:
        return with_phase_shifters(self.task[: self.task.groups.size])

    @functools.cached_property
    def _plain_sample(self) -> Task:
        return plain_sample(self._with_phase_shifters if has_other_responses(self.task) else self.task)

    def _plain_seed(self, heading: str, change: Restate) -> Stage:
        """The design of the plain problem after a change."""
        responds = has_other_responses(self.task)
        stages = self.planner.with_tolerance(TIGHT)(change(self._plain_sample))
        seed = AsPlain(OnlyAStart(Restated(stages, change, heading)))
        return WithPhaseShifters(seed) if responds else seed


def _placed_starts(plain: Plain) -> int:
    sizes = [x.elements for x in plain.movers_left_out]
    if not sizes:
        return 0
    return PLACED_STARTS_IF_FEW if min(sizes) <= FEW_ELEMENTS else PLACED_STARTS


def _random_starts(layout: Layout) -> int:
    """A small scene has few elements to make up for a poor local optimum, and costs little."""
    elements = layout.powered_elements
    return 2 if elements <= FEW_ELEMENTS // 2 else int(elements < FEW_ELEMENTS)


def _subsets_of_stations(plain: Plain, simpler: Stage) -> list[Stage]:
    """Under one budget for all, a weak station may take a part that its own budget cannot pay for."""
    counts = range(1, len(plain.layout.stations))[:MOST_SUBSETS] if plain.merged else ()
    return [
        Restated(
            simpler,
            functools.partial(scene_starts.strongest_stations, count=count),
            f"with the {count} strongest of the stations",
        )
        for count in counts
    ]
