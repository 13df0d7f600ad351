import json
import subprocess
import sys
import tomllib
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from bilevel_core import InputError
from bilevel_models.hub.estimate import estimate_demand
from bilevel_models.hub.estimate.command import estimate
from bilevel_models.hub.estimate.periods import in_time_order

HEADER = "period,direction,way,rail_price,road_price,rail_volume"
RATIOS = [0.8, 1.1, 0.9, 1.3, 1.0]


def rows(totals, ratios=RATIOS, k=0.3, direction="north", way="out"):
    """Records that follow the model exactly."""
    return [
        f"{period},{direction},{way},{50 * ratio:.15g},50,{total / (1 + k * ratio):.15g}"
        for period, (total, ratio) in enumerate(zip(totals, ratios, strict=True), 1)
    ]


@pytest.fixture
def save(tmp_path):
    def save(lines, header=HEADER):
        path = tmp_path / "records.csv"
        path.write_text("\n".join([header, *lines]), encoding="utf-8")
        return path

    return save


def run(*arguments):
    app = typer.Typer()
    app.command()(estimate)
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


@pytest.mark.parametrize("gamma", [1, 0.97, 1.05])
def test_two_periods_give_the_papers_formula(save, gamma):
    (cr1, ca1, vr1), (cr2, ca2, vr2) = (60, 75, 5000), (78, 65, 4500)
    k = (gamma * vr2 - vr1) * ca1 * ca2 / (vr1 * cr1 * ca2 - gamma * vr2 * cr2 * ca1)
    path = save([f"1,a,out,{cr1},{ca1},{vr1}", f"2,a,out,{cr2},{ca2},{vr2}"])
    found = estimate_demand(path, gamma).directions["a"]
    assert found.k == pytest.approx(k, rel=1e-10)
    assert found.ways["out"].road == pytest.approx([k * vr1 * cr1 / ca1, k * vr2 * cr2 / ca2])
    assert (found.k_error, found.ways["out"].sd) == (None, None)


@pytest.mark.parametrize("k", [0.001, 0.3, 500])
def test_known_k_and_growth_are_recovered_in_any_row_order(save, k):
    totals = 1000 * 1.1 ** np.arange(5)
    lines = rows(totals, k=k) + rows(2 * totals, k=k, way="IN") + rows(totals, direction="east")
    found = estimate_demand(save(lines[::-1]), gamma=1 / 1.1).directions
    assert (found["north"].k, found["east"].k) == pytest.approx((k, 0.3))
    assert found["north"].ways["in"].mean == pytest.approx(2000 * 1.1**5)
    assert found["north"].ways["in"].sd == pytest.approx(0, abs=1e-6)


def test_noisy_demand_leaves_k_unbiased_and_its_errors_honest(save):
    random = np.random.default_rng(0)
    lines = []
    for name in range(150):
        lines += rows(random.normal(1e4, 300, 40), random.uniform(0.7, 1.3, 40), direction=name)
    found = estimate_demand(save(lines)).directions.values()
    k = np.array([direction.k for direction in found])
    assert k.mean() == pytest.approx(0.3, abs=0.015)
    assert np.mean([direction.k_error for direction in found]) == pytest.approx(k.std(), rel=0.2)
    flows = [direction.ways["out"] for direction in found]
    assert np.mean([flow.sd for flow in flows]) == pytest.approx(300 * (1 + 1 / 4) ** 0.5, rel=0.05)
    next_demand = random.normal(1e4, 300, (100, 1))
    radius = [1.645 * np.hypot(flow.sd, flow.mean_error) for flow in flows]
    covered = np.abs(next_demand - [flow.mean for flow in flows]) < radius
    assert covered.mean() == pytest.approx(0.9, abs=0.05)


def test_the_mean_moves_with_the_window(save):
    # Prices stand still while demand steps up, so k stays exact.
    path = save(rows([1000, 1000, 1000, 1600, 1600], [0.8, 1.2, 1, 1, 1]))
    means = [
        estimate_demand(path, window=w).directions["north"].ways["out"].mean for w in (2, 3, 9)
    ]
    assert means == pytest.approx([1600, 1400, 1240])


@pytest.mark.parametrize(
    "periods",
    [
        ["2", "9", "10"],
        ["2023-12", "2024-01", "2024-02"],
        ["Q4 2023", "Q1 2024", "Q2 2024"],
        ["02.12.2023", "03.01.2024", "01.02.2024"],
        ["12/31/2023", "1/31/2024", "2/1/2024"],
    ],
)
def test_periods_are_sorted_by_time(periods):
    assert in_time_order(periods[::-1], Path("records.csv")) == periods


