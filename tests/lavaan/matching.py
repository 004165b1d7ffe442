"""Where a fit departs from lavaan's answer. Each function returns one line for each difference."""

import math
import re

import numpy as np
import pandas as pd

import pacm

# The size below which a measure's tolerance stops shrinking with it.
MEASURES = {
    **dict.fromkeys(["npar", "df", "baseline_df", "df_scaled"], 0),
    **dict.fromkeys(["chisq", "baseline_chisq", "chisq_scaled", "baseline_chisq_scaled"], 1),
    **dict.fromkeys(["cfi", "tli", "nfi", "cfi_scaled", "tli_scaled", "gfi", "agfi"], 0.1),
    **dict.fromkeys(["rmsea", "rmsea_ci_lower", "rmsea_ci_upper", "rmsea_scaled"], 0.2),
    **dict.fromkeys(["pvalue", "pvalue_scaled", "rmsea_pvalue"], 2),
    **dict.fromkeys(["logl", "unrestricted_logl", "aic", "bic"], 1),
    "fmin": 1e-3,
    "srmr": 0.02,
    "chisq_scaling_factor": 1,
}
# These run to thousands, where the usual tolerance would hide a whole parameter.
LIKELIHOODS = {"logl", "unrestricted_logl", "aic", "bic"}
# These do not depend on which minimum was reached.
INVARIANTS = ["npar", "df", "baseline_df", "baseline_chisq", "unrestricted_logl"]


def tolerance(case):
    return 2e-3 if "ordered" in case.options else 1e-3


def differ(what, ours, theirs, rtol, floor=0.0):
    """Nothing is compared where lavaan has no value."""
    if pd.isna(theirs):
        return []
    if pd.isna(ours):
        return [f"{what}: absent, lavaan {theirs:.6g}"]
    if abs(ours - theirs) <= rtol * max(abs(theirs), floor):
        return []
    return [f"{what}: {ours:.6g}, lavaan {theirs:.6g}"]


def keyed(table, case):
    """A table's rows, under names such as `f1 =~ y2 [east]`."""
    rows = {}
    for row in pd.DataFrame(table).to_dict("records"):
        lhs, op, rhs = row["lhs"], row["op"], row["rhs"]
        if op == "~~":
            lhs, rhs = sorted([lhs, rhs])
        key = f"{lhs} :=" if op == ":=" else f"{lhs} {op} {rhs}".strip()
        rows[f"{key} [{row['group']}]" if "group" in case.options and op != ":=" else key] = row
    return rows


def number(value):
    """Zero for a standard error that is not given, as for a fixed parameter."""
    return 0.0 if pd.isna(value) else value


def paired(table, answer, case):
    """Each of lavaan's rows with ours, which is empty where we have none."""
    ours = keyed(table, case)
    for key, row in keyed(answer["estimates"], case).items():
        # A table may leave out a row that only states a neutral value.
        if key in ours or row["free"] or row["est"] != (1 if row["op"] == "~*~" else 0):
            yield key, ours.get(key, {}), row


def estimates(fit, answer, case):
    rtol, found = tolerance(case), []
    for key, ours, theirs in paired(fit.estimates, answer, case):
        if not ours:
            found.append(f"{key}: no such row")
            continue
        # An estimate near zero is only as sharp as its standard error lets an optimiser make it.
        floor = max(2 * number(theirs["se"]), 1e-6)
        found += differ(f"{key} est", ours["est"], theirs["est"], rtol, floor)
        # On an active bound, lavaan's standard error is rounding noise about zero.
        floor = max(1e-2 * abs(theirs["est"]), 1e-6)
        found += differ(f"{key} se", number(ours["se"]), theirs["se"], rtol, floor)
    known = keyed(answer["estimates"], case)
    for key, row in keyed(fit.estimates, case).items():
        if key not in known and number(row["se"]) > 0:
            found.append(f"{key}: lavaan has no such parameter")
    return found


def has_lisrel_gfi(case, answer):
    """Elsewhere lavaan's GFI is a different index from LISREL's, which is the one we report."""
    rows = pd.DataFrame(answer["estimates"])
    covariates = rows.lhs.str.startswith("x") & (rows.op == "~~") & ~rows.free
    complete = not case.data.isna().to_numpy().any()
    return case.method == "ml" and complete and not (covariates | (rows.op == "~1")).any()


def exact_baseline(case, answer):
    """The independence model's chi-square in closed form, where lavaan's optimiser missed it."""
    if case.method != "ml" or case.options or not answer["measures"]:
        return None
    rows = case.data[pacm.Model(case.model).observed] if ":" not in case.model else None
    if rows is None or rows.std().max() < 100 * rows.std().min():
        return None
    r = rows.corr()
    x = [name for name in r if name.startswith("x")]
    exact = len(case.data) * (np.linalg.slogdet(r.loc[x, x])[1] - np.linalg.slogdet(r)[1])
    return exact if exact < 0.99 * answer["measures"]["baseline_chisq"] else None


