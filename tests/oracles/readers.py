"""The optimum of an LP or MPS file, by each solver's own reader. None if there is none."""

import gurobipy
import highspy
import pyscipopt


def by_gurobi(path):
    with gurobipy.Env(params={"OutputFlag": 0}) as env, gurobipy.read(str(path), env) as model:
        model.Params.MIPGap = 0
        model.optimize()
        return model.ObjVal if model.Status == gurobipy.GRB.OPTIMAL else None


def by_scip(path):
    model = pyscipopt.Model()
    model.hideOutput()
    model.readProblem(str(path))
    model.setParams({"limits/absgap": 1e-5, "limits/time": 20})
    model.optimize()
    return model.getObjVal() if model.getStatus() in ("optimal", "gaplimit") else None


def by_highs(path):
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("mip_rel_gap", 0)
    assert highs.readModel(str(path)).name != "kError"
    highs.run()
    return highs.getObjectiveValue() if highs.getModelStatus().name == "kOptimal" else None
