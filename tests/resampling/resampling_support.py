"""One mediation model for every method."""

import pacm
from ml.ml_support import ITEMS, THREE_FACTORS, fit

ROWS = pacm.datasets.holzinger_swineford()[ITEMS]
SYSTEMS = ["ols", "2sls", "sur", "3sls"]
CHIEF = ["wpacm", "pacm", "ml", "pls", "plsc", "2sls"]
METHODS = [*CHIEF, "ols", "sur", "3sls", "mlm", "mlr", "gls", "uls", "wls", "dwls", "wlsmv"]
FACTORS = THREE_FACTORS + "textual ~ a*visual\nspeed ~ b*textual + visual\nab := a*b"
EQUATIONS = "x4 ~ a*x1 + x2\nx9 ~ b*x4 + x1 + x7\nab := a*b"


def mediation(method, rows=ROWS, **options):
    if method == "wlsmv":
        rows, options = (rows > ROWS.median()).astype(int), options | {"ordered": True}
    return fit(EQUATIONS if method in SYSTEMS else FACTORS, rows, method=method, **options)
