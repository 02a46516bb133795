"""A saved fit that was changed is refused, and its draws go to the groups whose labels they carry."""

import json
import shutil
from functools import cache
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesfrail as bf
from tests.fits import made_up

KEPT = Path(__file__).parent / "formats"


@cache
def posterior():
    data = bf.datasets.kidney().head(30).assign(herd=[f"H0000{k % 5}" for k in range(30)])
    model = bf.Model("Surv(time, status) ~ age + female + (1 | herd)", data, baseline="cox")
    return made_up(model, frailty=np.random.default_rng(1).gamma(np.arange(1, 6), size=(40, 5)))


def rewritten(source, target, change):
    """Write the file again with xarray, after `change` has had each of its groups."""
    with xr.open_datatree(source, engine="h5netcdf") as tree:
        groups = {node.path: change(node.path, node.to_dataset().load()) for node in tree.subtree}
    xr.DataTree.from_dict(groups).to_netcdf(target, engine="h5netcdf")
    return target


@pytest.fixture
def saved(tmp_path):
    bf.save(posterior(), tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


@pytest.mark.parametrize(
    ("old", "new", "part"),
    [
        (b"H00003", b"H00093", "its group"),
        (b'"desirable": false', b'"desirable": true ', "its model"),
        (b'"ties": "efron"', b'"ties": "efroN"', "its model"),
    ],
)
def test_a_label_or_a_setting_that_was_altered_everywhere(saved, old, new, part):
    saved.write_bytes(saved.read_bytes().replace(old, new))
    with pytest.raises(bf.DataError, match=f"{part}.* was altered after it was saved"):
        bf.load(saved)


@pytest.mark.parametrize(
    "change",
    [
        lambda file: file["posterior"].attrs.modify("target_accept", 0.99),
        lambda file: file["posterior/coef"].write_direct(np.ones(1), dest_sel=np.s_[0, 0, :1]),
        lambda file: file.pop("sample_stats"),
        lambda file: file.attrs.pop("bayesfrail_checksums"),
        lambda file: file.attrs.modify("bayesfrail_format", 1),
    ],
    ids=["setting", "draw", "group", "checksums", "format"],
)
def test_a_change_through_the_hdf5_library(saved, change):
    with h5py.File(saved, "r+") as file:
        change(file)
    with pytest.raises(bf.DataError, match="altered"):
        bf.load(saved)


def test_what_another_program_added_is_no_damage_and_survives_saving_again(saved, tmp_path):
    copy = rewritten(saved, tmp_path / "copy.nc", lambda _, group: group)
    xr.Dataset({"visits": ("herd", [3, 4])}, {"herd": ["H00001", "X"]}).to_netcdf(copy, "a", group="my/notes")
    xr.Dataset(attrs={"study": "2024"}).to_netcdf(copy, "a")
    bf.save(bf.load(copy), copy)
    loaded = bf.load(copy)
    xr.testing.assert_equal(loaded.idata["posterior"], posterior().idata["posterior"])
    assert loaded.idata["my/notes"]["visits"].to_series().to_dict() == {"H00001": 3, "X": 4}
    with h5py.File(copy) as file:
        assert file.attrs["study"] == "2024"


@pytest.mark.parametrize("name", ["1-posterior", "1-posterior-with-levels-without-data"])
def test_draws_in_another_order_are_matched_by_label(name, tmp_path):
    def reverse(_, group):
        return group.isel(
            dict.fromkeys(["id", "disease", "term", "piece"], slice(None, None, -1)), missing_dims="ignore"
        )

    fit = bf.load(rewritten(KEPT / f"{name}.nc", tmp_path / "fit.nc", reverse))
    with xr.open_dataset(KEPT / f"{name}.nc", group="posterior") as original:
        xr.testing.assert_equal(fit.idata["posterior"].to_dataset(), original)


@pytest.mark.parametrize(("dim", "label"), [("id", 99), ("id", 2), ("term", "male"), ("piece", "(0, 31]")])
def test_format_1_with_a_label_that_its_model_does_not_have(dim, label, tmp_path):
    def relabel(path, group):
        return group.assign_coords({dim: [label, *group[dim].values[1:]]}) if path == "/posterior" else group

    with pytest.raises(bf.DataError, match=f"different labels for '{dim}'"):
        bf.load(rewritten(KEPT / "1-posterior.nc", tmp_path / "fit.nc", relabel))


def test_format_1_with_other_cuts(tmp_path):
    content = (KEPT / "1-posterior.nc").read_bytes().replace(b"[30.0, 100.0]", b"[40.0, 100.0]")
    (tmp_path / "fit.nc").write_bytes(content)
    with pytest.raises(bf.DataError, match="different labels for 'piece'"):
        bf.load(tmp_path / "fit.nc")


def test_a_loaded_fit_saved_over_its_own_file_loses_nothing(tmp_path):
    path = Path(shutil.copy(KEPT / "1-posterior.nc", tmp_path / "fit.nc"))
    with h5py.File(path, "r+") as file:
        file.attrs["bayesfrail_versions"] = json.dumps({"bayesfrail": "0.0.1"})
    fit, before = bf.load(path), path.read_bytes()
    with pytest.raises(bf.DataError, match="records would be lost"):
        bf.save(fit, tmp_path / ".." / tmp_path.name / "fit.nc", data=False)
    assert path.read_bytes() == before
    bf.save(fit, path)
    again = bf.load(path)
    xr.testing.assert_identical(again.idata, fit.idata)
    pd.testing.assert_frame_equal(again.model.data, fit.model.data)
    with h5py.File(path) as file:
        assert json.loads(file.attrs["bayesfrail_versions"]) == {"bayesfrail": "0.0.1"}
