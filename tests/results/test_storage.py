import datetime
import json
import os
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_qapprox as qa
from pymc_qapprox.results.encoding import Encoder, decode
from pymc_qapprox.results.record import KINDS
from tests.trials import example2, responses, run

FIXTURES = Path(__file__).parent / "version1"
NAMES = ["θ / null", ("a", 1), 7]


@pytest.fixture(scope="module")
def result():
    scenarios = {name: {"rate": [0.4, 0.5]} for name in NAMES}
    return run(example2(), responses(), scenarios, replicates=200, random_seed=2**80 + 1)


@pytest.fixture
def saved(result, tmp_path):
    result.to_netcdf(tmp_path / "result.nc")
    return tmp_path / "result.nc"


def assert_same(loaded, original):
    assert type(loaded) is type(original)
    assert repr(loaded._about) == repr(original._about)
    assert list(loaded._tables) == list(original._tables)
    for name, table in original._tables.items():
        pd.testing.assert_frame_equal(
            loaded._tables[name], table, check_exact=True, check_index_type=True
        )
        assert repr(loaded._tables[name].to_numpy().tolist()) == repr(table.to_numpy().tolist())


def test_a_result_comes_back_whole(result, saved):
    loaded = qa.load(saved)
    assert_same(loaded, result)
    assert loaded.random_seed == 2**80 + 1
    assert list(dict.fromkeys(loaded.summary()["scenario"])) == NAMES


def test_odd_tables_come_back_exactly(tmp_path):
    odd = pd.DataFrame(
        {
            "row": [np.inf, -0.0, np.nan],
            "a/b": ["", "naïve 試験", "1"],
            "a b": pd.Series(["nul\0", "\ud800", None], dtype=object),
            "": [(100, 200), [1.5, np.inf], {"k": range(3), 2: None}],
            3: [True, False, True],
            ("t", 1): [2**70, 1, 1.0],
            "unsigned": np.array([0, 1, 2**64 - 1], np.uint64),
            "single": np.float32([0.1, 0.2, 0.3]),
            "levels": pd.Categorical(["b", None, "a"], ["b", "a", "c"], ordered=True),
            "nullable": pd.array([1, None, 3], "Int64"),
            "when": pd.to_datetime(["2024-01-02", None, "2024-03-04"]),
            "objects": pd.Series(["a", "b", "c"], dtype=object),
        }
    )
    tables = {
        "summary": odd,
        "no rows": odd.iloc[:0],
        "no/rows": pd.DataFrame({"x": []}),
        "nothing": pd.DataFrame(),
        "twice": odd[["row", "row"]].iloc[[2, 0]],
        "indexed": odd.set_index(["a/b", "single"]),
    }
    about = {"limit": np.inf, "n": (1, 2), "$": np.arange(2), "day": datetime.date(2024, 1, 2)}
    original = qa.Result(tables, about | {"long": "x" * 100_000})
    original.to_netcdf(tmp_path / "odd.nc")
    assert_same(qa.load(tmp_path / "odd.nc"), original)
    with xr.open_datatree(tmp_path / "odd.nc") as tree:
        assert tree.load()["no_rows"].sizes["row"] == 0


@settings(max_examples=60, derandomize=True, database=None, deadline=None)
@given(
    st.recursive(
        st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.binary(),
        lambda inner: (
            st.lists(inner)
            | st.tuples(inner, inner)
            | st.dictionaries(st.sampled_from(["$", "a", 1, (1, 2)]), inner)
        ),
        max_leaves=8,
    )
)
def test_values_come_back_with_their_types(value):
    assert repr(decode(Encoder()(value))) == repr(value)


def test_an_object_is_kept_as_text_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="will load as text"):
        qa.Result({"summary": pd.DataFrame({"rule": [len]})}, {}).to_netcdf(tmp_path / "x.nc")
    assert qa.load(tmp_path / "x.nc").summary()["rule"].tolist() == [repr(len)]


def test_plain_xarray_reads_it(result, saved):
    with xr.open_datatree(saved) as tree:
        assert tree.attrs["format_version"] == 1
        assert int(tree.attrs["random_seed"]) == result.random_seed
        assert json.loads(tree.attrs["versions"]) == result.versions
        assert tree["summary"]["oc"].values.tolist() == result.summary()["oc"].tolist()
        np.testing.assert_array_equal(tree["scenarios"]["value"], result.scenarios()["value"])


def test_a_failed_write_leaves_the_old_file(result, saved, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        qa.Result({}, {}).to_netcdf(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize("share", [0, 0.0001, 0.01, 0.5, 0.999])
def test_a_truncated_file_is_refused(saved, share):
    os.truncate(saved, int(share * saved.stat().st_size))
    with pytest.raises(ValueError, match="truncated or damaged"):
        qa.load(saved)


def test_a_changed_number_is_refused(saved):
    with h5py.File(saved, "r+") as file:
        file["summary/estimate"][0] += 0.01
    with pytest.raises(ValueError, match="checksum"):
        qa.load(saved)


def test_foreign_files_are_refused(tmp_path):
    (tmp_path / "table.csv").write_text("scenario,oc\n")
    xr.Dataset({"x": ("n", [1.0])}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    for name in ("table.csv", "other.nc"):
        with pytest.raises(ValueError, match="is not a result"):
            qa.load(tmp_path / name)


def test_newer_files_are_refused(saved):
    with h5py.File(saved, "r+") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(ValueError, match="version 2, which is newer"):
        qa.load(saved)


def test_bad_paths_are_named(result, tmp_path):
    with pytest.raises(FileNotFoundError, match="does not exist"):
        result.to_netcdf(tmp_path / "missing" / "x.nc")
    with pytest.raises(IsADirectoryError):
        result.to_netcdf(tmp_path)
    with pytest.raises(FileNotFoundError):
        qa.load(tmp_path / "x.nc")
    with pytest.raises(TypeError, match="path of a file"):
        qa.load(3)


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*.nc")), ids=lambda path: path.stem)
def test_version_1_files_still_load(path, tmp_path):
    loaded = qa.load(path)
    assert type(loaded) is KINDS[path.stem]
    assert loaded.random_seed == 1
    assert loaded.summary().to_csv(lineterminator="\n") == path.with_suffix(".csv").read_text(
        "utf8"
    )
    assert loaded._title() in repr(loaded)
    loaded.to_netcdf(tmp_path / "again.nc")
    assert_same(qa.load(tmp_path / "again.nc"), loaded)


def test_every_class_has_a_version_1_file():
    assert {path.stem for path in FIXTURES.glob("*.nc")} == set(KINDS)
