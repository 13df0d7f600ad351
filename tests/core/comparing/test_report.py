"""The tables, the figures and the page."""

import base64
import copy
import csv
import io
import math
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest

import bilevel_core as bl
from bilevel_core._api.comparing import run_comparison
from bilevel_core._comparing.columns import remarks
from bilevel_core._comparing.disagreements import flag_disagreements
from bilevel_core._comparing.jobs import _ImportClock
from bilevel_core._comparing.report import series
from bilevel_core._comparing.report.figures import figures_of
from bilevel_core._comparing.report.page import page_of
from bilevel_core._comparing.report.tables import csv_of, latex_of
from bilevel_core._comparing.rows import ComparedResult, Comparison, Losses, Row, Subject
from bilevel_core._running.result import attached

NAME = r"=Север <b>x</b> & $\nonsense_{$ 100%;@y"


def row(method="a", instance="p", seconds=1.0, sign=1.0, seed=0, **result):
    result = {"status": "optimal", "objective": 1.0, "bound": 1.0, "alpha": 0.5} | result
    run = {"instance": instance, "method": method, "alpha": result["alpha"], "seed": seed}
    effort = {"build_seconds": seconds / 2, "solve_seconds": seconds / 2, "nodes": 1}
    return Row(
        ComparedResult(
            method=method, solver="s", semantics="optimistic", effort=effort, run=run, **result
        ),
        Subject(f"{instance}{result['alpha']}", sign, 1.0, "optimistic", result["alpha"], True),
        draw=(seed,),
        losses=Losses([0.0, 1.0], [0.5, 0.5], 0.0, "quantile", 0.0, 2, False),
    )


@pytest.fixture
def named():
    rows = [
        row(method, instance, alpha=alpha, decision={NAME: 1.0}, notes=[NAME], reason=NAME)
        for method, instance in ((f"_{NAME}", NAME), ("b", "[2]--x"))
        for alpha in (0.5, 0.9)
    ]
    return Comparison(rows, [NAME], {NAME: [NAME]})


def test_names_stay_text_in_the_page_and_its_figures(named):
    class Page(HTMLParser):
        def __init__(self):
            super().__init__()
            self.tags, self.texts, self.links = set(), [], []

        def handle_starttag(self, tag, attributes):
            self.tags.add(tag)
            self.links += [value for key, value in attributes if key in ("src", "href")]

        def handle_data(self, data):
            self.texts.append(data)

    page = Page()
    page.feed(page_of(named, figures_of(named.rows)))
    assert not page.tags & {"b", "script", "link"}
    assert page.texts.count(NAME) == 4
    assert len(page.links) == 4
    for link in page.links:
        image = ElementTree.fromstring(
            base64.b64decode(link.removeprefix("data:image/svg+xml;base64,"))
        )
        assert f"_{NAME}".replace(" ", "") in "".join("".join(image.itertext()).split())


@pytest.mark.parametrize("separator", [",", ";"])
def test_no_cell_of_the_csv_is_a_formula(named, separator):
    text = csv_of([*named.results, row(objective=-2.5).result]).removeprefix("\ufeff")
    cells = [cell for line in csv.reader(io.StringIO(text), delimiter=separator) for cell in line]
    assert [cell for cell in cells if cell.startswith(tuple("=+-@"))] == ["-2.5"] * (
        separator == ","
    )
    assert any("Север" in cell for cell in cells)


def test_names_stay_text_in_latex(named):
    lines = [line for line in latex_of(named).splitlines() if not line.startswith("%")]
    assert lines[4].startswith(
        r"=Север \textless{}b\textgreater{}x\textless{}/b\textgreater{} \& "
        r"\$\textbackslash{}nonsense\_\{\$ 100\%;@y & "
    )
    assert lines[6].startswith("{[}2{]}-{}-x & ")
    assert len({len(re.findall(r"(?<!\\)&", line)) for line in lines if line.endswith(r"\\")}) == 1


def test_the_profile_counts_proofs_only():
    rows = [
        *(row("a", "p", 1), row("b", "p", 4)),
        *(row("a", "q", 6), row("b", "q", 2)),
        *(row("a", "r", 1, status="feasible", bound=0.0), row("b", "r", 9)),
        *(row("a", "s", 1, objective=2.0, bound=2.0), row("b", "s", 9)),
        *(
            row("a", "t", 1, status="unknown", objective=None),
            row("b", "t", status="not_applicable"),
        ),
    ]
    assert len(flag_disagreements(rows)) == 1
    never = math.inf
    assert series.performance_ratios(rows) == {
        "a": [1, 3, never, never, never],
        "b": [4, 1, 1, 1, never],
    }


