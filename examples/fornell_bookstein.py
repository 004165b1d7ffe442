"""Fornell and Bookstein (1981): models 2 and 3, and Table 2."""

import pacm

DATA = {"cov": pacm.datasets.exit_voice(), "n": 25}
CONCENTRATION = "C <~ cr4 + cr8 + cr20 + cr50\n"
# ML needs a scale for the composite; one fixed weight gives it.
SCALED = CONCENTRATION.replace("cr20", "1*cr20")
PATHS = "E =~ exit; V =~ voice1 + voice2; E + V ~ C\n"

canonical = pacm.fit(CONCENTRATION + "R <~ exit + voice1 + voice2; R ~ C", method="pls", **DATA)
print("Model 2: two formative blocks give the first canonical correlation")
print(canonical.estimates[["lhs", "op", "rhs", "est"]].round(2).to_string(index=False))

fits = {
    "PLS": pacm.fit(CONCENTRATION + PATHS, method="pls", scheme="centroid", **DATA),
    "LISREL": pacm.fit(SCALED + PATHS + "E ~~ 0*V", method="ml", likelihood="wishart", **DATA),
}
for name, fit in fits.items():
    print(f"\nTable 2, {name}: AVA {fit.measures['ava']:.3f}")
    print(fit.reliability()[["ave", "redundancy", "operational_variance"]].round(3))
