"""The table for a spreadsheet and for a paper. In both, a user's names stay plain text."""

import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from bilevel_core._comparing.columns import ABSENT, Column, columns_of, legend, remarks
from bilevel_core._comparing.rows import Comparison
from bilevel_core._running.result import Result
from bilevel_core._running.wording import spreadsheet_cell, text_of

_LATEX = str.maketrans(
    {
        **{character: f"\\{character}" for character in "#$%&_{}"},
        # After a line break, LaTeX would take these for the break's own arguments.
        **{character: f"{{{character}}}" for character in "[]*"},
        "\\": r"\textbackslash{}",
        "^": r"\textasciicircum{}",
        "~": r"\textasciitilde{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        '"': r"\texttt{\char34}",
        "×": r"$\times$",
    }
)


def csv_of(results: Sequence[Result]) -> str:
    """With a byte-order mark, without which Excel does not take it for UTF-8."""
    records = []
    for result in results:
        entries = result.to_dict()
        del entries["details"]
        entries["notes"] = " | ".join(entries["notes"])
        records.append(dict(_flattened({"run": entries.pop("run"), **entries})))
    # The decision may have thousands of columns, so it goes last.
    keys = dict.fromkeys(key for record in records for key in record)
    nested = {key.partition(".")[0] for key in keys if "." in key}
    headers = sorted(
        (key for key in keys if key not in nested),
        key=lambda key: (key.startswith("decision."), not key.startswith("run.")),
    )
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(spreadsheet_cell, headers))
    writer.writerows([spreadsheet_cell(record.get(key)) for key in headers] for record in records)
    return "\ufeff" + text.getvalue()


def _flattened(entries: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in entries.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def latex_of(comparison: Comparison) -> str:
    rows = [row for row in comparison.rows if row.result.status != "not_applicable"]
    topics = columns_of(rows)
    columns = topics.settings + topics.names
    if any(row.subject.criterion for row in rows):
        columns.append(Column("criterion", [text_of(row.subject.criterion) for row in rows], False))
    columns += topics.answer + topics.decision + topics.validation + topics.effort
    texts = [
        [_latex_text(column.header)]
        + [
            _latex_number(cell) if column.numeric or cell == ABSENT else _latex_text(cell)
            for cell in column.cells
        ]
        for column in columns
    ]
    header, *body = (" & ".join(cells) + r" \\" for cells in zip(*texts, strict=True))
    alignment = "".join("r" if column.numeric else "l" for column in columns)
    comments = [r"Needs \usepackage{booktabs}.", legend(topics), *comparison.disagreements]
    # TeX reads ^^M as a line end, which would end the comment.
    lines = [
        f"% {text_of(line).replace('^^', '^ ^ ')}" for line in comments + remarks(comparison.rows)
    ]
    lines += [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", header, r"\midrule", *body]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])


def _latex_text(text: str) -> str:
    # Doubled, these would join into a dash or a quotation mark.
    return re.sub(r"([-',])(?=\1)", r"\1{}", text.translate(_LATEX))


def _latex_number(text: str) -> str:
    if text == ABSENT:
        return "--"
    digits, _, exponent = text.replace(",", "{,}").partition("e")
    return rf"${digits}\cdot 10^{{{int(exponent)}}}$" if exponent else f"${digits}$"