def measures(fit, answer, case, names=MEASURES):
    if exact := exact_baseline(case, answer):
        rest = [name for name in names if name not in ("baseline_chisq", "cfi", "tli", "nfi")]
        own = differ("exact baseline_chisq", fit.measures["baseline_chisq"], exact, 1e-8)
        return own + stored_measures(fit, answer, case, rest)
    return stored_measures(fit, answer, case, names)


def stored_measures(fit, answer, case, names):
    found = differ("n", fit.n, answer["n"], 0) if "group" not in case.options else []
    for name in names:
        theirs = (answer["measures"] or {}).get(name)
        if theirs is not None and (name not in ("gfi", "agfi") or has_lisrel_gfi(case, answer)):
            rtol = 1e-6 if name in LIKELIHOODS else tolerance(case)
            found += differ(name, fit.measures.get(name), theirs, rtol, MEASURES[name])
    return found


def is_lower(fit, answer, case):
    """Whether we found a clearly better minimum of the same problem.

    A dropped constraint or a rescaled fit function would lower `fmin` too, so the measures that
    describe the problem must agree, and the chi-square must have fallen in proportion.
    """
    theirs = answer["measures"]
    if not theirs or measures(fit, answer, case, INVARIANTS):
        return False
    ratio = fit.measures["fmin"] / theirs["fmin"] if theirs["fmin"] > 0 else math.inf
    # Polychoric correlations are themselves iterated, which blurs the minimum.
    margin = 2e-3 if "ordered" in case.options else 1e-5
    return ratio < 1 - margin and not differ(
        "chisq", fit.measures["chisq"], ratio * theirs["chisq"], 1e-4, 1
    )


def standardized(fit, answer, case):
    rtol, found = tolerance(case), []
    for key, ours, theirs in paired(fit.estimates, answer, case):
        floor = max(2 * number(theirs["std_se"]), 0.1)
        found += differ(f"{key} std_all", ours.get("std_all"), theirs["std_all"], rtol, floor)
        # The same allowance, in the units of std_lv.
        floor *= abs(theirs["std_lv"] / theirs["std_all"]) if number(theirs["std_all"]) else 1
        found += differ(f"{key} std_lv", ours.get("std_lv"), theirs["std_lv"], rtol, floor)
    for key, ours, theirs in paired(fit.standardized(), answer, case):
        floor = max(2 * number(theirs["std_se"]), 0.1)
        found += differ(f"{key} standardized", ours.get("est"), theirs["std_all"], rtol, floor)
        found += differ(f"{key} std se", number(ours.get("se")), theirs["std_se"], rtol, 0.02)
    return found


def r2(fit, answer, case):
    found = []
    for row in pd.DataFrame(answer["r2"]).itertuples():
        key = (row.group, row.variable) if "group" in case.options else row.variable
        found += differ(f"r2 {key}", fit.r2.get(key), row.r2, tolerance(case), 0.5)
    return found


def unlike_a_refit(key, case):
    """Where lavaan's index is far from the fall in chi-square; test_ml_modification.py has ours."""
    from_cause_of_composite = "<~" in case.model and re.search(r" ~ x\d", key)
    return from_cause_of_composite or (
        case.options.get("fixed_x") is False and re.match(r"x\d+ ~ ", key)
    )


def modifications(fit, answer, case):
    ours, found = keyed(fit.modification_indices(), case), []
    rtol = 3 * tolerance(case)  # An index is a squared gradient, so it magnifies a loose optimum.
    for key, theirs in keyed(answer["modifications"], case).items():
        if number(theirs["mi"]) > 0.01 and not unlike_a_refit(key, case):
            row = ours.get(key, {})
            found += differ(f"{key} mi", row.get("mi"), theirs["mi"], rtol, 1)
            se = abs(theirs["epc"]) / math.sqrt(theirs["mi"])
            found += differ(f"{key} epc", row.get("epc"), theirs["epc"], rtol, se)
    return found


def residuals(fit, answer, case):
    ours, found = fit.residuals("standardized"), []
    names = list(answer["residuals"])
    for j, a in enumerate(names):
        for b, theirs in zip(names[: j + 1], answer["residuals"][a], strict=False):
            # A cell that the model fits exactly is 0 / 0, which lavaan shows as 0 or as billions.
            if 0.01 < abs(number(theirs)) < 1e6:
                found += differ(f"{a}, {b}", ours.loc[a, b], theirs, 5 * tolerance(case), 1)
    return found


def scores(fit, answer, case):
    found = []
    for method, columns in answer["scores"].items():
        ours = fit.scores(case.data, method=method)
        for factor, values in columns.items():
            floor = max(abs(number(value)) for value in values)
            for i, theirs in enumerate(values):
                what = f"{method} {factor} row {i}"
                found += differ(what, ours[factor].iloc[i], theirs, tolerance(case), floor)
    return found


def statistic(ours, theirs, case):
    rtol = 2 * tolerance(case)
    return [
        line
        for name, floor in [("statistic", 1), ("df", 0), ("p", 1)]
        for line in differ(name, ours[name], theirs[name], rtol, floor)
    ]


def wald(fit, answer, case):
    return statistic(fit.wald(case.wald), answer["wald"], case)
