import gzip

import numpy as np
import pandas as pd
import polars
import pytest

import sdejax as sj
from sdejax.data.segments import segments

from .estimators import dataset_of

CLEAN = "id,time,größe\n01,0,1.5\n01,1,2.25\n01,2,\n1,0,1200.5\n1,3,0.5\n"
MODEL = sj.Model(
    sj.models.BirthDeath(0.1, 0.2), {"größe": sj.obs.Normal("size", 1.0)}, {"size": 1.0}
)


def read(source, model=MODEL, **layout):
    data = dataset_of(model, source, **{"unit": "id"} | layout)
    return (
        data.labels.tolist(),
        data.time.tolist(),
        np.nan_to_num(data.values, nan=-1).ravel().tolist(),
    )


EXPECTED = (["01", "1"], [0, 1, 2, 0, 3], [1.5, 2.25, -1, 1200.5, 0.5])
SAVED = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "windows-1252": CLEAN.encode("cp1252"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "title and empty rows": ("Growth, 2024\n\n" + CLEAN.replace("\n1,0", "\n,,\n\n1,0")).encode(),
    "spaces and case": CLEAN.replace("id,time,größe", " ID , Time,Größe ").encode(),
    "NA": CLEAN.replace("2,\n", "2,NA\n").encode(),
    "dot": CLEAN.replace("2,\n", "2,.\n").encode(),
    "thousands": CLEAN.replace("1200.5", '"1,200.5"').encode(),
    "gzip": gzip.compress(CLEAN.encode()),
    "unsorted": "\n".join(np.array(CLEAN.split())[[0, 5, 2, 4, 3, 1]]).encode(),
    "long": CLEAN.replace("größe", "value")
    .replace("\n", ",größe\n")
    .replace("value,größe", "value,what")
    .encode(),
}


@pytest.fixture
def frame(tmp_path):
    (tmp_path / "clean.csv").write_text(CLEAN, "utf-8")
    return sj.read_table(tmp_path / "clean.csv")


@pytest.mark.parametrize("name", SAVED)
def test_a_file_as_people_save_it(name, tmp_path):
    (tmp_path / "table.csv").write_bytes(SAVED[name])
    assert read(tmp_path / "table.csv") == EXPECTED


def test_workbooks_parquet_and_polars(frame, tmp_path):
    frame.to_excel(tmp_path / "table.xlsx", index=False, startrow=2)
    frame.to_parquet(tmp_path / "table.parquet")
    for source in (tmp_path / "table.xlsx", tmp_path / "table.parquet", polars.from_pandas(frame)):
        assert read(source) == EXPECTED


@pytest.mark.parametrize("seed", range(5))
def test_any_numbers_survive_any_dialect(seed, tmp_path):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        rng.normal(size=(20, 3)) * 10.0 ** rng.integers(-9, 9, (20, 3)), columns=list("abc")
    )
    frame = frame.mask(rng.uniform(size=frame.shape) < [0, 0.2, 0.2])
    separator, decimal = [(",", "."), (";", ","), ("\t", ","), ("|", "."), (";", ".")][seed]
    frame.to_csv(
        tmp_path / "t",
        sep=separator,
        decimal=decimal,
        index=False,
        encoding=rng.choice(["utf-8", "utf-16"]),
    )
    pd.testing.assert_frame_equal(sj.read_table(tmp_path / "t"), frame, check_exact=True)


def test_dates_need_a_time_unit_and_one_reading(frame):
    dated = frame.assign(
        time=(pd.Timestamp("2024-02-01") + pd.to_timedelta(7 * frame["time"], "D")).dt.strftime(
            "%d/%m/%Y"
        )
    )
    assert read(dated, time_unit="week") == EXPECTED
    with pytest.raises(ValueError, match="time_unit="):
        read(dated)
    with pytest.raises(ValueError, match="serial dates"):
        read(frame.assign(time=45304 + frame["time"]), time_unit="week")
    with pytest.raises(ValueError, match="day-month or month-day"):
        read(dated[:2], time_unit="week")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("2.25", "high"), "line 3.*'größe' holds 'high'"),
        (CLEAN.replace("2.25", "inf"), "line 3.*'größe' holds 'inf'"),
        (CLEAN.replace("01,1,", "01,,"), "line 3.*'time' is missing"),
        (CLEAN.replace("2.25", "2,25"), "line 3.* 4 cells"),
        (CLEAN.replace("größe", "size"), "no column 'größe'"),
        ('id,time,größe\n1,0,"1,200"\n1,1,"2,400"\n', "decimal mark"),
        ("id,time,größe\n", "no rows"),
        ("", "empty"),
    ],
)
def test_a_fault_is_named_with_its_place(text, message, tmp_path):
    (tmp_path / "table.csv").write_text(text, "utf-8")
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "table.csv")


def test_leading_missing_rows_equal_dropped_ones(frame):
    model = sj.Model(MODEL.sde, {"größe": MODEL.laws[0]}, MODEL.initial, t0=-2)
    empty = pd.DataFrame({"id": ["01", "1"], "time": [-1, -0.5]})
    assert read(pd.concat([empty, frame]), model) == read(frame, model)


def test_a_short_unit_is_not_padded_to_the_longest():
    lengths = [2000] + [5] * 200
    table = pd.DataFrame(
        {
            "id": np.repeat(range(201), lengths),
            "time": np.concatenate([np.arange(n) for n in lengths]),
            "größe": 1.0,
        }
    )
    blocks = segments(dataset_of(MODEL, table, unit="id")).blocks
    assert sum(block.nodes.size for block in blocks) == sum(lengths) - 201
