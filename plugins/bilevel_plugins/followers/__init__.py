"""Reformulations and algorithms that treat the followers."""

from __future__ import annotations

from typing import TYPE_CHECKING

from bilevel_core import hookimpl

if TYPE_CHECKING:
    from bilevel_core.plugin import Step


@hookimpl
def bilevel_reformulations() -> list[Step]:
    from bilevel_plugins.followers.branch_and_cut import BranchAndCut
    from bilevel_plugins.followers.closed_form import ClosedForm
    from bilevel_plugins.followers.decision_search import DecisionSearch
    from bilevel_plugins.followers.global_bounding import GlobalBounding
    from bilevel_plugins.followers.kkt_bigm import KktBigM
    from bilevel_plugins.followers.kkt_branch import KktBranch
    from bilevel_plugins.followers.kkt_indicator import KktIndicator
    from bilevel_plugins.followers.kkt_pao import KktPao
    from bilevel_plugins.followers.kkt_sos1 import KktSos1
    from bilevel_plugins.followers.local_search import LocalSearch
    from bilevel_plugins.followers.natural_units import NaturalUnits
    from bilevel_plugins.followers.optimal_faces import OptimalFaces
    from bilevel_plugins.followers.part_bounds import PartBounds
    from bilevel_plugins.followers.reply_search import ReplySearch
    from bilevel_plugins.followers.route_lists import RouteLists
    from bilevel_plugins.followers.separate import Separate
    from bilevel_plugins.followers.shortest_paths import ShortestPaths
    from bilevel_plugins.followers.strong_duality import StrongDuality
    from bilevel_plugins.followers.value_function import ValueFunction

    return [
        Separate(),
        ClosedForm(),
        DecisionSearch(),
        ReplySearch(),
        RouteLists(),
        ShortestPaths(),
        NaturalUnits(),
        OptimalFaces(),
        StrongDuality(),
        KktBigM(),
        KktSos1(),
        KktBranch(),
        KktIndicator(),
        KktPao(),
        LocalSearch(),
        PartBounds(),
        BranchAndCut(),
        ValueFunction(),
        GlobalBounding(),
    ]