@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_the_plot_of_progress_keeps_to_where_the_runs_end(sign):
    def run(method, objective, bound, *earlier):
        signed = [None if end is None else sign * end for end in (objective, bound)]
        one = row(method, sign=sign, status="feasible", objective=signed[0], bound=signed[1])
        attached(one.result, [(0.0, sign * value, sign * limit) for value, limit in earlier])
        return one

    rows = [
        run("near", 100.0, 90.0, (1e12, -1e300), (110.0, 85.0)),
        run("far", 104.0, -1e9),
        run("astray", 250.0, 85.0),
        run("blind", None, 80.0),
        run("empty", None, None),
    ]
    plot = figures_of(rows)["progress"]
    (axes,) = plot.figure.axes
    low, high = sorted(sign * limit for limit in axes.get_ylim())
    assert 70 < low < 80
    assert 110 < high < 120
    assert [line.get_ydata()[-1] for line in axes.get_lines()[:2]] == [sign * 100, sign * 90]
    labels = [text.get_text() for text in axes.get_legend().get_texts()]
    assert labels[1].startswith("far (bound ")
    assert labels[2] == f"astray (value {sign * 250:g})"
    assert labels[3:5] == ["blind (no point)", "empty (no point, no bound)"]
    assert plot.saved_as("png")


NOTHING = {"objective": None, "bound": None}


@pytest.mark.parametrize(
    ("first", "second", "refuted"),
    [
        ({}, {"objective": 1 + 1e-7, "bound": 1 + 1e-7}, []),
        ({}, {"objective": 2.0, "bound": 2.0}, ["b"]),
        ({"sign": -1}, {"sign": -1, "objective": 2.0, "bound": 2.0}, ["a"]),
        ({}, {"objective": 2.0, "bound": 0.5, "status": "feasible"}, []),
        ({}, {"objective": 3.0, "bound": 2.0, "status": "feasible"}, ["b"]),
        ({}, {"status": "infeasible", **NOTHING}, ["b"]),
        ({}, {"status": "unbounded", **NOTHING}, ["a"]),
        ({}, {"status": "unknown", **NOTHING}, []),
        ({}, {"objective": 2.0, "bound": 2.0, "seed": 1}, ["b"]),
        ({}, {"objective": 2.0, "bound": 2.0, "alpha": 0.9}, []),
        ({}, {"objective": 2.0, "bound": 2.0, "basis": "sample"}, []),
        ({"basis": "sample"}, {"objective": 2.0, "bound": 2.0, "basis": "sample"}, ["b"]),
        ({"basis": "sample"}, {"objective": 2.0, "bound": 2.0, "basis": "sample", "seed": 1}, []),
    ],
)
def test_which_proofs_are_refuted(first, second, refuted):
    rows = [row("a", **first), row("b", **second)]
    assert len(flag_disagreements(rows)) == len(refuted)
    assert [one.result.method for one in rows if one.refuted] == refuted
    assert all(len(one.result.notes) == len(refuted) for one in rows)


def test_a_real_report(desk):
    out, study = desk.folder / "out", desk.folder / "stall.toml"
    fresh = bl.compare(study, method="scenario-milp", alpha=[0.5, 0.8], out=out)
    for name in ("progress", "alpha", "losses"):
        assert (out / f"comparison-{name}.pdf").read_bytes().startswith(b"%PDF")
        assert (out / f"comparison-{name}.png").read_bytes().startswith(b"\x89PNG")
    assert not (out / "comparison-profile.png").exists(), "one method has no rival"
    assert " & quantile & " in (out / "comparison.tex").read_text(encoding="utf-8")
    assert "(quantile at alpha 0.8)" in str(fresh[1])
    with (out / "comparison.csv").open(encoding="utf-8-sig") as file:
        assert [float(line["decision.stock"]) for line in csv.DictReader(file)] == pytest.approx(
            [60, 30]
        )

    axes = {"method": ["scenario-milp"], "alpha": [0.5, 0.8]}
    rows = run_comparison(study, None, {}, axes, out, 1, None).rows
    # A stock of 30 earns 60 on eight days in ten, 30 on one and nothing on one.
    assert (rows[1].losses.values, rows[1].losses.weights) == ([-60, -30, 0], [0.8, 0.1, 0.1])
    assert len(fresh[1].progress_frame()) > 1
    assert rows[1].result.progress_frame().equals(fresh[1].progress_frame())
    figures = figures_of(rows)
    (profits,) = figures["alpha"].figure.axes[0].get_lines()
    assert profits.get_xydata().ravel() == pytest.approx([0.5, 120, 0.8, 60])
    marks = [axes.get_lines()[0].get_xdata()[0] for axes in figures["losses"].figure.axes]
    assert marks == pytest.approx([-120, -60])


