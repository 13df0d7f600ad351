"""Refusing a model that is too large, before it is written."""

from bilevel_core import NotApplicable
from bilevel_core.plugin import NONE, Context, Place, Problem, Reduction, Reformulation

_MOST_TERMS = 5_000_000
_MOST_PRUNABLE = 20_000_000


def require_room(terms: int, scenarios: int) -> None:
    if terms > _MOST_TERMS:
        raise NotApplicable(
            f"{scenarios:,} scenarios would make a model of about {terms:,} nonzeros, and the "
            f"limit is {_MOST_TERMS:,}; use fewer samples, guaranteeing or quasi-gradient"
        )


def require_room_to_prune(problem: Problem, scenarios: int) -> None:
    """Pruning may leave a small model, but it first holds every random row or coefficient."""
    rows, objective = problem.rows.take(problem.rows.random), problem.objective
    drawn = (rows.terms.factor != NONE).sum() + (objective.factor != NONE).sum()
    if scenarios * (max(len(rows), drawn) + 1) > _MOST_PRUNABLE:
        require_room(scenarios * (len(rows.terms) + len(objective) + 1), scenarios)


class SampleSize(Reformulation):
    """Changes nothing. It refuses a sample that is too large for the MILP before it is drawn."""

    name = "sample-size"
    summary = "refuses a sample that scenario-milp has no room for"
    treats = "size"
    order = Place.DISTRIBUTION + 9
    handles = frozenset({"random", "pessimistic", "risks", "nonlinear"})
    implied = True
    prepares = "scenario-milp"

    def accepts(self, problem: Problem, context: Context) -> str | None:
        sampled = problem.uncertainty is not None and problem.scenarios is None
        return None if sampled else "nothing is sampled"

    def apply(self, problem: Problem, context: Context) -> Reduction:
        require_room_to_prune(problem, context.options.samples)
        return Reduction(problem)
