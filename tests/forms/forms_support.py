"""Random models with data drawn from them, and models that strain LISREL's typing of variables."""

import warnings

import numpy as np
import pandas as pd

import pacm

FORMS = ("lisrel", "ram", "cosan", "bentler-weeks", "sepath")
FACTORS = "visual =~ x1 + x2 + x3\ntextual =~ x4 + x5 + x6\nspeed =~ x7 + x8 + x9\n"

AWKWARD = {
    "factors only": FACTORS,
    "observed only": "x1 ~ x2 + x3\nx4 ~ x1 + x2\nx5 ~ x1",
    "covariances only": "x1 ~~ x2 + x3",
    "observed cause and outcome": "f =~ x1 + x2 + x3\nf ~ x4 + x5\nx6 ~ f + x4",
    "indicator of both sides": FACTORS + "speed ~ visual + textual\nvisual =~ x9",
    "x-y error covariance": FACTORS + "speed ~ visual + textual\nx1 ~~ x9\nx1 ~~ x4",
    "exogenous-disturbance covariance": FACTORS + "speed ~ visual\nspeed ~~ textual",
    "error-factor covariance": FACTORS + "x7 ~~ visual",
    "indicator as a cause": FACTORS + "x5 ~ x1",
    "higher order": FACTORS + "g =~ visual + textual + speed",
    "composite": "f =~ x4 + x5 + x6\nc <~ 1*x1 + x2 + x3\nf ~ c",
    "loop": "x1 ~ x4 + x2 + x3\nx4 ~ x1 + x5 + x6\nx1 ~~ x4",
    "lone indicator": "f =~ x1 + x2 + x3\nh =~ x4\nh ~ f",
    "free marker and equal loadings": "f =~ NA*x1 + a*x1 + a*x2 + x3 + x4\nf ~~ 1*f",
    "equal by statement": 'f =~ x4 + x5 + equal("f=~x5")*x6',
    "no default covariances": FACTORS + "visual ~~ 0*speed",
    "latent mean": "f =~ x1 + x2 + x3\nx1 ~ 0*1\nf ~ 1 + x4",
    "interaction": "x1 ~ x2 + x3 + x2:x3",
}


def quiet_fit(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pacm.PacmWarning)
        return pacm.fit(*arguments, **options)


def random_model(seed, family):
    """The text of a random model that `family` can estimate, and 400 rows."""
    rng = np.random.default_rng(seed)
    n, count = 400, rng.integers(3, 6)
    columns = {name: rng.normal(size=n) + 1 for name in ("z1", "z2")}
    lines, scores, blocks = [], {}, []
    for k in range(count):
        name = f"y{k}" if family == "system" or (k and rng.random() < 0.25) else f"f{k}"
        earlier = scores | {z: columns[z] for z in ("z1", "z2")}
        causes = [cause for cause in earlier if rng.random() < 0.4]
        if name[0] == "y" or k == 1:
            causes = causes or [next(iter(earlier))]
        elif k == 0:
            causes = []
        score = sum(rng.uniform(0.3, 0.6) * earlier[cause] for cause in causes)
        scores[name] = score + rng.normal(size=n) + 0.4 * scores.get("f0", 0)
        lines += [f"{name} ~ {' + '.join(causes)}"] if causes else []
        if name[0] == "y":
            columns[name] = scores[name]
            continue
        block = [f"x{k}{i}" for i in range(rng.integers(3, 5))]
        for item in block:
            columns[item] = rng.uniform(0.7, 1.2) * scores[name] + 0.7 * rng.normal(size=n) + k
        op = "<~" if family == "pls" and rng.random() < 0.4 else "=~"
        lines.append(f"{name} {op} {' + '.join(block)}")
        blocks.append((name, block))
    if family in ("ml", "pacm") and len(blocks) > 1:
        (first, a), (_, b) = (blocks[at] for at in rng.choice(len(blocks), 2, replace=False))
        extras = [f"{a[1]} ~~ {b[1]}", f"{first} =~ {b[2]}"]
        lines += [extra for extra in extras if rng.random() < 0.6]
    if family == "pls":
        related = " ".join(line for line in lines if " ~ " in line).split()
        lines += [f"{name} ~ f0" for name in scores if name not in related]
    return "\n".join(lines), pd.DataFrame(columns)
