"""The high-point relaxation, in which the leader also makes the followers' choices."""

import bilevel_core as bl
from bilevel_core.plugin import (
    NONE,
    Context,
    Followers,
    Place,
    Preserves,
    Problem,
    Reduction,
    Reformulation,
)


class HighPoint(Reformulation):
    """y ∈ argmin {f(x, y) : g(x, y) <= 0}  becomes  g(x, y) <= 0."""

    name = "my-plugin"
    summary = "any follower; gives a bound, and a point if the check finds a reply to it"
    treats = "follower"
    order = Place.FOLLOWERS + 45

    def accepts(self, problem: Problem, context: Context) -> str | None:
        return None if len(problem.followers) else "the problem has no follower"

    def apply(self, problem: Problem, context: Context) -> Reduction:
        relaxed = problem.changed(
            columns=problem.columns.changed(owner=NONE),
            rows=problem.rows.changed(owner=NONE, dual=NONE),
            followers=Followers.of(),
        )
        caveat = "the followers' objectives were left out"
        return Reduction(relaxed, preserves=Preserves.RELAXATION, caveat=caveat)


@bl.hookimpl
def bilevel_reformulations() -> list[Reformulation]:
    """Only an installed package needs this. `--method FILE.py` finds the class by itself."""
    return [HighPoint()]
