"""Fox (1984): equations 4.37 and 4.42, and Tables 4.4, 4.10 and 4.14."""

import pacm
from pacm import datasets

# Equation 4.37 takes FEd as the friend's aspiration, and equation 4.42 takes FOcc.
NONRECURSIVE = "ROcc ~ RIQ + RSES + {0}; {0} ~ FSES + FIQ + ROcc; ROcc ~~ {0}"
BLOCK_RECURSIVE = """
ROcc ~ RIQ + RSES + FSES + FOcc
FOcc ~ RSES + FSES + FIQ + ROcc
REd ~ RIQ + RSES + FSES + ROcc + FEd
FEd ~ RSES + FSES + FIQ + FOcc + REd
ROcc ~~ FOcc; REd ~~ FEd
"""
LATENT = """
R =~ ROcc + REd; F =~ FEd + FOcc
R ~ F + RPar + RIQ + RSES + FSES
F ~ R + RSES + FSES + FIQ + FPar
R ~~ F
"""
RECURSIVE = "Ed ~ FEd + FOcc; Job1 ~ FOcc + Ed; Occ62 ~ FOcc + Ed + Job1"


def peers(model: str, method: str) -> pacm.Fit:
    wishart = "wishart" if method == "ml" else None
    return pacm.fit(model, cov=datasets.peer_influences(), n=329, method=method, likelihood=wishart)


def show(title: str, fit: pacm.Fit) -> None:
    paths = fit.estimates.query('op == "~"')[["lhs", "rhs", "est", "se"]]
    print(f"\n{title}", paths.round(4).to_string(index=False), sep="\n")


fits = {
    "nonrecursive": peers(NONRECURSIVE.format("FOcc"), "ml"),
    "recursive": pacm.fit(RECURSIVE, cov=datasets.stratification(), n=20_700, method="ols"),
    "block-recursive": peers(BLOCK_RECURSIVE, "ml"),
    "latent": peers(LATENT, "ml"),
}
print(pacm.identify(BLOCK_RECURSIVE))
show("Equation 4.37: 2SLS", peers(NONRECURSIVE.format("FEd"), "2sls"))
show("Equation 4.42: FIML", fits["nonrecursive"])
show("Table 4.4a: FIML", fits["block-recursive"])
show("Table 4.4b: 2SLS", peers(BLOCK_RECURSIVE, "2sls"))

effects = fits["recursive"].effects().query('outcome == "Occ62"').set_index("cause")
print("\nTable 4.10")
print(effects[["implied_slope", "direct", "indirect", "total", "noncausal"]].round(3))

print("\nTable 4.14")
for name, fit in fits.items():
    print(f"{name:16} {fit.measures['chisq']:6.2f} on {fit.measures['df']:.0f} df")
