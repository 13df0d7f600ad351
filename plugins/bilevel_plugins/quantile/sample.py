"""Replacing a distribution by a sample from it."""

from bilevel_core.plugin import Context, Place, Preserves, Problem, Reduction, Reformulation


class Sample(Reformulation):
    """The sample average approximation. With the run's seeded draws ξ_k, the law P becomes

        P_N = Σ_k δ(ξ_k) / N.

    What is then proven holds for P_N, and the validation says how the decision does under P.
    """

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
