"""Plugins as they were written before there were functions. Each logs what it is handed."""

from pathlib import Path

import bilevel_core as bl
from bilevel_core._cli.templates.reformulation import HighPoint
from bilevel_core._cli.templates.solver import ScipyMilp
from bilevel_core.plugin import Algorithm, Place

LOG = Path(__file__).with_name("shown")


def log(who, subject):
    parts = subject, getattr(subject, "replies", None)
    kind = "functions" if any(getattr(part, "functions", None) for part in parts) else "plain"
    with LOG.open("a") as file:
        file.write(f"{who} {kind}\n")


class Eager:
    """It comes first, and takes all that a step could take then."""

    handles = frozenset({"random", "pessimistic", "risks"})
    order = Place.DISTRIBUTION - 1
    rational = True

    def concerns(self, problem):
        log(self.name, problem)
        return True

    def accepts(self, problem, context):
        log(self.name, problem)
        return None if len(problem.followers) else "the problem has no follower"

    def contends(self, problem, context):
        return self.concerns(problem)


class Relaxation(Eager, HighPoint):
    name = "old-relaxation"

    def apply(self, problem, context):
        log(self.name, problem)
        return super().apply(problem, context)


class Search(Eager, Algorithm):
    name, summary, treats = "old-search", "hands the problem on", "follower"

    def advises_against(self, problem, context):
        log(self.name, problem)
        return "it adds nothing"

    def solve(self, problem, context):
        log(self.name, problem)
        return context.solve_problem(problem)


class Milp(ScipyMilp):
    name, open_source, rank = "old-solver", True, 0

    def solve(self, program, settings):
        log(self.name, program)
        return super().solve(program, settings)


class Evaluator:
    def __init__(self, call):
        self._call = call

    def __call__(self, decision, data, semantics):
        return self._call(decision, data)

    def second_stage(self, problem):
        log("old-evaluator", problem)
        raise bl.NotApplicable("it was asked")


@bl.hookimpl
def bilevel_reformulations():
    return [Relaxation(), Search()]


@bl.hookimpl
def bilevel_solvers():
    return [Milp()]


@bl.hookimpl
def bilevel_recourse(problem):
    log("old-recourse", problem)
