"""Replacing a distribution by a sample from it."""

from bilevel_core.plugin import Context, Place, Preserves, Problem, Reduction, Reformulation


class Sample(Reformulation):
    """The law of the random data becomes the run's seeded sample, each draw with weight 1/N."""

    name = "sample"
    summary = "draws scenarios from a distribution"
    treats = "distribution"
    order = Place.SAMPLING
    handles = frozenset({"random", "pessimistic", "risks", "nonlinear"})
    implied = rational = True

    def accepts(self, problem: Problem, context: Context) -> str | None:
        if problem.uncertainty is None:
            return "the problem has no random data"
        return None if problem.scenarios is None else "the scenarios are listed already"

    def apply(self, problem: Problem, context: Context) -> Reduction:
        return Reduction(problem.following(context.sample(problem)), preserves=Preserves.SAMPLE)
