"""The search for one end of an interval (Fischer and Lewis, section 2).

The end is the furthest value of one parameter at which the cost, -ℓ, can still be
as low as a threshold. Each iteration profiles a quadratic model (`subproblem`),
and steps towards that profile's root as far as the model holds (`region`).
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from skmix._solvers.quadratic import Quadratic
from skmix._solvers.rvm import obstacles
from skmix._solvers.rvm.path import FARTHEST, Path
from skmix._solvers.rvm.region import NEAR, SHORTEST, Attempt, Trial, TrustRegion
from skmix._solvers.rvm.subproblem import Parabola, Subproblem
from skmix._solvers.rvm.surface import Reparametrisation, Surface
from skmix._utils.typing import Floats

MAX_ITER = 200
# How near the threshold and the ridge an end must be, in log-likelihood. A nuisance
# parameter that runs off to infinity gains ever more slowly, so the tolerance widens
# tenfold after each count of iterations, while staying below the paper's.
TOLERANCE, _PATIENCE = 1e-6, (15, 30)
# Outside the admissible region, the search retreats unless the distance to the
# threshold halves within this many iterations.
_TRAPPED = 4
# How many oblique jumps may be turned into bounds, one within another.
_MAX_SLIDES = 4
# No difference below this many times the noise is taken as real.
_NOISE_MULTIPLE = 5.0
# A search fails if noise moves the end by over this share of its distance.
_NOISIEST = 0.01

Status = Literal["found", "bound", "unbounded", "jump", "failed", "higher"]


@dataclass(frozen=True)
class End:
    """Where a search stopped; ``"higher"`` means that it beat the known maximum."""

    x: Floats
    status: Status


@dataclass(frozen=True)
class Goal:
    """The lowest cost known, the cost at an end, and the noise in a cost."""

    best: float
    threshold: float
    noise: float = 0.0

    @property
    def near(self) -> float:
        """The least difference in cost that is neither negligible nor noise."""
        return max(NEAR, _NOISE_MULTIPLE * self.noise)

    @property
    def drowned(self) -> bool:
        """Whether the noise is too large for any end to be placed."""
        return self.noise > _NOISIEST * 2 * (self.threshold - self.best)


def region_units(model: Quadratic, scales: Floats, origin: Floats) -> Floats:
    """Return the trust region's units: conditional standard errors, with a cap."""
    largest = scales + np.abs(model.x - origin) / 4
    return np.minimum(np.abs(np.diag(model.hessian)) ** -0.5, largest)


