import gzip

import highspy
import numpy as np
import pyscipopt
import pytest
from scipy import sparse

import bilevel_core as bl
from bilevel_core._errors import InputError
from bilevel_core._files.mps import read_mps, write_mps
from support import LINEAR

CASES = sorted(LINEAR.glob("*.mps"))
INF = np.inf

EVERYTHING = """\
* a comment
NAME          everything
OBJSENSE
    MAX
ROWS
 L  less
 N  profit
 G  more
 E  up
 E  down
 E  equal
 N  spare
COLUMNS
    MARKER    'MARKER'                 'INTORG'
    binary    profit    1              less      2
    count     more      3
    plus      up        4
    MARKER    'MARKER'                 'INTEND'
    plain     profit    -2.5           spare     9
    boxed     down      5              equal     1e-3
    fixed     less      6
    free      more      7
    minus     up        8
    bv        down      9
    ui        equal     10
    li        less      11
RHS
    rhs       less      10             more      -1
    rhs       up        2              down      3
    rhs       profit    -7
RANGES
    rng       less      -4             more      5
    rng       up        6              down      -7
BOUNDS
 LO bnd       count     2
 PL bnd       plus
 LO bnd       boxed     -3
 UP bnd       boxed     -1
 FX bnd       fixed     4
 FR bnd       free
 MI bnd       minus
 UP bnd       minus     8
 BV bnd       bv
 UI bnd       ui        9
 LI bnd       li        -2
ENDATA
"""
SMALL = """\
NAME small
ROWS
 L  top
 N  cost
 G  low
 L  cap
COLUMNS
    x  cost 1  top 1
    x  low 2
    y  cost -3  low 1
    z  cost -4  cap 5
RHS
    rhs  top 4  cap 6
BOUNDS
 UP bnd y 2
 UP bnd z 3
ENDATA
"""
BY_INDEX = "N 2\nM 2\nLC 2\nLC 1\nLR 1\nLR 2\nLO 7\nLO -8\nOS -1\n"
BY_NAME = (
    "@NUMVARS\n2\n@NUMCONSTRS\n2\n@OBJSENSE MAX\n@VARSBEGIN\nz 7\ny -8\n@VARSEND\n"
    "@CONSTRSBEGIN\nlow\ncap\n@CONSTRSEND\n"
)
INTERDICTION = (
    "N 3 M 6 LC 3 LC 4 LC 5 LR 1 LR 2 LR 3 LR 4 LR 5 LR 6 LO 1 LO -3 LO -4 OS 1\n"
    "IC 10 IC 20 IC 30\nIB 40\n"
)
NO_FOLLOWER = "N 0 M 0 OS 1"


@pytest.fixture
def read(tmp_path):
    def read(mps=SMALL, aux=BY_INDEX, encoding="utf-8"):
        (tmp_path / "p.mps").write_bytes(mps.encode(encoding))
        (tmp_path / "p.aux").write_bytes(aux.encode(encoding))
        return read_mps(tmp_path / "p.mps")

    return read


def ours(problem):
    program, sign = problem.program(), problem.sign
    columns = zip(sign * program.cost, program.lower, program.upper, program.integer, strict=True)
    rows = zip(program.row_lower, program.row_upper, program.matrix.toarray().tolist(), strict=True)
    return sign, sign * program.offset, list(columns), list(rows)


def by_highs(path):
    highs = highspy.Highs()
    highs.silent()
    assert highs.readModel(str(path)) != highspy.HighsStatus.kError
    lp = highs.getLp()
    entries = lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_
    matrix = sparse.csc_array(entries, (lp.num_row_, lp.num_col_)).toarray().tolist()
    integer = [int(kind) == 1 for kind in lp.integrality_] or [False] * lp.num_col_
    columns = zip(lp.col_cost_, lp.col_lower_, lp.col_upper_, integer, strict=True)
    rows = zip(lp.row_lower_, lp.row_upper_, matrix, strict=True)
    return int(lp.sense_), lp.offset_, list(columns), list(rows)


def by_scip(path, names):
    model = pyscipopt.Model()
    model.hideOutput()
    model.readProblem(str(path))

    def sides(*values):
        return [np.sign(value) * INF if model.isInfinity(abs(value)) else value for value in values]

    variables = {variable.name: variable for variable in model.getVars()}
    columns = [
        (v.getObj(), *sides(v.getLbOriginal(), v.getUbOriginal()), v.vtype() != "CONTINUOUS")
        for v in (variables[name] for name in names)
    ]
    rows = []
    for row in model.getConss():
        values = model.getValsLinear(row)
        rows.append(
            (*sides(model.getLhs(row), model.getRhs(row)), [values.get(name, 0) for name in names])
        )
    sign = 1 if model.getObjectiveSense() == "minimize" else -1
    return sign, model.getObjoffset(), columns, rows


