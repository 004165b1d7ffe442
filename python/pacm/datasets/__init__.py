"""Small public data sets. Each call returns a new table.

A matrix carries its sample size in `.attrs["n"]`, and every table its origin in `.attrs["source"]`.
"""

from __future__ import annotations

from importlib import resources

import pandas as pd

__all__ = [
    "ability_aspiration",
    "exit_voice",
    "holzinger_swineford",
    "hypothetical",
    "jagpal",
    "klein",
    "kmenta",
    "peer_influences",
    "political_democracy",
    "salesforce",
    "stratification",
]


def _read(name: str, source: str, *, matrix: bool = False, n: int | None = None) -> pd.DataFrame:
    with resources.files(__name__).joinpath(f"{name}.csv").open() as file:
        table = pd.read_csv(file, index_col=0 if matrix else None)
    table.attrs = {"source": source} | ({} if n is None else {"n": n})
    return table


def holzinger_swineford() -> pd.DataFrame:
    """Nine test scores of 301 pupils in two schools (Holzinger and Swineford 1939)."""
    return _read("holzinger_swineford", "Holzinger and Swineford (1939), as shipped with lavaan")


def political_democracy() -> pd.DataFrame:
    """Industrialisation and democracy in 75 countries (Bollen 1989)."""
    return _read("political_democracy", "Bollen (1989), as shipped with lavaan")


def klein() -> pd.DataFrame:
    """The United States economy from 1920 to 1941 (Klein 1950)."""
    return _read("klein", "Klein (1950), as shipped with systemfit")


def kmenta() -> pd.DataFrame:
    """Food supply and demand over 20 years (Kmenta 1986)."""
    return _read("kmenta", "Kmenta (1986), as shipped with systemfit")


def ability_aspiration() -> pd.DataFrame:
    """Correlations of ability and aspiration, n = 556 (Calsyn and Kenny 1977)."""
    return _read("ability_aspiration", "Calsyn and Kenny (1977)", matrix=True, n=556)


def peer_influences() -> pd.DataFrame:
    """Correlations for boys (R) and their friends (F), n = 329 (Duncan, Haller and Portes 1968)."""
    source = "Duncan, Haller and Portes (1968), from Fox (1984), Table 4.2"
    return _read("peer_influences", source, matrix=True, n=329)


def stratification() -> pd.DataFrame:
    """Correlations of education and occupation, n = 20,700 (Blau and Duncan 1967)."""
    source = "Blau and Duncan (1967), from Fox (1984), Table 4.3"
    return _read("stratification", source, matrix=True, n=20_700)


def hypothetical() -> pd.DataFrame:
    """Simulated covariances, n = 100 (Jöreskog and Sörbom 1985)."""
    source = "Jöreskog and Sörbom (1985), from Lehmann and Gupta (1989), Table 5"
    return _read("hypothetical", source, matrix=True, n=100)


def jagpal() -> pd.DataFrame:
    """Collinear correlations, not positive definite and with no published n (Jagpal 1982)."""
    return _read("jagpal", "Jagpal (1982), from Lehmann and Gupta (1989), Table 7", matrix=True)


def salesforce() -> pd.DataFrame:
    """The exact correlations of the true values in Lehmann and Gupta (1989), Table 9."""
    return _read("salesforce", "Computed from Lehmann and Gupta (1989), Table 9", matrix=True)


def exit_voice() -> pd.DataFrame:
    """Correlations of complaints and market concentration, n = 25 (Best and Andreasen 1977)."""
    source = "Best and Andreasen (1977) and census figures, from Fornell and Bookstein (1981)"
    return _read("exit_voice", source, matrix=True, n=25)
