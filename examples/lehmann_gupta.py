"""Lehmann and Gupta (1989): Tables 2, 4, 6, 8, 9 and 10."""

import numpy as np

import pacm
from pacm import datasets

ABILITY = "ability =~ x1 + x2 + x3 + x4; aspiration =~ x5 + x6"
PEERS = """
R =~ ROcc + REd
F =~ FEd + FOcc
R ~ b*F + RPar + RIQ + RSES + FSES
F ~ b*R + RSES + FSES + FIQ + FPar
"""
HYPOTHETICAL = """
eta1 =~ y1 + y2; eta2 =~ y3 + y4
xi1 =~ x1 + x2 + x3; xi2 =~ x4 + x3 + x5; xi3 =~ x6 + x7
eta1 ~ eta2 + xi1 + xi2
eta2 ~ eta1 + xi1 + xi3
eta1 ~~ eta2
"""
JAGPAL = "awareness =~ x1 + x2 + x1x2 + x1sq + x2sq; preference =~ y1 + y2\n"
SALESFORCE = "xi1 =~ x1 + x2; xi2 =~ x3 + x4; eta1 =~ y1 + y2; eta2 =~ y3 + y4\n"


def show(title: str, column: str, **fits: pacm.Fit) -> None:
    table = getattr(pacm.compare(*fits.values(), names=list(fits)), column)
    shown = table.query('op != "~~" or lhs != rhs')
    print(f"\n{title}", shown.round(3).to_string(na_rep=""), sep="\n")


def both(model: str, matrix: object, n: int, **options: object) -> dict[str, pacm.Fit]:
    ml = pacm.fit(model, cov=matrix, n=n, method="ml", likelihood="wishart")
    return {"LISREL": ml, "PACM": pacm.fit(model, cov=matrix, n=n, method="pacm", **options)}


show("Table 2", "standardized", **both(ABILITY, datasets.ability_aspiration(), 556))
show("Table 4", "standardized", **both(PEERS, datasets.peer_influences(), 329, standardized=True))
show("Table 6", "estimates", **both(HYPOTHETICAL, datasets.hypothetical(), 100))

# The paper gives no n, and the estimates do not depend on it.
collinear = {"cov": datasets.jagpal(), "n": 50, "method": "pacm", "standardized": True}
free = pacm.fit(JAGPAL + "preference ~~ awareness", **collinear)
fixed = pacm.fit(JAGPAL + "preference ~~ 1*awareness", **collinear)
show("Table 8", "estimates", unconstrained=free, constrained=fixed)

# The paper's input is not printed, so this is the exact matrix of its true values.
exact, holed = datasets.salesforce(), datasets.salesforce()
holed.loc["x3", "y3"] = holed.loc["y3", "x3"] = np.nan
cases = {
    "true": ("eta1 ~ xi1 + xi2; eta2 ~ eta1 + xi1", exact),
    "nested": ("eta1 ~ xi2; eta2 ~ eta1 + xi1", exact),
    "misspecified": ("eta1 ~ xi1; eta2 ~ eta1 + xi1 + xi2", exact),
    "missing": ("eta1 ~ xi1 + xi2; eta2 ~ eta1 + xi1", holed),
}
fits = {
    name: pacm.fit(SALESFORCE + paths, cov=matrix, n=200, method="pacm")
    for name, (paths, matrix) in cases.items()
}
show("Table 9", "standardized", **fits)

print("\nTable 10")
print(pacm.design_matrix("eta1 =~ y1 + y2; eta2 =~ y3 + y4; eta1 ~ x; eta2 ~ eta1"))