def follower(problem):
    costs = problem.followers.objective.matrix(len(problem.columns)).toarray().tolist()
    return problem.columns.owner.tolist(), problem.rows.owner.tolist(), costs


def assert_solvers_agree(path):
    problem = read_mps(path)
    assert ours(problem) == by_highs(path)
    assert ours(problem) == by_scip(path, problem.columns.names)


@pytest.mark.parametrize("path", CASES, ids=lambda path: path.stem)
def test_cases_read_as_solvers_do_and_round_trip(path, tmp_path):
    assert_solvers_agree(path)
    problem = read_mps(path)
    write_mps(problem, tmp_path / "again.mps.gz")
    again = read_mps(tmp_path / "again.mps.gz")
    assert (ours(again), follower(again)) == (ours(problem), follower(problem))


def test_every_feature_reads_and_writes_as_solvers_do(read, tmp_path):
    problem = read(EVERYTHING, NO_FOLLOWER)
    assert_solvers_agree(tmp_path / "p.mps")
    write_mps(problem, tmp_path / "again.mps")
    assert_solvers_agree(tmp_path / "again.mps")
    assert ours(read_mps(tmp_path / "again.mps")) == ours(problem)


def test_fixed_format_allows_spaces_in_names(read):
    spaced = EVERYTHING.replace("less", "le s").replace("boxed", "bo ed").replace("rhs", "   ")
    problem = read(spaced, NO_FOLLOWER)
    assert (problem.rows.names[0], problem.columns.names[4]) == ("le s", "bo ed")
    assert ours(problem) == ours(read(EVERYTHING, NO_FOLLOWER))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("\n", "\r\n"),
        ("  ", "\t"),
        ("\n ", "\n"),
        ("\n", "\n\n* note\n  "),
        ("OBJSENSE\n    MAX", "objsense maximize"),
        ("ROWS\n", "OBJNAME profit\nROWS\n N  first\n"),
        (" bnd ", " "),
        (" rhs ", " "),
        ("1e-3", "1D-3"),
        ("more      3", "more      3 $ a note"),
        (" PL bnd       plus", " UP bnd plus 1e30"),
        (" BV bnd       bv", " BV bnd bv 1."),
        ("ENDATA", "ENDATA\nIMPORTANCES\nbv           2"),
        ("ENDATA", "ENDATA\n  Written by hand.\nROWS\n N other\nENDATA"),
    ],
)
def test_other_spellings_give_the_same_problem(read, old, new):
    assert old in EVERYTHING
    changed = read(EVERYTHING.replace(old, new), NO_FOLLOWER)
    assert ours(changed) == ours(read(EVERYTHING, NO_FOLLOWER))


def test_negative_upper_bound_frees_only_an_unstated_lower(read):
    bounds = " UP bnd x -1\n UP bnd y -1\n LO bnd y -5\n UP bnd z 0\n"
    problem = read(SMALL.replace(" UP bnd y 2\n UP bnd z 3\n", bounds))
    assert problem.columns.lower.tolist() == [-INF, -5, 0]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "aux",
    [
        BY_INDEX,
        BY_INDEX.replace("\n", " "),
        "N 2 M 2 LC z LC y LR low LR cap LO 7 LO -8 OS -1",
        BY_NAME,
        BY_NAME.replace("CONSTRS", "CONSTR").replace("\n", "\r\n") + "@NAME\n@LP stale file.lp",
        "N 2\nM 2\nOS -1\n" + BY_NAME[BY_NAME.index("@VARSBEGIN") :],
        "N 2\nM 2\nOS -1\n@VARSBEGIN\nz 7\ny -8\n@CONSTSBEGIN\nlow\ncap\n",
        "@NAME\nN or M\nN 2 M 2 @VARSBEGIN z 7 y -8 LR 1 LR 2 OS -1",
        "@NUMVARS 2 @NUMCONSTRS 2 LC 2 LC 1 LO 7 LO -8 @CONSTRSBEGIN low cap @OBJSENSE MAX",
        BY_INDEX.replace("\n", " # N is 2\n"),
    ],
)
def test_dialects_agree(read, aux, encoding):
    problem = read(SMALL, aux, encoding)
    assert follower(problem) == ([-1, 0, 0], [-1, 0, 0], [[0, 8, -7]])
    assert problem.followers.sign.tolist() == [-1]


