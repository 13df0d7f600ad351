"""A single-level model as an LP or MPS file, in the subset that solvers read alike."""

from pathlib import Path

from bilevel_core._files.mps.writing import save
from bilevel_core._files.reformulated.lp import lp_lines
from bilevel_core._files.reformulated.mps import mps_lines
from bilevel_core._files.reformulated.names import with_legal_names
from bilevel_core._files.reformulated.plain import plain
from bilevel_core._form.problem import Problem

FORMATS = {".lp": lp_lines, ".mps": mps_lines}


def write_model(problem: Problem, path: Path) -> None:
    save(path, FORMATS[path.suffix](with_legal_names(plain(problem))))
