"""A tolerance is named in one module, with its reason, and nowhere written as a bare number."""

import ast

from support import ROOT

SOLVING = [
    "bilevel_core/_evaluation",
    "bilevel_core/_solving",
    "bilevel_core/_running",
    "plugins",
    "models/bilevel_models/hub/search",
    "models/bilevel_models/hub/stage",
]
STEERING = {
    "cancelling.py": 1,
    "cuts.py": 1,
    "branching.py": 1,
    "highs.py": 2,
    "interdiction.py": 2,
    "pseudocosts.py": 1,
    "redundancy.py": 2,
    "subdivision.py": 1,
    "threats.py": 1,
}
"""How many small numbers in a file only order candidates or regularise a solve."""


def test_no_bare_tolerances():
    found = {}
    for path in (path for folder in SOLVING for path in (ROOT / folder).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if (
                isinstance(node, ast.Constant)
                and isinstance(node.value, float)
                and 1e-20 < node.value < 1e-4
            ):
                found[path.name] = found.get(path.name, 0) + 1
    assert found == STEERING