def test_interdiction_adds_the_leader(read):
    problem = read(SMALL.replace("BOUNDS\n", "BOUNDS\n UP bnd x 9\n"), INTERDICTION)
    _, _, columns, rows = ours(problem)
    assert columns == [(0, 0, 1, True)] * 3 + [(-1, 0, 9, 0), (3, 0, 2, 0), (4, 0, 3, 0)]
    assert rows[0] == (-INF, 40, [10, 20, 30, 0, 0, 0])
    assert rows[2] == (0, INF, [0, 0, 0, 2, 1, 0])
    assert rows[5] == (-INF, 2, [0, 2, 0, 0, 1, 0])
    assert follower(problem) == ([-1] * 3 + [0] * 3, [-1] + [0] * 6, [[0, 0, 0, 1, -3, -4]])


def test_interdiction_by_name_gives_the_follower_the_links(read):
    mps = SMALL.replace("BOUNDS\n", "BOUNDS\n UP bnd x 9\n")
    aux = "N 3 M 3 @VARSBEGIN x 1 y -3 z -4 @CONSTRSBEGIN top low cap IC 10 IC 20 IC 30 IB 40"
    assert follower(read(mps, aux)) == follower(read(mps, INTERDICTION))


def test_names_in_a_block_may_be_keywords_or_numbers(read):
    mps = SMALL.replace(" y ", " N ").replace(" z ", " 0 ").replace("low", "OS")
    aux = "N 2 M 2 @VARSBEGIN 0 7 N -8 @CONSTRSBEGIN OS cap OS -1"
    assert follower(read(mps, aux)) == ([-1, 0, 0], [-1, 0, 0], [[0, 8, -7]])


def test_further_n_rows_must_leave_indices_clear(read):
    mps = SMALL.replace(" G  low", " N  spare\n G  low")
    for rows in ("LR 1\nLR 2", "LR 2\nLR 3"):
        assert read(mps, BY_INDEX.replace("LR 1\nLR 2", rows)).rows.owner.tolist() == [-1, 0, 0]
    with pytest.raises(InputError, match="LR 2 is 'low' if the N row 'spare' counts and 'cap'"):
        read(mps, "N 1 M 1 LC 1 LR 2 LO 1 OS 1")


def test_aux_is_found_beside_a_gzipped_file_or_named(tmp_path):
    path = tmp_path / "p-0.5.mps.gz"
    path.write_bytes(gzip.compress(SMALL.encode()))
    with pytest.raises(InputError, match=r"p-0\.5\.aux: no such file"):
        read_mps(path)
    (tmp_path / "p-0.5.txt").write_text(NO_FOLLOWER)
    assert len(read_mps(path).followers) == 0
    (tmp_path / "p-0.5.aux").write_text(BY_INDEX)
    (tmp_path / "other.txt").write_text(NO_FOLLOWER)
    assert len(read_mps(path).followers) == 1
    assert len(read_mps(path, tmp_path / "other.txt").followers) == 0


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("NAME small", "Minimize", "1: .*is this an MPS file"),
        ("ROWS", "OBJSENSE\n UP\nROWS", "3: OBJSENSE must be"),
        (" L  cap", " X  cap", "6: expected a row's type"),
        (" L  cap", " L  top", "6: a second row named 'top'"),
        ("x  low 2", "x  high 2", "9: the row 'high' is not in ROWS"),
        ("x  low 2", "x  top 2", "9: a second coefficient of 'x' in the row 'top'"),
        ("x  low 2", "x  low", "9: expected a column, then pairs"),
        ("x  low 2", "x  low 2,5", "9: '2,5' is not a number"),
        ("x  low 2", "x  low nan", "9: 'nan' is not a number"),
        ("x  low 2", "x  low inf", "9: .* not finite"),
        ("x  low 2", "S 'MARKER' 'SOSORG'", "9: the marker 'SOSORG' is not supported"),
        ("z  cost -4 ", "x ", "11: the column 'x' appears again"),
        ("cap 6", "top 6", "13: a second RHS value for the row 'top'"),
        ("cap 6", "\n other cap 6", "14: a second RHS set"),
        ("cap 6", "low 1e30", "13: the right-hand side of 'low' cannot be inf"),
        ("BOUNDS", "RANGES\n r cost 1\nBOUNDS", "15: the row 'cost' has no right-hand side"),
        ("UP bnd z 3", "UP bnd w 3", "16: the column 'w' is not in COLUMNS"),
        ("UP bnd z 3", "UP bnd y 3", "16: the column 'y' already has the upper bound 2"),
        ("UP bnd z 3", "UP bnd z", "16: expected UP, a set's name, a column and a value"),
        ("UP bnd z 3", "UP other z 3", "16: a second set of bounds"),
        ("UP bnd z 3", "SC bnd z 3", "16: semi-continuous"),
        ("ENDATA", "QUADOBJ\n x x 1\nENDATA", "17: the section QUADOBJ is not supported"),
        ("ENDATA", "QCMATRIX top\n x x 1\nENDATA", "17: the section QCMATRIX"),
        ("ENDATA", "NOVEL\nENDATA", "17: the section NOVEL"),
        ("ENDATA", "ENDATA\nNAME q\nQUADOBJ\n x x 1\nENDATA", "19: the section QUADOBJ"),
        ("ENDATA", "", "16: .*cut short"),
    ],
)
def test_faults_in_mps(read, old, new, message):
    with pytest.raises(InputError, match=rf"p\.mps, line {message}"):
        read(SMALL.replace(old, new))


