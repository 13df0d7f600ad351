"""Enumerating the candidates of one part on a box."""

from dataclasses import dataclass, replace

import numpy as np

from bilevel_core.plugin import Bools, Floats, Ints, Terms, tolerances
from bilevel_plugins.shared.parametric.blocks import Part
from bilevel_plugins.shared.parametric.candidates import Candidates
from bilevel_plugins.shared.parametric.convex import Convex, marked
from bilevel_plugins.shared.parametric.forms import Forms, Unsupported, as_constants
from bilevel_plugins.shared.parametric.frames import Frame
from bilevel_plugins.shared.parametric.points import Points, assignments
from bilevel_plugins.shared.parametric.regions import Rays, regions

_CANDIDATES_PER_SCENARIO = 40
_FEWEST_CANDIDATES = 2000
_MOST_COLUMNS = 700
_FEW_COLUMNS, _BASES_PER_VERTEX = 8, 3
_TRIAL_SCENARIOS = 12
_BATCH = 4_000_000
_MOST_ENTRIES = 30_000_000
_DATA_TIE, _WHOLE_TIE = tolerances.VALUE_TIE, tolerances.SHORT_ROUND_OFF
"""Costs that no continuous decision has touched are exact, and more so with whole replies."""


@dataclass(frozen=True, eq=False)
class Enumeration:
    """By scenario: `unknown` ones have no usable candidates, and `tied` ones may have a continuum
    of optimal replies. Unless it is `exact`, the sides are only planes below the true ones.
    """

    candidates: Candidates
    unknown: Bools
    tied: Bools
    exact: bool


def cost_units(costs: Terms, frame: Frame) -> Floats:
    """By follower, the typical size of what a unit of one of its columns costs."""
    followed = frame.columns.followed & frame.columns.recourse
    reach = np.maximum(np.abs(frame.lower), np.abs(frame.upper))
    reach = np.where(
        followed | np.isinf(reach), 1.0, np.where(reach > tolerances.FEASIBILITY, reach, 0.0)
    )
    lines = costs.where(costs.touching(followed))
    drawn = np.abs(frame.factors).mean(axis=0)[lines.factor]
    sized = lines.changed(value=lines.value * drawn).fixed(np.where(followed, np.nan, reach))
    return np.where(np.bincount(sized.row, minlength=costs.count) > 0, sized.scale, lines.scale)


