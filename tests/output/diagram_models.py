"""Tables of estimates to draw, with invented numbers."""

import itertools
import random
import re

import pandas as pd

THREE_FACTORS = "visual =~ x1 + x2 + x3; textual =~ x4 + x5 + x6; speed =~ x7 + x8 + x9;"
CORRELATED = "visual ~~ textual + speed; textual ~~ speed;"

MODELS = {
    "democracy": """ind60 =~ x1 + x2 + x3; dem60 =~ y1 + y2 + y3 + y4; dem65 =~ y5 + y6 + y7 + y8;
        dem60 ~ ind60; dem65 ~ ind60 + dem60;
        y1 ~~ y5; y2 ~~ y4 + y6; y3 ~~ y7; y4 ~~ y8; y6 ~~ y8""",
    "peer_influence": """R =~ ROcc + REd; F =~ FEd + FOcc; R ~~ F;
        R ~ F + RPar + RIQ + RSES + FSES; F ~ R + RSES + FSES + FIQ + FPar""",
    "ecsi": """Image =~ IMAG1 + IMAG2 + IMAG3 + IMAG4 + IMAG5; Expect =~ CUEX1 + CUEX2 + CUEX3;
        Quality =~ PERQ1 + PERQ2 + PERQ3 + PERQ4 + PERQ5 + PERQ6 + PERQ7; Value =~ PERV1 + PERV2;
        Sat =~ CUSA1 + CUSA2 + CUSA3; Complaints =~ CUSCO; Loyalty =~ CUSL1 + CUSL2 + CUSL3;
        Expect ~ Image; Quality ~ Expect; Value ~ Expect + Quality; Complaints ~ Sat;
        Sat ~ Image + Expect + Quality + Value; Loyalty ~ Image + Sat + Complaints""",
    "factors": THREE_FACTORS + CORRELATED,
    "cross_loading": THREE_FACTORS + CORRELATED + "visual =~ x9",
    "second_order": THREE_FACTORS + "g =~ visual + textual + speed",
    "bifactor": THREE_FACTORS + "g =~ x1 + x2 + x3 + x4 + x5 + x6 + x7 + x8 + x9",
    "mimic": THREE_FACTORS + CORRELATED + "visual + textual + speed ~ sex + age; sex ~~ age",
    "blau_duncan": "Ed ~ FEd + FOcc; Job1 ~ FOcc + Ed; Occ62 ~ FOcc + Ed + Job1; FEd ~~ FOcc",
    "growth": "i + s =~ t1 + t2 + t3 + t4; i ~~ s",
    "cycle": "b ~ a; c ~ b; a ~ c + z",
    "interaction": "a =~ a1 + a2; b <~ b1 + b2; y ~ a + b + a:b; a ~~ b",
    "both_kinds": "c <~ x1 + x2 + x3; c =~ y1 + y2",
    "long_names": """satisfaction_with_the_current_supervisor =~ Удовлетворённость +
        顧客満足度の評価 + how_often_in_the_last_month_did_you_feel_nervous;
        ξ ~ satisfaction_with_the_current_supervisor""",
}


def table(rows, seed=0):
    """A table from (lhs, op, rhs) or (lhs, op, rhs, value); `est` is twice `std_all`."""
    rng = random.Random(seed)
    full = [row if len(row) == 4 else (*row, rng.uniform(-0.3, 0.9)) for row in rows]
    frame = pd.DataFrame(full, columns=["lhs", "op", "rhs", "std_all"])
    return frame.assign(est=2 * frame["std_all"], se=0.1, group=1)


def rows_of(text):
    """The rows that a model text states, and a variance for each variable."""
    rows = []
    for statement in filter(str.strip, text.split(";")):
        lhs, op, rhs = re.split(r"(=~|<~|~~|~)", statement)
        rows += [(a.strip(), op, b.strip()) for a in lhs.split("+") for b in rhs.split("+")]
    return rows + [(n, "~~", n) for n in dict.fromkeys(n for row in rows for n in row[::2])]


def random_rows(seed):
    """A model with a bit of everything, loops and cross-loadings included."""
    rng = random.Random(seed)
    constructs = [f"f{i}" + "_long" * rng.choice([0, 0, 0, 5]) for i in range(rng.randint(0, 5))]
    observed = [f"z{i}" for i in range(rng.randint(2, 4))]
    rows, items = [], []
    for i, name in enumerate(constructs):
        block = [f"x{i}{j}" + "w" * rng.choice([0, 0, 6]) for j in range(rng.randint(1, 5))]
        op = rng.choice(["=~", "=~", "=~", "<~"])
        rows += [(name, op, item) for item in block]
        items += block
    for a, b in itertools.permutations(constructs + observed, 2):
        if rng.random() < (0.3 if a > b else 0.05):
            rows.append((a, rng.choice(["~", "~", "~", "~~"]), b))
    for _ in range(rng.randint(0, 3) if len(items) > 1 else 0):
        a, b = rng.sample(items, 2)
        rows.append(rng.choice([(a, "~~", b), (rng.choice(constructs), "=~", a), (a, "~", "z0")]))
    return rows + [(name, "~~", name) for name in constructs + observed + items]
