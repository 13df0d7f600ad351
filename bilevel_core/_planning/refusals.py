"""Saying why no chain was found."""

import re
from dataclasses import dataclass

from bilevel_core._planning.context import AnotherSolverWouldDo
from bilevel_core._planning.steps import Step

_QUOTED_NAME = re.compile(r"(?<!\w)'.+'(?!\w)")
"""`Step.accepts` returns text alone, so only its quotes tell that a reason names a part of the
model. They decide which reasons are shown first, and nothing else."""
_MOST_CAUSES = 2


class OutOfScope(str):
    """The planner's own reason to pass a step over: it is not made for this kind of problem."""

    __slots__ = ()


@dataclass(frozen=True)
class DeadEnd:
    """`declined` are the steps that might have removed the obstacle, with their reasons.

    The end of the highest `rank` came nearest to what was asked for. If a step that the user
    `named` declined, that is the obstacle.
    """

    rank: tuple[bool, int]
    obstacle: str
    declined: dict[Step, str]
    named: Step | None = None


def refusal(dead_ends: list[DeadEnd], refusals: dict[Step, str]) -> str:
    """`refusals` are by the steps that accepted a problem and gave up on it."""
    end = max(dead_ends, key=lambda end: end.rank)
    if end.named is not None:
        others = {step: why for step, why in refusals.items() if why != end.declined[end.named]}
        return "; ".join([end.obstacle, *(f"{s.name}: {why}" for s, why in others.items())])
    causes = _causes(end.declined, refusals)
    pointer = "`bilevel solve --explain` gives every method's reason"
    if not causes:
        return f"{end.obstacle}; {pointer}"
    step, reason = causes[0]
    # A reason such as "it does not take ..." means nothing without its step.
    lead = f"{step.name} {reason[3:]}" if reason.startswith("it ") else reason
    more = "".join(f". For {step.name}: {reason}" for step, reason in causes[1:])
    return f"{lead}{more} ({end.obstacle}; {pointer})"


def _causes(declined: dict[Step, str], refusals: dict[Step, str]) -> list[tuple[Step, str]]:
    """The reasons of the steps that gave up, then those that name a part of the model.

    Later steps are the more general, so among equals their reasons come first.
    """
    latest = sorted(declined.items(), key=lambda entry: -entry[0].order)
    specific = [*refusals.items()]
    specific += [entry for entry in latest[:1] if isinstance(entry[1], AnotherSolverWouldDo)]
    specific += [entry for entry in latest if _QUOTED_NAME.search(entry[1])]
    # Where the semantics was in the way, no other step has seen the problem.
    vague = [entry for entry in latest[::-1] if entry[0].treats == "semantics"]
    vague += [entry for entry in latest if not entry[0].implied]
    by_reason: dict[str, Step] = {}
    for step, reason in specific or vague[:1]:
        by_reason.setdefault(reason, step)
    causes = [(step, reason) for reason, step in by_reason.items()]
    # Where another solver would do, what the narrower methods lack is beside the point.
    if causes and isinstance(causes[0][1], AnotherSolverWouldDo):
        return causes[:1]
    return causes[:_MOST_CAUSES]
