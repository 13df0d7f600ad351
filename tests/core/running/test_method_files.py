"""A reformulation in one file, with no package."""

import pytest

import bilevel_core as bl
from bilevel_core._api.comparing import run_comparison
from bilevel_core._cli.scaffold import Kind, new
from small_models import rival

_MODEL = """\
from small_models import rival

def build():
    return rival()
"""


@pytest.fixture
def file(tmp_path, monkeypatch):
    (folder := tmp_path / "c++").mkdir()
    monkeypatch.chdir(folder)
    new("mine.py", Kind.reformulation)
    monkeypatch.chdir(tmp_path)
    (folder / "model.py").write_text(_MODEL)
    return folder / "mine.py"


def edit(file, old, new):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))


def test_a_study_names_the_file_beside_it_and_an_edit_is_noticed(file):
    study = file.with_name("study.toml")
    study.write_text('model = "model.py:build"\nmethod = "mine.py"\n')
    result = bl.solve(study)
    assert (result.method, result.objective) == ("mine", pytest.approx(-3))
    edit(file, 'name = "mine"', 'name = "edited"')
    assert bl.solve(study, method="c++/mine.py:HighPoint").method == "edited"
    assert bl.solve(rival()).method != "edited"


def test_a_comparison_sends_it_to_its_workers_and_runs_it_again_after_an_edit(file, tmp_path):
    study = file.with_name("study.toml")
    study.write_text('model = "model.py:build"\n[compare]\nmethod = ["mine.py", "kkt-bigm"]\n')

    def compare():
        ran = []
        rows = run_comparison(study, None, {}, {}, "out", 1, None, lambda *_: ran.append(1)).rows
        return len(ran), [(row.result.method, row.result.status) for row in rows]

    assert compare() == (2, [("mine", "optimal"), ("kkt-bigm", "optimal")])
    assert compare()[0] == 0
    rows = run_comparison(study, None, {}, {}, "out", 1, None).rows
    assert [row.label(["method"]) for row in rows] == ["mine", "kkt-bigm"]
    edit(file, "None if len(problem.followers)", "None if not len(problem.followers)")
    count, ((_, status), _) = compare()
    assert (count, status) == (1, "not_applicable")


@pytest.mark.parametrize(
    ("old", "new", "suffix", "message"),
    [
        ("", "", ":HighPiont", "did you mean 'HighPoint'"),
        ("", "", ".py", "cannot be read"),
        ('name = "mine"', 'name = "kkt-sos1"', "", "'kkt-sos1' is in use"),
        ('treats = "follower"', "", "", "HighPoint must set 'treats'"),
        ("def apply", "def aply", "", "abstract.*apply"),
        ("Place.FOLLOWERS", "Place.FOLOWERS", "", r"mine.py, line \d+: AttributeError"),
        ("HighPoint(Reformulation)", "HighPoint", "", "no subclass of Reformulation"),
        ("@bl.hookimpl", "class Other(HighPoint): ...\n@bl.hookimpl", "", "name one, as in"),
    ],
)
def test_a_faulty_file_is_explained(file, old, new, suffix, message):
    edit(file, old, new)
    with pytest.raises(bl.InputError, match=message):
        bl.solve(rival(), method=f"{file}{suffix}")
