"""The second stage as a function of the first, for all scenarios at once and without a solver.

This is multiparametric programming. The followers split into independent *parts* (`blocks`). On a
box of decisions, each part has in each scenario a few *candidates*: replies that are affine in the
decision, with the critical regions on which they are optimal. They bound the loss on a box, and
give it exactly at a point. The modules, from the bottom up:

    forms, stacks, frames                 arrays by scenario, with the decision as parameters
    pivoting, convex, regions, points     a part's optimal bases, or its whole points
    enumeration, candidates               the candidates that these give
    uncoupled, coupled, seen_recourse     the bound that a block's candidates give, as `summands`
    leader, relaxations                   the leader's own programs; bounds without candidates
    tables, evaluation                    the ways in: for a box, and for one decision
"""
