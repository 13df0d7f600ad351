"""The campaign's problems on small whole numbers: a model, its optimum, methods and options."""

import kkt_cases
from oracles import continuous, hub, integer, pessimistic, quantile
from oracles import scenarios as replies
from plugins.followers import test_integer_enumeration as integer_cases
from plugins.quantile import test_enumeration as quantile_cases
from plugins.semantics import test_pessimistic as pessimistic_cases
from support import hub_model

CONVEX = [
    "auto",
    "kkt-branch",
    "kkt-bigm",
    "kkt-pao",
    "kkt-sos1",
    "kkt-indicator",
    "strong-duality",
]
DISCRETE = ["auto", "value-function", "branch-and-cut"]
CRITERIA = ["quantile", "expectation", "cvar"]
SEMANTICS = ["optimistic", "pessimistic"]


def convex_follower(seed, draw):
    case = continuous.random_case(seed)
    written = continuous.rescaled(case, seed) if draw.random() < 0.5 else case
    return kkt_cases.model_of(written), continuous.optimum(case), CONVEX, {}


def integer_follower(seed, draw):
    game = integer.random_game(draw.choice(integer.KINDS), seed)
    return integer_cases.model_of(game), integer.optimum(game) + 7, DISCRETE, {}


def tied_follower(seed, draw, random=False):
    kind, options = draw.choice(list(pessimistic_cases.INTEGER)), {"semantics": "pessimistic"}
    law = ()
    if random:
        law = (-1, 0, 2), (0.2, 0.5, 0.3), draw.choice([0.5, 0.7, 1])
        options = {"semantics": draw.choice(SEMANTICS), "criterion": draw.choice(CRITERIA)}
    problem = pessimistic_cases.random_problem(seed, kind, 1 if law else draw.choice([1, 2]))
    model = pessimistic_cases.as_model(*problem, *law)
    best = pessimistic.optimum(*problem, *law, **options)
    return model, best, CONVEX if kind == "continuous" else DISCRETE, options


def follower_by_scenario(seed, draw):
    return tied_follower(seed, draw, random=True)


def scenarios(seed, draw):
    criterion = draw.choice(CRITERIA)
    instance = quantile.random_instance(seed, criterion, draw.random() < 0.5, draw.randrange(3))
    model = quantile_cases.as_model(instance, False, draw.random() < 0.3)
    methods = ["scenario-milp", "scenario-milp-textbook"]
    return model, quantile.optimum(instance), methods, {"criterion": criterion}


def followers_and_recourse(seed, draw):
    case = replies.random_case(seed)
    options = {"semantics": case.semantics, "criterion": case.criterion}
    methods = ["scenario-search", "scenario-milp"]
    return replies.model_of(case), replies.best_on_grid(case), methods, options


def railway(seed, draw):
    semantics, one_way = draw.choice(SEMANTICS), draw.random() < 0.5
    *case, alpha = hub.random_hub(
        seed, directions=1 if one_way else draw.choice([1, 2]), scenarios=3
    )
    if one_way:
        case[1][:, 0, 1] = 0
    methods = ["hub-search"]
    if semantics == "optimistic":
        methods += ["closed-form", *CONVEX] if one_way else ["scenario-milp"]
    best = hub.first_stage_optimum(*case, alpha, semantics).objective
    return hub_model(*case), best, methods, {"semantics": semantics, "alpha": alpha}


FAMILIES = [
    convex_follower,
    integer_follower,
    tied_follower,
    follower_by_scenario,
    scenarios,
    followers_and_recourse,
    railway,
]
