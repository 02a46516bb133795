"""The public names."""

import pytest

import bayesfrail as bf


@pytest.mark.parametrize("name", bf.__all__)
def test_every_public_name_is_there_and_documented(name):
    value = getattr(bf, name)
    for member in [value, *(getattr(value, inner) for inner in getattr(value, "__all__", []))]:
        assert member.__doc__


def test_nothing_else_is_offered():
    assert dir(bf) == sorted([*bf.__all__, "__version__"])
    with pytest.raises(AttributeError):
        _ = bf.Records
