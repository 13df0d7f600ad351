"""The sign of a shadow price, where a constraint has variables on both sides."""

from collections.abc import Iterator, Mapping

from pyomo.core.expr import EqualityExpression, InequalityExpression
from pyomo.core.expr.visitor import identify_variables

from bilevel_core._errors import quoted
from bilevel_core._form.arrays import NONE
from bilevel_core._modelling.components import DualMark, mark_of
from bilevel_core._modelling.inventory import Inventory
from bilevel_core._modelling.places import Item
from bilevel_core._modelling.tables import priced_by


def side_of(constraint: Item, owners: Mapping[int, int]) -> float:
    """-1 if Pyomo's dual would change its sign, were the others' variables parameters.

    Pyomo stores  y >= 5 - x  as  5 - x - y <= 0.  `owners` is by the id of a variable.
    """
    follower, relation = constraint.place.follower, getattr(constraint.data, "_expr", None)
    if follower == NONE or not isinstance(relation, EqualityExpression | InequalityExpression):
        return 1.0
    left, right = ({owners.get(id(v)) for v in identify_variables(side)} for side in relation.args)
    return -1.0 if left and follower not in left and follower in right else 1.0


def readings_of_prices(inventory: Inventory) -> Iterator[str]:
    duals = [item for item in inventory.variables if isinstance(mark_of(item.data), DualMark)]
    if not duals:
        return
    owners = {id(item.data): item.place.follower for item in inventory.variables}
    rows = {id(item.data): item for item in inventory.constraints}
    if turned := [one.name for one in duals if side_of(rows[id(priced_by(one))], owners) < 0]:
        yield (
            f"Pyomo has moved the follower's variables across the constraint of {quoted(turned)}, "
            "which turns the sign of that Dual; to avoid it, put all variables on one side"
        )
