"""Shared by the tests of the input layer."""

import numpy as np


def table(rows):
    return np.column_stack(rows.columns()).astype(float)


def write(folder, content, name="data.csv", encoding="utf-8"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
    return path
