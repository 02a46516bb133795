"""Data and reference values that may not be bundled. They lie beside the checkout, or tests skip."""

import json
from pathlib import Path

import pandas as pd
import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


def path(name):
    if not (SHARED / name).exists():
        pytest.skip(f"needs ../shared/{name}, which may not be bundled")
    return SHARED / name


def table(name):
    return pd.read_csv(path(f"data/{name}"))


def reference(name):
    """The cases of one reference file, by id."""
    return {case["id"]: case for case in json.loads(path(f"reference/{name}").read_text())}