def test_named_periods_keep_their_order_and_unclear_dates_are_refused():
    assert in_time_order(["March", "April", "March"], Path("records.csv")) == ["March", "April"]
    with pytest.raises(InputError, match="the day or the month"):
        in_time_order(["01/02/2024", "02/01/2024"], Path("records.csv"))


STEADY = rows([1000] * 5)


@pytest.mark.parametrize(
    ("lines", "options", "message"),
    [
        (STEADY, {"gamma": "rail"}, "not identified.*numerator"),
        (STEADY, {"gamma": "road"}, "not identified.*denominator"),
        (STEADY, {"gamma": 0}, "gamma must be a positive number"),
        (STEADY, {"gamma": "nan"}, "gamma must be a positive number"),
        (STEADY, {"window": 0}, "window must be at least 1"),
        (STEADY[:1], {}, "'north'.*at least two periods"),
        (rows([900, 1000], [1.1, 1.1]), {}, "'north'.*price never changes"),
        (rows([1000] * 5, k=-0.2), {}, "not positive: .*does not fall"),
        (rows([1000] * 5, k=0), {}, "not positive: .*does not fall"),
        (["1,a,out,50,50,1000", "2,a,out,60,50,500"], {}, "not positive and finite"),
        (rows([0] * 5), {}, "every rail volume is zero"),
        ([*STEADY, "6,north,out,50,50,-1"], {}, "row 7: rail_volume must be positive"),
        ([*STEADY, "6,north,out,50,0,1"], {}, "row 7: road_price must be positive"),
        ([*STEADY, "6,north,up,50,50,1"], {}, "row 7: the way must be"),
        ([*STEADY, "6,\x1b[2J,out,50,50,1"], {}, "row 7: .*control character"),
        ([*STEADY, STEADY[0]], {}, "row 7: a second record of 'north' for the period '1'"),
        ([*STEADY, *rows([9] * 5, way="in")[::2]], {}, "row 8: .*no record for the period '2'"),
    ],
)
def test_refusals_say_why(save, lines, options, message):
    with pytest.raises(InputError, match=message):
        estimate_demand(save(lines), **options)


@pytest.mark.parametrize("name", ["north", "Север", "東.京", 'a "b" \\ [red]c[/red] :smile: 🚂'])
def test_names_survive_in_toml_json_and_the_terminal(save, tmp_path, name):
    lines = rows([1000, 1010, 990, 1020, 1000], direction='"{}"'.format(name.replace('"', '""')))
    path = save([line.replace(",out,", ",") for line in lines], HEADER.replace("way,", ""))
    assert name in run(path).stdout
    printed = json.loads(run(path, "--json", "--output", tmp_path / "demand.toml").stdout)
    flow = printed["directions"][name]["ways"]["out"]
    figures = {key: pytest.approx(flow[key], rel=1e-5) for key in ("mean", "sd")}
    law = {"distribution": "normal", **figures}
    written = tomllib.loads((tmp_path / "demand.toml").read_text(encoding="utf-8"))
    assert written == {f"{name}_out": law, f"{name}_in": 0}


def test_two_periods_are_written_as_certain_with_a_warning(save, tmp_path):
    result = run(save(STEADY[:2]), "--output", tmp_path / "demand.toml")
    assert "taken as certain" in result.stderr
    assert tomllib.loads((tmp_path / "demand.toml").read_text())["north_out"] == 1000


def test_files_are_not_overwritten_unasked(save, tmp_path):
    path, output = save(STEADY), tmp_path / "demand.toml"
    output.write_text("mine")
    with pytest.raises(InputError, match="add --force"):
        run(path, "--output", output)
    assert output.read_text() == "mine"
    with pytest.raises(InputError, match="holds the records"):
        run(path, "--output", path, "--force")
    run(path, "--output", output, "--force")
    assert "north_out" in output.read_text()


def test_example_records_cover_both_ways_of_two_directions():
    found = estimate_demand(str(files("bilevel_models.hub") / "examples" / "records.csv"))
    laws = tomllib.loads(found.to_toml())
    assert list(laws) == ["north_out", "north_in", "east_out", "east_in"]
    assert all(0 < law["sd"] < law["mean"] / 10 for law in laws.values())


def test_the_command_imports_nothing_heavy():
    script = "import sys, bilevel_models.hub.estimate.command; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"scipy", "pyomo", "openpyxl"} & set(loaded)
