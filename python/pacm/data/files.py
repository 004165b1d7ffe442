"""Tells the format of a file, and reads those whose columns are typed: Parquet, SPSS, Stata."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pacm._extras import require
from pacm.data.assemble import Batch, Request
from pacm.data.columns import Origin
from pacm.data.decoding import COMPRESSED, reading
from pacm.data.names import fold, locate
from pacm.data.numeric import is_arrow_number, numeric_labels
from pacm.data.tables import as_table, from_arrow
from pacm.errors import DataError

_FORMATS = {
    **dict.fromkeys([".xlsx", ".xlsm"], "excel"),
    **dict.fromkeys([".parquet", ".pq"], "parquet"),
    **dict.fromkeys([".sav", ".zsav"], "spss"),
    ".dta": "stata",
}
_SIGNATURES = {
    b"PK\x03\x04": "excel",
    b"PAR1\x15": "parquet",
    b"$FL2": "spss",
    b"$FL3": "spss",
    b"<stata_dta>": "stata",
}
_UNREAD = (".ods", ".xlsb", ".numbers", ".rds", ".rda", ".rdata", ".sas7bdat", ".docx", ".pdf")


def file_format(path: Path) -> str:
    """One of "excel", "parquet", "spss", "stata" and "text"."""
    suffix = path.suffix.lower()
    if suffix in COMPRESSED:
        return "stata" if path.stem.lower().endswith(".dta") else "text"
    with reading(path, "a file"), path.open("rb") as stream:
        head = stream.read(16)
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(
            f"{path.name} is an old or password-protected Excel file. Save it as .xlsx or CSV."
        )
    if suffix in _UNREAD:
        raise DataError(f"pacm does not read {suffix} files. Save {path.name} as CSV or .xlsx.")
    signed = (name for signature, name in _SIGNATURES.items() if head.startswith(signature))
    return next(signed, _FORMATS.get(suffix, "text"))


def _select(request: Request, labels: list[Any], numeric: list[str], path: Path) -> list[int]:
    if request.names is not None:
        raise DataError(f"names= is for data without column names, and {path.name} has some.")
    if request.variables is None:
        group = None if request.group is None else fold(request.group)
        request.variables = [name for name in dict.fromkeys(numeric) if fold(name) != group]
        if not request.variables:
            raise DataError(f"{path.name} has no column of numbers.")
    positions: list[int] = locate(labels, request.wanted(), path.name).tolist()
    return positions


def read_parquet(path: Path, request: Request, chunk_cells: int | None) -> Iterator[Batch]:
    """Yields at least one batch; just one if there is no `chunk_cells`."""
    parquet = require("pyarrow.parquet", "parquet", "Reading a Parquet file")
    # Without a buffer size, or with pre-buffering, whole row groups are held in memory.
    options = {"pre_buffer": False, "buffer_size": 1 << 16}
    with reading(path, "Parquet"), parquet.ParquetFile(path, **options) as file:
        schema = file.schema_arrow
        labels = schema.names
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        numeric = [f.name for f in schema if is_arrow_number(f.type) and f.name not in index]
        fields = [labels[j] for j in _select(request, labels, numeric, path)]
        if chunk_cells is None or not file.metadata.num_rows:
            parts = [file.read(fields, use_threads=False)]
        else:
            size = max(chunk_cells // max(len(fields), 1), 1)
            parts = file.iter_batches(size, columns=fields, use_threads=False)
        done = 0
        for part in parts:
            origin = Origin(path.name, range(done + 1, done + part.num_rows + 1))
            yield Batch([from_arrow(part.column(name)) for name in fields], labels, origin)
            done += part.num_rows


def read_spss(path: Path, request: Request) -> Batch:
    pyreadstat = require("pyreadstat", "spss", "Reading an SPSS file")
    encoding = request.options.encoding
    with reading(path, "an SPSS file"):
        meta = pyreadstat.read_sav(str(path), metadataonly=True, encoding=encoding)[1]
        labels = list(meta.column_names)
        numeric = []
        if request.variables is None:
            # Only the values tell dates from numbers.
            top = pyreadstat.read_sav(str(path), row_limit=1000, encoding=encoding)[0]
            numeric = numeric_labels(top, None)
        fields = [labels[j] for j in _select(request, labels, numeric, path)]
        frame = pyreadstat.read_sav(str(path), usecols=fields, encoding=encoding)[0]
    return _from_frame(frame, fields, labels, path)


def read_stata(path: Path, request: Request) -> Batch:
    import pandas as pd

    with reading(path, "a Stata file"):
        frame = pd.read_stata(path, convert_categoricals=False)
    labels = list(frame.columns)
    fields = [labels[j] for j in _select(request, labels, numeric_labels(frame, None), path)]
    return _from_frame(frame, fields, labels, path)


def _from_frame(frame: Any, fields: list[str], labels: list[str], path: Path) -> Batch:
    table = as_table(frame)
    return Batch(table.fetch(locate(table.labels, fields).tolist()), labels, Origin(path.name))
