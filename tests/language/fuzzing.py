"""Grammar-aware mutation of model text, and the calls that each mutant must survive."""

import re
import warnings
from functools import partial

import numpy as np
import pandas as pd

import pacm

COLUMNS = ["a1", "a2", "a3", "b1", "b2", "b3", "c1", "c2", "x", "z", "y", "net pay", "u"]
SEEDS = [
    "A =~ a1 + a2 + a3\nB =~ b1 + b2 + b3\nB ~ A",
    "A =~ a1 + l*a2 + l*a3; B =~ b1 + b2; B ~ p*A + x; y ~ q*B; pq := p*q; a1 ~~ b1",
    "A =~ NA*a1 + l*a1 + m*a2 + k*a3\nl + m + k == 3\ny ~ A",
    "A =~ a1 + a2\nB =~ b1 + b2\nC =~ c1 + c2\nG =~ A + B + C\ny ~ G",
    "A =~ a1 + a2 + y\nB =~ b1 + b2 + y\nL =~ x\nx ~~ .2*x\nB ~ A + L",
    "y ~ p*a1 + x\na1 ~ q*y + z\ny ~~ a1\np == 2*q",
    "y + `net pay` ~ x + z + 1\ny ~ x:z",
    "C <~ c1 + c2\nA =~ a1 + a2 + a3\nA ~ C",
    "A =~ a1 + start(.5)*a2 + c(l, m)*a3 + u\nu | t1 + t2\nA ~ p*x\np > 0",
    "A =~ a1 + a2 + a3\nB =~ b1 + b2 + b3\nB ~ A + x + A:x",
    "y ~ p*x + q*z\nb1 ~ k*y\npq := p*k + q",
]
NAMES = [*COLUMNS[:-2], "`net pay`", "u", "A", "B", "C", "G", "L"]
LABELS = ["l", "m", "k", "p", "q", "pq"]
NUMBERS = ["0", "1", "-1", ".5", "2", "-.3", "1e-300", "1e300", "1e-9", "1e9"]
OPERATORS = ["=~", "~", "~~", "<~", "|", ":=", "==", "<", ">", "~*~"]
ODDITIES = [*"+*-/^(),:;?#!`\"'\n\r\t\0.=", "NA", "c(", "t1", "t9", "é", "变量", "\u2028", "\ud800"]
FUNCTIONS = ["sqrt", "log", "exp", "abs", "qnorm", "atanh"]
TOKEN = re.compile(r"`[^`]*`|[\w.]+|=~|~~|<~|:=|==|\n|\S")
FAMILIES = [
    ["wpacm"],
    ["pacm"],
    ["ml", "ml", "gls", "uls", "mlr", "wlsmv"],
    ["pls", "plsc"],
    ["ols", "2sls", "sur", "3sls"],
]


def sample():
    rng = np.random.default_rng(0)
    own = rng.normal(size=(80, 5))[:, np.arange(len(COLUMNS)) // 3]
    values = rng.normal(size=(80, 1)) + 0.7 * own + rng.normal(size=(80, len(COLUMNS)))
    rows = pd.DataFrame(values, columns=COLUMNS)
    return rows.assign(u=np.digitize(rows["u"], [-0.5, 0.5]), g=np.arange(80) % 2)


def expression(random, depth=2):
    if depth == 0 or random.random() < 0.4:
        return random.choice(LABELS if random.random() < 0.75 else NUMBERS)
    if random.random() < 0.25:
        return f"{random.choice(FUNCTIONS)}({expression(random, depth - 1)})"
    left, right = (expression(random, depth - 1) for _ in range(2))
    return f"({left} {random.choice('+-*/^')} {right})"


def modifier(random):
    plain = random.choice([*LABELS[:-1], *LABELS[:-1], *NUMBERS, "NA", "NA", "0", "0"])
    forms = [f"{name}({random.choice(NUMBERS)})" for name in ("start", "lower", "upper")]
    forms += [f"c({plain}, {random.choice(LABELS)})", 'equal("A=~a2")']
    return (plain if random.random() < 0.8 else random.choice(forms)) + "*"


def statement(random, names):
    if random.random() < 0.25:
        if random.random() < 0.3:
            return f"{random.choice(['d', 'e', 'pq'])} := {expression(random)}"
        return f"{expression(random)} {random.choice(['==', '==', '<', '>'])} {expression(random)}"
    terms = [random.choice([*names, "1"]) for _ in range(random.choice([1, 1, 1, 2, 3]))]
    terms = [modifier(random) + term if random.random() < 0.4 else term for term in terms]
    operator = random.choice(["=~", "=~", "~", "~", "~", "~~", "~~", "~~", "<~"])
    return f"{random.choice(names)} {operator} {' + '.join(terms)}"


def mutant(random):
    """Most mutations keep to the grammar, so that many mutants reach an estimator."""
    tokens = TOKEN.findall(random.choice(SEEDS))
    for _ in range(random.choice([1, 1, 2, 2, 3, 5])):
        at, roll = random.randrange(len(tokens)), random.random()
        named = [i for i, token in enumerate(tokens) if token in NAMES] or [at]
        if roll < 0.45:
            names = [tokens[i] for i in named] + random.sample(NAMES, 2)
            tokens += ["\n", *TOKEN.findall(statement(random, names))]
        elif roll < 0.6:
            tokens[random.choice(named)] = random.choice(NAMES)
        elif roll < 0.8:
            terms = [i for i in named if tokens[i - 1] in ("+", *OPERATORS)] or [at]
            tokens.insert(random.choice(terms), modifier(random))
        elif roll < 0.87:
            places = [i for i, token in enumerate(tokens) if token in OPERATORS] or [at]
            tokens[random.choice(places)] = random.choice(OPERATORS)
        elif roll < 0.94:
            tokens.insert(at, random.choice(ODDITIES + OPERATORS + NUMBERS))
        elif len(tokens) > 2:
            del tokens[at : at + random.choice([1, 2])]
    return " ".join(tokens)


def options_for(random, text):
    """One set of options for each family of methods."""
    for methods in FAMILIES:
        options = {"method": (method := random.choice(methods))}
        extras = [{}, {}, {}, {"group": "g"}]
        if "pacm" in method:
            extras += [{"standardized": True}, {"std_lv": True}, {"se": "robust"}]
            extras += [{"se": "regression"}, {"stage2": random.choice(FAMILIES[-1])}]
        elif method in FAMILIES[2]:
            extras += [{"std_lv": True}, {"orthogonal": True}, {"meanstructure": True}]
        if method == "wlsmv" and " u " in text:
            options["ordered"] = ["u"]
        yield options | random.choice(extras)


def attempt(call):
    """The call's result, or None if it was refused properly."""
    try:
        return call()
    except pacm.PacmError as error:
        assert "internal error" not in str(error).lower(), str(error)
        return None


def exercise(text, rows, option_sets):
    """Parses and fits the text, and returns how many fits gave a result."""
    fitted = 0
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", pacm.PacmWarning)
        if (model := attempt(lambda: pacm.Model(text))) is None:
            return 0
        attempt(lambda: model.parameters)
        attempt(lambda: pacm.design_matrix(model))
        attempt(lambda: pacm.identify(model))
        for options in option_sets:
            if fit := attempt(partial(pacm.fit, model, rows, **options)):
                for name in ("estimates", "measures", "r2"):
                    attempt(partial(getattr, fit, name))
                for call in (fit.effects, fit.implied, fit.reliability):
                    attempt(call)
                assert not any("internal error" in warning for warning in fit.warnings)
                fitted += 1
    return fitted