SHOP = """
import pyomo.environ as pyo
import bilevel_core as bl

def build(label, price=1):
    m = pyo.ConcreteModel()
    m.demand = bl.Random()
    m.stock = pyo.Var(bounds=(1, 2))
    m.takings = bl.CVaR(price * m.demand - m.stock, sense=pyo.maximize)
    return m
"""
SHOP_STUDY = """model = "shop.py:build"
parameters.label = "<script>"
solver_options.highs.random_seed = 424242
samples = 20
validation_samples = 200
uncertainty.demand = { distribution = "uniform", low = 5, high = 9 }
"""


def test_a_report_on_a_sample_says_what_was_optimised_and_what_to_quote(tmp_path):
    (tmp_path / "shop.py").write_text(SHOP)
    (study := tmp_path / "shop.toml").write_text(SHOP_STUDY)
    axes, news = {"method": ["auto"], "alpha": [0.5, 0.9]}, []
    comparison = run_comparison(
        study, None, {"parameters.price": 3}, axes, tmp_path, 1, None, lambda *a: news.append(a[2])
    )
    assert news == [f"shop.toml, alpha = {alpha}, auto: optimal" for alpha in (0.5, 0.9)]
    page = page_of(comparison, {})
    assert "shop.toml: maximise &#x27;takings&#x27;, a CVaR at α = 0.5, 0.9." in page
    assert "parameters.price = 3" in page
    assert "&quot;low&quot;: 5, &quot;high&quot;: 9" in page
    assert "&lt;script&gt;" in page
    assert "<script>" not in page
    assert "random_seed" not in page

    figures = figures_of(comparison.rows)
    (levels,) = figures["alpha"].figure.axes
    assert "CVaR" in levels.get_ylabel()
    validation = comparison.results[1].validation
    *_, points, bars = levels.collections
    assert list(points.get_offsets()[1]) == [0.9, validation["objective"]]
    assert list(bars.get_segments()[1][:, 1]) == [validation["low"], validation["high"]]
    marks = figures["losses"].figure.axes[0].get_legend().get_texts()
    assert [mark.get_text() for mark in marks] == ["0.5-quantile", "CVaR"]

    result = bl.solve(study, alpha=0.9)
    assert "on a sample of 20 (CVaR at alpha 0.9)" in str(result)
    assert str(copy.deepcopy(result)) == str(result)


def test_imports_are_timed_so_that_they_can_be_left_out(tmp_path, monkeypatch):
    (tmp_path / "slow_to_import.py").write_text("import time\ntime.sleep(0.05)\n")
    monkeypatch.syspath_prepend(tmp_path)
    clock = _ImportClock()
    with clock.running():
        import slow_to_import  # noqa: F401
    assert clock.seconds >= 0.05


def test_a_decision_keeps_its_digits_in_every_table():
    comparison = Comparison([row(decision={"tariff": 79.9403271183})], [], {})
    assert "79.9403271183" in page_of(comparison, {})
    assert "79.9403271183" in latex_of(comparison)


def test_a_missing_solver_is_remarked_on_once():
    rows = [row(method, status="not_applicable", reason="install it") for method in "abc"]
    for one in rows:
        one.result.run["solver"] = "s"
    assert remarks([row(), *rows]) == ["nothing ran on s: install it"]


def test_a_positive_cost_is_not_plotted_as_a_profit():
    assert series.scale_of([row(objective=5.0)]) == ("loss (minimised)", 1)
    assert series.scale_of([row(objective=-5.0)]) == (series.PROFIT, -1)
    assert series.scale_of([row(objective=-5.0, sign=-1.0)]) == ("objective (maximised)", 1)