class EndSearch:
    """Pushes parameter ``index`` in the direction ``sign``, from a start's model."""

    def __init__(
        self,
        surface: Surface,
        start: Quadratic,
        scales: Floats,
        goal: Goal,
        index: int,
        sign: float,
        slides: int = _MAX_SLIDES,
    ) -> None:
        self._surface, self._start, self._scales = surface, start, scales
        self._goal, self._index, self._sign, self._slides = goal, index, sign, slides
        self._region = TrustRegion(surface, goal.threshold, goal.near)
        self._path = Path(start.x, scales, index)
        self._furthest = Trial(start.x, start.value)  # the furthest admissible point
        self._box = surface.lower.copy(), surface.upper.copy()  # narrowed by obstacles
        self._jump: obstacles.Jump | None = None  # across the parameter of interest
        self._released_at = -np.inf
        self._last: tuple[float, float] | None = None  # progress and profile margin
        self._outside: list[float] = []  # each deficit since the last admissible point
        self._tolerance = TOLERANCE

    def run(self, max_iter: int = MAX_ITER) -> End:
        """Iterate until the end is found, or shown not to exist."""
        model = self._start
        for iteration in range(max_iter):
            widening = 10 ** sum(iteration >= count for count in _PATIENCE)
            # Noise that grows along the way is a ridge being lost in rounding.
            noise = max(min(10 * model.noise, NEAR), 2 * self._goal.noise)
            self._tolerance = max(TOLERANCE * widening, noise)
            model = replace(model, noise=max(model.noise, self._goal.noise))
            move = self._iterate(model)
            if isinstance(move, End):
                return move
            if move.cost < self._goal.best - self._goal.near:
                return End(move.x, "higher")
            if self._admissible(move) and self._ahead(move.x, self._furthest.x) >= 0:
                self._furthest = move
            if move.x is not model.x:
                model = self._expand(move, model)
        return self._give_up()

    def _iterate(self, model: Quadratic) -> Trial | End:
        units = region_units(model, self._scales, self._start.x)
        sub = Subproblem.of(model, self._box, units, self._index, self._sign)
        profile, tolerance = sub.parabola(self._goal.threshold), self._tolerance
        margin, room = self._goal.threshold - model.value, self._room(model.x)
        if margin >= 0:
            error = tolerance + sub.gain
            height = profile.q if sub.gain < margin / 10 else margin
            self._path.add(model.x, height, error)
            # The library's own likelihoods have no plateau that ends so far out.
            fragile = self._surface.smooth or sub.fragile
            if room == np.inf and self._path.endless(fragile=fragile):
                return End(self._furthest.x, "unbounded")
        self._outside = [*self._outside, -margin] if margin < -self._goal.near else []
        if len(self._outside) > _TRAPPED and -margin > self._outside[-_TRAPPED] / 2:
            return self._retreat(model)
        at_edge = room <= 0 and margin >= -tolerance
        at_threshold = abs(margin) < tolerance and profile.p < 0
        if at_edge or (at_threshold and (sub.gain < tolerance or not sub.bounded)):
            return self._conclude(sub, profile, at_edge)
        if not sub.bounded:
            attempt = self._region.ascend(sub, max(abs(margin) / 20, tolerance))
            if attempt.accepted:
                return self._pass_obstacles(sub, attempt) or attempt.accepted
        delta = self._choose(profile, model, room)
        if delta is None:
            return self._retreat(model)
        if stride := self._stride(sub, profile, delta, room):
            return stride
        attempt = self._region.advance(sub, delta)
        move = self._pass_obstacles(sub, attempt) or attempt.accepted
        if move is None and at_threshold:
            return self._conclude(sub, profile, at_edge=False)
        move = move or self._region.ascend(sub, tolerance).accepted
        return move or self._stuck(model)

    def _choose(self, profile: Parabola, model: Quadratic, room: float) -> float | None:
        """Return the paper's δ₀, kept within the box and the longest step."""
        depth = self._goal.threshold - self._goal.best
        delta = profile.step(depth)
        if delta is None:
            return None
        a, p, q = profile
        if a < 0 < p and q - p * p / (4 * a) > max(depth, q) + self._goal.near:
            delta = -p / (2 * a)  # visit what may be a higher maximum
        # The end cannot lie behind a point that is known to be admissible.
        behind = min(self._ahead(self._furthest.x, model.x), 0)
        return float(np.clip(delta, behind, min(room, self._longest(model.x))))

    def _stride(
        self, sub: Subproblem, profile: Parabola, delta: float, room: float
    ) -> Trial | None:
        """Double the last step if it brought the threshold little nearer."""
        last, progress = self._last, self._ahead(sub.model.x)
        self._last = progress, profile.q
        if last is None or progress <= last[0] or not profile.q > 0.7 * last[1] > NEAR:
            return None
        if profile.a < 0 < profile.p and delta == -profile.p / (2 * profile.a):
            return None
        room = min(room, self._longest(sub.model.x))
        doubled = min(2 * (progress - last[0]), room)
        return self._region.stride(sub, doubled, room) if doubled > delta else None

    def _conclude(
        self, sub: Subproblem, profile: Parabola, at_edge: bool
    ) -> Trial | End:
        """End here, unless the nuisance parameters can still do better."""
        model, tolerance = sub.model, self._tolerance
        here = Trial(model.x, model.value)
        whole = self._surface.lower, self._surface.upper
        obstructed = not np.array_equal(self._box, whole)
        if at_edge and not obstructed:
            return End(model.x, "bound")
        if not (sub.bounded and sub.gain < tolerance):
            attempt = self._region.ascend(sub, tolerance)
            if move := self._pass_obstacles(sub, attempt) or attempt.accepted:
                return move
        better = obstacles.probe(self._surface, sub, self._start.x, self._scales)
        if better and better.cost < model.value - tolerance:
            return better
        progress = self._ahead(model.x) / self._scales[self._index]
        if obstructed and progress > self._released_at + SHORTEST:
            # A jump or a kink that was met earlier may not apply here, so drop its
            # bound.
            self._box = self._surface.lower.copy(), self._surface.upper.copy()
            self._released_at, self._jump = progress, None
            return here
        if at_edge and self._jump:
            return End(self._jump.near.x, "jump")
        if at_edge:
            return End(model.x, "bound")
        fall = -profile.p * max(progress, 1) * self._scales[self._index]
        # The slope is itself noisy, so check it against the points passed.
        fall = min(fall, self._path.fall(model.x))
        if self._goal.noise > max(_NOISIEST * fall, TOLERANCE):
            return End(model.x, "failed")  # the profile meets the threshold too gently
        # One more step from the same model needs no new derivatives.
        x = sub.point(min(profile.step(0) or 0, self._room(model.x)))
        costs = self._surface.value(x), here.cost
        misses = [abs(self._goal.threshold - cost) for cost in costs]
        return End(x if misses[0] < misses[1] + sub.gain else model.x, "found")

    def _pass_obstacles(self, sub: Subproblem, attempt: Attempt) -> Trial | End | None:
        """Look for a jump or a kink behind a refused step, and deal with it."""
        model = sub.model
        if self._surface.smooth or attempt.refused is None:
            return None
        here = Trial(model.x, model.value)
        good = attempt.accepted or here
        jump = obstacles.find_jump(self._surface, model, good, attempt.refused)
        allowed = max(self._goal.threshold, good.cost) + self._goal.near
        if jump and jump.near.cost <= allowed:
            return self._meet_jump(sub, jump, attempt.refused)
        if sub.length(good.x - model.x) < 10 * obstacles.CLEARANCE:
            kinks = obstacles.find_kinks(self._surface, sub)
            if kinks.any():
                self._box[0][kinks] = self._box[1][kinks] = model.x[kinks]
                return here
        return None

    def _meet_jump(
        self, sub: Subproblem, jump: obstacles.Jump, refused: Trial
    ) -> Trial | End | None:
        """Cross a jump if that does no harm, and otherwise take it as a bound."""
        model, surface = sub.model, self._surface
        if jump.far.cost == np.inf and self._path.endless(stalled=True):
            return End(self._furthest.x, self._infinite())  # an overflow
        ray = refused.x - model.x
        ray *= obstacles.CLEARANCE / np.linalg.norm(ray / sub.units)
        before, after = np.clip([jump.near.x - ray, jump.far.x + ray], *self._box)
        onward = self._admissible(jump.far) and self._ahead(after, before) > 0
        normal = obstacles.jump_normal(surface, sub, jump, before)
        involved = np.flatnonzero(normal)
        if jump.far.cost < jump.near.cost or (onward and normal[self._index]):
            return Trial(after, surface.value(after))
        if len(involved) > 1:
            return self._slide(Trial(before, surface.value(before)), normal, sub.units)
        for position in involved:
            self._box[int(normal[position] > 0)][position] = before[position]
            if position == self._index:
                self._jump = jump
        return Trial(before, surface.value(before)) if len(involved) else None

    def _slide(self, trial: Trial, normal: Floats, units: Floats) -> Trial | End:
        """Search along a jump that is oblique, in coordinates that make it a bound."""
        shares = np.abs(normal * units)
        shares[self._index] = 0
        pivot = int(shares.argmax())
        reparametrised = Reparametrisation(self._surface, shares.argmax(), normal)
        start = reparametrised.from_base(self._surface.expand(*trial))
        if not (self._slides and start.finite):
            return self._give_up()
        side = reparametrised.upper if normal[pivot] > 0 else reparametrised.lower
        side[pivot] = start.x[pivot]
        arguments = self._scales, self._goal, self._index, self._sign, self._slides - 1
        end = EndSearch(reparametrised, start, *arguments).run()
        x = reparametrised.to_base(end.x)
        moved = self._ahead(x, trial.x) > 10 * obstacles.CLEARANCE * units[self._index]
        if moved and end.status in ("found", "jump"):
            return Trial(x, self._surface.value(x))  # the jump may have curved away
        return replace(end, x=x)

    def _expand(self, trial: Trial, last: Quadratic) -> Quadratic:
        """Return the model at a point, or nearer the last if it has no derivatives."""
        for _ in range(10):
            if trial.cost < np.inf and (model := self._surface.expand(*trial)).finite:
                return model
            x = (trial.x + last.x) / 2
            trial = Trial(x, self._surface.value(x))
        return last

    def _retreat(self, model: Quadratic) -> Trial | End:
        """Bisect back towards the furthest admissible point (section 2.5.4)."""
        x, deficit = model.x, model.value - self._goal.threshold
        # Do not fall into the same hollow again.
        self._region.overshoot = min(self._region.overshoot, deficit) / 4
        for _ in range(30):
            x = (x + self._furthest.x) / 2
            if self._admissible(trial := Trial(x, self._surface.value(x))):
                return trial
        return self._give_up()

    def _stuck(self, model: Quadratic) -> Trial | End:
        outside = model.value > self._goal.threshold
        return self._retreat(model) if outside else self._give_up()

    def _give_up(self) -> End:
        x = self._furthest.x
        if self._path.endless(stalled=True):
            return End(x, self._infinite())
        # A ridge may run off to infinity as the parameter nears its bound.
        at_bound = self._room(x) < SHORTEST * self._scales[self._index]
        return End(x, "bound" if at_bound and not self._jump else "failed")

    def _infinite(self) -> Status:
        side = self._surface.upper if self._sign > 0 else self._surface.lower
        return "unbounded" if np.isinf(side[self._index]) else "bound"

    def _admissible(self, trial: Trial) -> bool:
        return trial.cost <= self._goal.threshold

    def _ahead(self, x: Floats, other: Floats | None = None) -> float:
        behind = self._start.x if other is None else other
        return float(self._sign * (x[self._index] - behind[self._index]))

    def _longest(self, x: Floats) -> float:
        """Return the longest step: the paper's, or more once that is behind."""
        return max(FARTHEST * self._scales[self._index], 1e3 * self._ahead(x))

    def _room(self, x: Floats) -> float:
        return self._ahead(self._box[self._sign > 0], x)
