"""The robust counterpart: the decision whose worst loss over a confidence ellipsoid is least."""

from dataclasses import dataclass, replace

import numpy as np

from bilevel_core.plugin import Columns, Context, Floats, Problem, Rows, Solution, Terms, tolerances
from bilevel_plugins.shared.scenarios.benders import BendersCut, SecondStage

_MOST_ROUNDS = 400
_MOST_CLIMBS = 10
_FRESH_STARTS = 12
_CUTS_AT_ONCE = 5
_FARTHEST = 1e12
_FEASIBLE = tolerances.SOLVER_FEASIBILITY


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """The factors `mean + root @ z`, for z within a radius."""

    mean: Floats
    root: Floats

    def worst(self, cut: BendersCut, point: Floats, radius: float) -> tuple[float, Floats]:
        """The cut's greatest value, and the unit vector z that points to it."""
        slope = np.append(point, 1.0) @ cut.matrix
        direction = slope[:-1] @ self.root
        length = float(np.linalg.norm(direction))
        value = float(slope[:-1] @ self.mean + slope[-1] + radius * length)
        return value, direction / (length or 1.0)


class RobustCounterpart:
    """Cutting planes: each is a Benders cut in one direction z, and serves every radius."""

    def __init__(self, problem: Problem, shape: Ellipsoid, context: Context) -> None:
        self._shape, self._context = shape, context
        self._stage = SecondStage(problem, len(shape.mean), context.aside())
        self._unit = float(problem.objective.scale[0])
        columns, count = problem.columns, len(problem.columns)
        first = columns.changed(
            lower=np.where(columns.recourse, 0, columns.lower),
            upper=np.where(columns.recourse, 0, columns.upper),
        )
        certain = problem.rows.take(~problem.rows.random)
        level = Terms.of(1, 0, self._unit, count)
        self._master = Problem(first + Columns.of(["worst"]), certain, level)
        self._cuts: dict[bytes, BendersCut] = {}
        self._at_centre, self._per_radius = np.empty((0, count + 1)), np.empty((0, count + 1))
        self._is_optimality = np.empty(0, bool)
        self._far = 100 * float(np.abs(shape.mean).max(initial=1.0))
        self._generator = context.generator("directions")

    def solve(self, radius: float, tolerance: float) -> Solution:
        """`bound` is proven. `objective` is the worst loss that a local search could find."""
        found = Solution()
        for _ in range(_MOST_ROUNDS):
            trial = self._relaxation(radius)
            if trial.values is None:
                return trial if trial.infeasible else replace(found, stopped=trial.stopped)
            point, level = trial.values[:-1], trial.objective
            margin = tolerance * abs(level) + tolerances.ZERO * self._unit
            if not self._separate(point, radius, level + margin):
                self._explore(point, radius)
                settled = trial.bound > -np.inf or self._far == _FARTHEST
                if not self._separate(point, radius, level + margin) and settled:
                    return Solution(point, self.worst_loss(point, radius), trial.bound)
            found = Solution(point, self.worst_loss(point, radius), trial.bound)
        return found

    def worst_loss(self, point: Floats, radius: float) -> float:
        """Over the cuts found so far."""
        cuts = [cut for cut in self._cuts.values() if cut.is_optimality]
        return max((self._shape.worst(cut, point, radius)[0] for cut in cuts), default=np.inf)

    def _relaxation(self, radius: float) -> Solution:
        planes = self._at_centre + radius * self._per_radius
        matrix = np.column_stack([planes[:, :-1], -self._unit * self._is_optimality])
        master = self._master.extended(
            rows=Rows.of("cut", Terms.linear(matrix), upper=-planes[:, -1])
        )
        program = master.program()
        solution = self._context.solve(program, tolerances.ZERO)
        if not solution.unbounded:
            return solution
        # Too few cuts as yet. A far point gives more of them, and no bound.
        self._far = min(_FARTHEST, self._far * 2)
        centre = np.clip(0.0, program.lower, program.upper)
        lower = np.where(np.isinf(program.lower), centre - self._far, program.lower)
        upper = np.where(np.isinf(program.upper), centre + self._far, program.upper)
        lower[-1], upper[-1] = -np.inf if self._is_optimality.any() else 0.0, np.inf
        solution = self._context.solve(replace(program, lower=lower, upper=upper), tolerances.ZERO)
        if solution.infeasible and self._far < _FARTHEST:
            return self._relaxation(radius)
        return replace(solution, bound=-np.inf)

    def _separate(self, point: Floats, radius: float, level: float) -> bool:
        """Adds the most violated of the known cuts. Returns whether there was one."""
        violated = []
        for cut in self._cuts.values():
            value, direction = self._shape.worst(cut, point, radius)
            if not cut.is_optimality:
                excess = value - _FEASIBLE * (1 + np.abs(cut.matrix[:-1].T @ point).max())
            else:
                excess = (value - level) / self._unit if self._is_optimality.any() else np.inf
            if excess > 0:
                violated.append((excess, cut, direction))
        for _, cut, direction in sorted(violated, key=lambda one: -one[0])[:_CUTS_AT_ONCE]:
            centre = cut.matrix @ np.append(self._shape.mean, 1.0)
            spread = cut.matrix[:, :-1] @ self._shape.root @ direction
            self._at_centre = np.vstack([self._at_centre, centre])
            self._per_radius = np.vstack([self._per_radius, spread])
            self._is_optimality = np.append(self._is_optimality, cut.is_optimality)
        return bool(violated)

    def _explore(self, point: Floats, radius: float) -> None:
        """Climbs: the cut that is tight at z has its own worst z, where another may be tight."""
        shape, dimension = self._shape, self._shape.root.shape[1]
        known = sorted(
            (shape.worst(cut, point, radius) for cut in self._cuts.values()),
            key=lambda worst: -worst[0],
        )
        fresh = self._generator.normal(size=(_FRESH_STARTS // 2, dimension))
        fresh /= np.linalg.norm(fresh, axis=1, keepdims=True)
        for direction in [np.zeros(dimension), *(z for _, z in known[:3]), *fresh, *-fresh]:
            for _ in range(_MOST_CLIMBS):
                cut = self._stage.cut(point, shape.mean + radius * shape.root @ direction)
                if cut is None or cut.key in self._cuts:
                    break
                self._cuts[cut.key] = cut
                direction = shape.worst(cut, point, radius)[1]
