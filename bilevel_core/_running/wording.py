"""Values and results as a person reads them."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

DECISION_DIGITS = ".12g"
"""An optimum often sits on a jump: with fewer digits, a copied value could fall off it."""

# A spreadsheet may split a line at semicolons or tabs instead, so a cell may start after one.
_FORMULA_START = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[=+\-@＝＋－＠])""")
_MOST_VARIABLES = 40
_POLISHED = "{:.1g} of its objective's terms; the objective is that of the polished reply"
_BASES = {"exact": "", "sample": " on the sample", "guarantee": " guaranteed"}
CRITERIA = {"quantile": "quantile", "cvar": "CVaR", "expectation": "mean"}


class Aim(NamedTuple):
    """What a result's fields do not say of its objective. Without random data, nothing."""

    criterion: str | None = None
    samples: int | None = None


def text_of(value: Any) -> str:
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float) and 1e4 <= abs(value) < 1e15:
        return f"{value:,.2f}".removesuffix(".00")
    if isinstance(value, float):
        return f"{value:.8g}"
    if isinstance(value, list):
        return ", ".join(map(text_of, value))
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))


def spreadsheet_cell(value: Any) -> Any:
    """A text that a spreadsheet will not take for a formula."""
    if value is None or isinstance(value, int | float):
        return value
    return _FORMULA_START.sub(r"\1'", str(value))


def summary(result: Mapping[str, Any], aim: Aim) -> list[tuple[str, str]]:
    """A label and a text for each line, from a result's fields."""
    lines: list[tuple[str, Any]] = [("status", _proof(result))]
    if result["objective"] is not None:
        lines.append(("objective", _objective(result, aim)))
    if result["bound"] is not None:
        gap = "" if result["gap"] is None else f" (gap {result['gap']:.2g})"
        lines.append(("bound", f"{text_of(result['bound'])}{gap}"))
    lines += _decision(result["decision"])
    lines += _validation(result["validation"]) if result["validation"] else []
    for key, value in (result["details"] or {}).items():
        if not isinstance(value, list):
            lines.append(_detail(key.replace("_", " "), value, result["basis"]))
    solver = "" if result["solver"] == "none" else f" on {result['solver']}"
    size = ", ".join(
        f"{count:,} {kind.removesuffix('s') if count == 1 else kind}"
        for kind, count in (result["size"] or {}).items()
    )
    tolerance = result["follower_tolerance"]
    lines += [
        ("verified", result["verified"]),
        *([("follower tolerance", _POLISHED.format(tolerance))] if tolerance else []),
        *(("assumes", assumption) for assumption in result["assumptions"]),
        *([("second opinion", result["second_opinion"])] if result["second_opinion"] else []),
        ("method", f"{result['method']}{solver}, {result['semantics']}"),
        ("model size", size or None),
        ("time", f"{result['seconds']:.3f} s"),
        *(("note", note) for note in result["notes"]),
    ]
    return [(text_of(label), text_of(value)) for label, value in lines]


def _objective(result: Mapping[str, Any], aim: Aim) -> str:
    basis = _BASES[result["basis"]]
    if result["basis"] == "sample" and aim.samples:
        basis = f" on a sample of {aim.samples:,}"
    level = None if result["alpha"] is None else f"alpha {result['alpha']:g}"
    criterion = " at ".join(filter(None, (aim.criterion, level)))
    return text_of(result["objective"]) + basis + f" ({criterion})" * bool(criterion)


def _proof(result: Mapping[str, Any]) -> str:
    if result["status"] != "optimal":
        return f"{result['status']}: {result['reason']}"
    if result["basis"] == "sample":
        return "optimal for the sample; the true optimum may differ"
    return "optimal, proven"


def _detail(label: str, value: Any, basis: str) -> tuple[str, Any]:
    """A sample guarantees nothing about its distribution, whatever a model calls the figure."""
    kind, _, name = label.partition(" ")
    if basis == "sample" and kind == "guaranteed":
        return f"sample {name}", f"{text_of(value)} (on the sample only)"
    if kind == "validated" and value is not None:
        return label, f"{text_of(value)} (on fresh samples: the figure to rely on)"
    return label, value


def _decision(decision: Mapping[str, float]) -> list[tuple[str, str]]:
    lines = [(name, format(value, DECISION_DIGITS)) for name, value in decision.items()]
    if len(lines) <= _MOST_VARIABLES:
        return lines
    shown = [line for line in lines if line[1] != "0"][:_MOST_VARIABLES]
    zero = sum(value == "0" for _, value in lines)
    return [*shown, ("...", f"{len(lines) - len(shown)} more variables, {zero} of them 0")]


def _validation(validation: Mapping[str, Any]) -> list[tuple[str, str]]:
    def line(entry: Mapping[str, Any], key: str) -> str:
        return f"{text_of(entry[key])}, from {text_of(entry['low'])} to {text_of(entry['high'])}"

    basis = f"{validation['confidence']:.0%} confidence, {validation['samples']:,} fresh samples"
    lines = [("validation", f"{line(validation, 'objective')} ({basis})")]
    for name, chance in validation.get("chances", {}).items():
        lines.append((f"P({name})", f"{line(chance, 'probability')}; asked {chance['level']:g}"))
    for name, risk in validation.get("limits", {}).items():
        sides = [key for key in ("at_least", "at_most") if key in risk]
        asked = " and ".join(f"{key.replace('_', ' ')} {text_of(risk[key])}" for key in sides)
        lines.append((name, f"{line(risk, 'value')}; asked {asked}"))
    if limit := validation.get("optimum_bound"):
        basis = f"{limit['confidence']:.0%} confidence, {limit['replications']} replications"
        lines.append(("true optimum", f"no better than {text_of(limit['bound'])} ({basis})"))
    return lines
