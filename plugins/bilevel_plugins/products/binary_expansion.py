"""Products with an integer factor, written exactly as linear rows."""

from bilevel_core.plugin import Context, Place, Problem, Reduction, Reformulation
from bilevel_plugins.shared.products.linearising import linearised


class BinaryExpansion(Reformulation):
    """For an integer t in [l, u] and any z with finite bounds,

        t = l + Σ_b 2^b d_b,    t z = l z + Σ_b 2^b w_b,    d_b binary,

    where McCormick's four planes force w_b = d_b z. The bounds are the model's own or follow
    from its rows. A product with a fixed factor is simply linear.
    """

    name = "binary-expansion"
    summary = "writes a product with an integer factor through that factor's binary digits"
    treats = "products"
    order = Place.SINGLE_LEVEL
    handles = frozenset({"nonlinear"})
    implied = rational = True

    def accepts(self, problem: Problem, context: Context) -> str | None:
        if len(problem.followers):
            return "the followers must be treated first"
        if not (problem.rows.terms.products or problem.objective.products):
            return "there are no products"
        return None

    def apply(self, problem: Problem, context: Context) -> Reduction:
        return Reduction(linearised(problem))
