"""An error gives its place as data: the key, the file, and the line or row."""

import pickle

import openpyxl
import pytest

import bilevel_core as bl
from bilevel_models.hub.estimate import estimate_demand
from support import HUB

STUDY = (HUB / "table1.toml").read_text()
HEAD, DATA = STUDY.split("[uncertainty]")
MPS = "ROWS\n N cost\n G need\nCOLUMNS\n x cost 1 need 1\nRHS\n rhs need 1\nENDATA\n"
AUX = "N 1\nM 1\nLC 0\nLR 0\nLO 1\nOS 1\n"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def place(tmp_path):
    """The place of the error that the first file causes, as another process would receive it."""

    def place(files, call=bl.solve, **options):
        for name, text in files.items():
            (tmp_path / name).write_text(text)
        with pytest.raises(bl.InputError) as raised:
            call(tmp_path / next(iter(files)), **options)
        error = pickle.loads(pickle.dumps(raised.value))
        assert str(error) == str(raised.value)
        file = error.file and str(error.file.relative_to(tmp_path))
        assert file is None or file in str(error)
        return error.key, file, error.line, error.row

    return place


def test_a_plain_error_has_no_place():
    error = bl.InputError("text")
    assert (str(error), error.key, error.file, error.line, error.row) == ("text", *[None] * 4)


@pytest.mark.parametrize(
    ("old", "new", "key"),
    [
        ("alpha =", "alpah =", "alpah"),
        ("alpha =", "method = 'kkt-bgm'\nalpha =", "method"),
        ("alpha =", "method = 'absent.py'\nalpha =", "method"),
        ("alpha =", "solver = 'higs'\nalpha =", "solver"),
        ("railway-hub", "railway", "model"),
        ('model = "railway-hub"', "", "model"),
        ("upkeep = 2000", "", "parameters.upkeep"),
        ("hire_cost = 5000", "hire_cost = -1", "parameters.directions.0.hire_cost"),
        ("sd = 24000", "sd = -1", "uncertainty.north_out.sd"),
        ("sd = 24000", "std = 1", "uncertainty.north_out.std"),
        ("north_in = 0", "north_in = -5", "uncertainty.north_in"),
        ("north_in = 0", "", "uncertainty.north_in"),
        ("north_in = 0", "north_in = 0\nseed = 1", "uncertainty.seed"),
    ],
)
def test_a_key_of_a_study(place, old, new, key):
    assert place({"study.toml": STUDY.replace(old, new)}) == (key, "study.toml", None, None)


def test_an_override_is_blamed_for_its_own_key_only(place):
    key, by_name = "parameters.directions.0.hire_cost", "parameters.directions.north.hire_cost"
    assert place({"study.toml": STUDY}, overrides={by_name: -1})[:2] == (key, None)
    wrong = {"study.toml": STUDY.replace("sd = 24000", "sd = -1")}
    overrides = {"uncertainty.north_in": {"distribution": "normal", "mean": 1, "sd": 1}}
    assert place(wrong, overrides=overrides)[:2] == ("uncertainty.north_out.sd", "study.toml")


def test_the_files_that_a_study_names(place):
    assert place({"study.toml": "seed = 1\nalpha = 0,8"}) == (None, "study.toml", 2, None)
    apart = {"study.toml": 'uncertainty = "demand.toml"\n' + HEAD, "demand.toml": DATA + "far = 1"}
    assert place(apart) == ("uncertainty.far", "demand.toml", None, None)
    lost = {"study.toml": HEAD + '[uncertainty]\nscenarios = "gone.csv"'}
    assert place(lost) == ("uncertainty.scenarios", "study.toml", None, None)
    lost = {"study.toml": 'uncertainty = "gone.toml"\n' + HEAD}
    assert place(lost) == ("uncertainty", "study.toml", None, None)
    code = {"study.toml": 'model = "own.py:build"', "own.py": "def build():\n    return 1 / 0"}
    assert place(code) == (None, "own.py", 2, None)


@pytest.mark.parametrize(
    ("table", "row"),
    [
        ("north_out,north_in\n1,0\nmany,0\n", 3),
        ("north_out,north_in\n1,0\n\n1,0,0\n", 4),
        ("north_out,north_in,probability\n1,0,0\n1,0,0.5\n-2,0,0.5\n", 4),
        ("north_out,north_in,probability\n1,0,0.5\n", None),
        ("north_out\n1\n", None),
    ],
)
def test_a_row_of_a_table(place, table, row):
    study = HEAD + '[uncertainty]\nscenarios = "demand.csv"'
    assert place({"study.toml": study, "demand.csv": table})[1:] == ("demand.csv", None, row)


def test_a_row_of_a_workbook(place):
    book = openpyxl.Workbook()
    for row in (["Demand"], ["north_out", "north_in"], [1, 0], [2, "none"]):
        book.active.append(row)
    book.save("demand.xlsx")
    study = HEAD + '[uncertainty]\nscenarios = "demand.xlsx"'
    assert place({"study.toml": study}) == ("uncertainty.scenarios", "demand.xlsx", None, 4)


def test_a_line_of_an_mps_or_aux_file(place):
    assert place({"p.mps": MPS}) == (None, "p.aux", None, None)
    assert place({"p.mps": MPS.replace("cost 1", "cost a"), "p.aux": AUX})[1:3] == ("p.mps", 5)
    assert place({"p.mps": MPS, "p.aux": AUX.replace("LR 0", "LR 7")})[1:3] == ("p.aux", 4)


def test_a_row_of_the_hubs_records(place):
    records = "period,direction,rail_price,road_price,rail_volume\n1,a,5,6,10\n2,a,-5,6,10\n"
    assert place({"records.csv": records}, estimate_demand) == (None, "records.csv", None, 3)


def test_a_comparison_names_the_instance_once(place, tmp_path):
    files = {"good.toml": STUDY, "bad.toml": STUDY.replace("upkeep = 2000", "")}
    found = place(files, lambda _: bl.compare([tmp_path / name for name in files]))
    assert found[:2] == ("parameters.upkeep", "bad.toml")
    with pytest.raises(bl.InputError, match=r"^bad\.toml: parameters"):
        bl.compare(list(files))
