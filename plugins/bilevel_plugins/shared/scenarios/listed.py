"""What the steps that work scenario by scenario ask of a problem."""

from bilevel_core.plugin import NONE, Discrete, Problem


def why_not_listed(problem: Problem) -> str | None:
    if problem.uncertainty is None:
        return "the problem has no random data"
    return "the distribution must be sampled first" if problem.scenarios is None else None


def listed_scenarios(problem: Problem) -> Discrete:
    if problem.scenarios is None:
        raise ValueError(why_not_listed(problem))
    return problem.scenarios


def evaluates_quickly(problem: Problem) -> bool:
    """Whether a decision's losses need no solver."""
    return problem.evaluator is not None or not problem.columns.recourse.any()


def is_decided(problem: Problem) -> bool:
    """Whether nothing is left to choose before the draw."""
    columns = problem.columns
    return not (~columns.recourse & (columns.followed | (columns.lower < columns.upper))).any()


def composes_risks(problem: Problem) -> bool:
    return len(problem.criterion.parts) > 1 or bool(problem.measures)


def steers_chances(problem: Problem) -> bool:
    """Whether a chance constraint ties the scenarios' plans together."""
    rows = problem.rows
    return bool(rows.terms.holds(problem.columns.recourse)[rows.chance != NONE].any())
