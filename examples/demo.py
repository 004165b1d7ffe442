"""Fits one model to the Holzinger-Swineford test scores by three methods."""

import pacm

MODEL = """
visual  =~ x1 + x2 + x3
textual =~ x4 + x5 + x6
speed   =~ x7 + x8 + x9
textual ~ visual
speed   ~ visual + textual
"""

scores = pacm.datasets.holzinger_swineford()
fit = pacm.fit(MODEL, scores)
print(fit.summary(), end="\n\n")
print(
    pacm.compare(fit, pacm.fit(MODEL, scores, method="ml"), pacm.fit(MODEL, scores, method="pls"))
)