def enumerate_replies(part: Part, frame: Frame, units: Floats) -> Enumeration:
    """Raises Unsupported where there are too many candidates, which a few scenarios show first."""
    columns = frame.columns
    if not len(part.columns):
        raise Unsupported  # the price of a row that holds no reply
    if len(part.columns) > _MOST_COLUMNS:
        raise Unsupported  # a sparse solver is quicker than dense pivoting
    points, whole = assignments(part, frame), columns.integer[part.columns].all()
    width = len(frame.parameters) + 1
    each = width * (len(part.reply) + part.outputs.count + len(part.rows) + width)
    most = max(_CANDIDATES_PER_SCENARIO, _FEWEST_CANDIDATES // len(frame))
    if not whole and len(points) > 4 * most:
        raise Unsupported
    if not frame.span.is_point:
        most = min(most, 1 + _MOST_ENTRIES // (len(frame) * width * (4 + part.outputs.count)))
    tie = frame.tolerance
    if not part.cost.products.touching(~columns.integer).any():
        tie = min(tie, _WHOLE_TIE if whole else _DATA_TIE)
    work = each * (1 if whole else max(1, len(points)) * len(part.columns))
    step = max(1, _BATCH // work)
    trial = min(step, _TRIAL_SCENARIOS) if not frame.span.is_point else step
    starts = [0, *range(trial, len(frame), step)]
    list_some = _of_points if whole or not len(points) else _of_regions
    found = []
    for start, end in zip(starts, [*starts[1:], len(frame)], strict=True):
        frame.watch()
        some = frame.take(slice(start, end))
        found.append(list_some(part, some, points, units, tie, most * len(some)))
    return Enumeration(
        Candidates.join([enumeration.candidates for enumeration in found], starts),
        np.concatenate([enumeration.unknown for enumeration in found]),
        np.concatenate([enumeration.tied for enumeration in found]),
        all(enumeration.exact for enumeration in found),
    )


def _of_points(
    part: Part, frame: Frame, points: Floats, units: Floats, tie: float, most: int
) -> Enumeration:
    width = len(frame.parameters) + 1
    scenario, conditions = np.empty(0, np.int64), np.empty((0, 0, width))
    replies = np.empty((0, len(part.reply), width))
    if len(points):
        found = Points(part, frame, points, units).contenders(frame.span, tie, most)
        scenario, conditions = found.scenario, found.conditions
        replies = as_constants(points[found.point], width)
    candidates, exact = _candidates(
        part, frame, scenario, replies, conditions, part.cost.scaled(1 / units), tie
    )
    return Enumeration(candidates, np.zeros(len(frame), bool), np.zeros(len(frame), bool), exact)


def _of_regions(
    part: Part, frame: Frame, points: Floats, units: Floats, tie: float, most: int
) -> Enumeration:
    convex, span = Convex(part, frame, units, tie, points), frame.span
    priced = bool(part.outputs.touching(marked(part.prices, len(frame.lower))).any())
    # Where the leader moves only the costs, the many bases of a vertex become one candidate.
    by_vertex = convex.preference is not None and not convex.limits[..., :-1].any()
    by_vertex &= not points.size and not span.is_point and len(convex.own) > _FEW_COLUMNS
    by_vertex &= not frame.columns.recourse[frame.parameters].any()
    found = regions(convex, most * len(points) * (_BASES_PER_VERTEX if by_vertex else 1), priced)
    unknown = marked(convex.scenario[found.unknown], len(frame))
    for rays in found.rays:
        unknown[convex.scenario[rays.start.item[_matter(part, frame, convex, rays)]]] = True
    bases = found.bases.take(np.argsort(found.bases.item, kind="stable"))
    scenario = convex.scenario[bases.item]
    middle, reach = span.middle(bases.conditions), span.reach(bases.conditions)
    # A tie all over the box has been settled, if there is a preference.
    loose = (middle - reach <= 1) & ((middle + reach > 1) | (convex.preference is None))
    loose &= (bases.active & (not convex.programs.strictly_convex)) | (~bases.active & priced)
    tied = marked(scenario[loose.any(axis=1)], len(frame))
    if _is_curved(part, frame):
        # The best or the worst of such a loss need not lie at a vertex.
        unknown |= tied
    replies = convex.replies(bases.item, bases.point, bases.multipliers)
    conditions, compared = bases.conditions, by_vertex or bool(points.size)
    if by_vertex:
        first = _first_of_each(scenario, replies[..., -1])
        scenario, replies, conditions = scenario[first], replies[first], conditions[first, :0]
    costs = part.cost.scaled(1 / units) if compared else None
    candidates, exact = _candidates(part, frame, scenario, replies, conditions, costs, tie)
    return Enumeration(candidates, unknown, tied, exact)


def _first_of_each(scenario: Ints, replies: Floats) -> Ints:
    """Of the replies that are equal but for round-off."""
    digits = np.round(replies / np.abs(replies).max(axis=0, initial=1e-300), 12) + 0.0
    keys = np.ascontiguousarray(np.column_stack([scenario, digits]))
    return np.sort(np.unique(keys.view(f"V{8 * keys.shape[1]}"), return_index=True)[1])


def _is_curved(part: Part, frame: Frame) -> bool:
    """Whether the leader multiplies two continuous columns of the part, or two of its prices."""
    products = part.outputs.products
    continuous = part.columns[~frame.columns.integer[part.columns]]
    return any(
        bool((np.isin(products.first, kind) & np.isin(products.second, kind)).any())
        for kind in (continuous, part.prices)
    )


def _candidates(
    part: Part,
    frame: Frame,
    scenario: Ints,
    replies: Floats,
    conditions: Floats,
    cost: Terms | None,
    tie: float,
) -> tuple[Candidates, bool]:
    """With a `cost`, the candidates of a scenario are compared by it."""
    span = frame.span
    loss, sides, exact = frame.outputs(part.outputs, part.reply, replies, scenario)
    owner, side = np.nonzero(span.middle(conditions) - span.reach(conditions) < -1)
    kept = Forms(conditions[owner, side].T.copy())
    reply = replies if frame.with_plans else np.empty((len(replies), 0, replies.shape[2]))
    candidates = Candidates(scenario, loss, sides, None, kept, owner, reply)
    if cost is None:
        return candidates, exact
    costs = frame.outputs(cost.summed_into(0, 1), part.reply, replies, scenario)[0]
    largest = -candidates.least(-span.size(costs.linear.T))[candidates.group]
    room = tie * (1 + largest)
    costs = Forms(costs.linear / room, None if costs.square is None else costs.square / room)
    return replace(candidates, costs=costs).narrowed(span), exact


def _matter(part: Part, frame: Frame, convex: Convex, rays: Rays) -> Bools:
    """The rays along which the loss or a side may fall or, for a pessimist at a point, change."""
    item, span = rays.start.item, frame.span
    (start, curved), (further, more_curved) = (
        frame.at_replies(
            part.outputs,
            part.reply,
            convex.replies(item, bases.point, bases.multipliers),
            convex.scenario[item],
        )
        for bases in (rays.start, rays.further)
    )
    rates, noise = further - start, tolerances.ROUND_OFF * (span.size(start) + span.size(further))
    # The ray exists only where its condition is zero, so any multiple of that may be taken off.
    zero = rays.start.conditions[np.arange(len(item)), rays.side][:, None]
    weighted = zero[..., :-1] * span.radius**2
    length = (zero[..., :-1] * weighted).sum(-1).clip(1e-300)
    multiple = (rates[..., :-1] * weighted).sum(-1) / length
    tilted = rates - multiple[..., None] * zero
    least = np.maximum(*(span.middle(some) - span.reach(some) for some in (rates, tilted)))
    matters = least < -noise
    if frame.pessimistic and span.is_point:
        matters |= least > noise
    for row in curved.keys() | more_curved.keys():
        change = np.abs(more_curved.get(row, 0.0) - curved.get(row, 0.0))
        matters[:, row] |= change @ span.radius @ span.radius > noise[:, row]
    return np.asarray(matters.any(axis=1))
