"""Cutting off a master's point whose replies are not optimal, or not a pessimist's worst."""

from collections.abc import Iterator

import numpy as np

from bilevel_core.plugin import NONE, Context, Floats, symbolic, tolerances
from bilevel_plugins.followers.global_bounding.alternatives import Alternatives, cut_from
from bilevel_plugins.followers.global_bounding.cuts import Cut
from bilevel_plugins.followers.global_bounding.master import Master
from bilevel_plugins.followers.global_bounding.rules import Point


def separate(
    master: Master,
    followers: list[Alternatives],
    point: Point,
    seen: list[Floats],
    margin: float,
    context: Context,
) -> float:
    """Adds cuts from the replies that were `seen`, and returns the depth of the deepest."""
    depths, content = [0.0], []
    for follower in followers:
        both = follower.with_reply(point, seen[0])
        advantage = follower.advantage(both)
        if advantage > tolerances.ROUND_OFF:
            depths.append(_add_until_deep(master, follower.value_cuts(both, context), margin))
        content.append(advantage <= tolerances.CLEARLY_VIOLATED)
    for aim in master.guarded:
        own = [k for k, one in enumerate(followers) if one.own & aim.body.support]
        if all(content[k] for k in own) and point.get(aim.switch, 1.0):
            cuts = _worst_case_cuts(aim, [followers[k] for k in own], point, seen)
            depths.append(_add_until_deep(master, cuts, margin))
    return max(depths)


def _add_until_deep(master: Master, cuts: Iterator[Cut], margin: float) -> float:
    """The first is kept in any case, since with a margin it may bite."""
    depth = 0.0
    for index, cut in enumerate(cuts):
        deep = not cut.blocking and cut.depth > 0
        if np.isfinite(cut.depth) and (deep or not index):
            master.add(cut)
            depth = max(depth, cut.depth + margin * bool(cut.blocking))
        if deep:
            break
    return depth


def _worst_case_cuts(
    aim: symbolic.Constraint, followers: list[Alternatives], point: Point, seen: list[Floats]
) -> Iterator[Cut]:
    algebra, replies = aim.body.algebra, [j for one in followers for j in one.own]
    points = [{**point, **{j: float(other[j]) for j in replies}} for other in seen]
    (excess, size), k = max((algebra.at([aim.body], at)[0], k) for k, at in enumerate(points))
    if not excess > tolerances.ZERO * (size + abs(aim.body.unit)):
        return
    for one in followers:
        point = one.with_reply(point, seen[k])
    for rules in zip(*(one.tie_rules(point) for one in followers), strict=True):
        values = {j: value for rule, _ in rules for j, value in rule.items()}
        limits = [limit for _, some in rules for limit in some]
        if aim.switch != NONE:
            limits.append((-algebra.atom(aim.switch) + 1, None))
        yield cut_from(point, algebra.substituted([aim.body], values)[0], limits)