@pytest.mark.parametrize(
    ("aux", "message"),
    [
        (BY_INDEX.replace("N 2", "N 3"), "1: N is 3, but the file lists 2 LC entries"),
        (BY_INDEX.replace("LC 1", "LC 3"), "4: there is no column 3"),
        (BY_INDEX.replace("LC 1", "LC -1"), "4: there is no column -1"),
        (BY_INDEX.replace("LR 2", "LR 1"), "6: the row 'low' is listed twice"),
        (BY_INDEX.replace("LO 7", "LQ 7"), "7: expected one of .* found 'LQ'"),
        (BY_INDEX.replace("OS -1", "OS 0"), "9: the sense must be"),
        (BY_NAME.replace("z 7", "w 7"), "7: the MPS file has no column 'w'"),
        (BY_NAME.replace("y -8", "y"), "8: the column 'y' has no coefficient"),
        (BY_NAME.replace("cap", "cost"), "12: the MPS file has no constraint 'cost'"),
        (BY_NAME.replace("@VARSEND\n", ""), "9: expected @VARSEND"),
        (BY_NAME + "LO 1", "14: the file has both LO and @VARSBEGIN"),
        (BY_NAME + "N 2", "14: a second N"),
        (BY_NAME + "@LEVELS 3", "14: the keyword @LEVELS is not supported"),
        (INTERDICTION, "3: the column 'x' needs an upper bound"),
        (INTERDICTION.replace("IC 30", ""), "3: the file lists 2 IC entries for 3 columns"),
    ],
)
def test_faults_in_aux(read, aux, message):
    with pytest.raises(InputError, match=rf"p\.aux, line {message}"):
        read(SMALL, aux)


@pytest.mark.parametrize(("part", "whole"), [("mps", SMALL), ("aux", BY_INDEX), ("aux", BY_NAME)])
def test_every_truncation_is_refused(read, part, whole):
    for length in range(len(whole.rstrip())):
        with pytest.raises(InputError, match=rf"p\.{part}, line \d+"):
            read(**{part: whole[:length]})


def test_the_example_of_moore_and_bard_as_mibs_lists_it(tmp_path):
    """Its optimum, -22 at (2, 2), is published."""
    rows = {"a": (-25, 20, 30), "b": (1, 2, 10), "c": (2, -1, 15), "d": (-2, -10, -15)}
    x, y, sides = (
        "".join(f" {name} {row} {numbers[place]}\n" for row, numbers in rows.items())
        for place, name in enumerate(("x", "y", "rhs"))
    )
    (tmp_path / "p.mps").write_text(
        "ROWS\n N loss\n L a\n L b\n L c\n L d\nCOLUMNS\n"
        f" x loss -1\n{x} y loss -10\n{y}RHS\n{sides}BOUNDS\n UI bnd x 10\n UI bnd y 5\n"
        "ENDATA\nIMPORTANCES\nx 2\n"
    )
    (tmp_path / "p.txt").write_text("N 1\nM 4\nOS 1\n@VARSBEGIN\ny 1\n@CONSTSBEGIN\na\nb\nc\nd\n")
    assert bl.solve(tmp_path / "p.mps").objective == -22


def test_an_endless_name_gives_a_short_message(read):
    with pytest.raises(InputError, match=r"^p\.mps, line 9: .{,800} is not in ROWS$"):
        read(SMALL.replace("x  low", "x  " + "w" * 100_000))
