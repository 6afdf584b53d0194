import gzip
import unicodedata
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars
import pytest

import sdejax as sj
from sdejax.data.segments import segments
from sdejax.io import files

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
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "title and empty rows": ("Growth, 2024\n\n" + CLEAN.replace("\n1,0", "\n,,\n\n1,0")).encode(),
    "spaces and case": CLEAN.replace("id,time,größe", " ID , Time,Größe ").encode(),
    "NA": CLEAN.replace("2,\n", "2,NA\n").encode(),
    "dot": CLEAN.replace("2,\n", "2,.\n").encode(),
    "thousands": CLEAN.replace("1200.5", '"1,200.5"').encode(),
    "commented header": ("# Growth, in mm, of two cultures\n# " + CLEAN + "# The end\n").encode(),
    "comment above the header": ("# name,day,size\n" + CLEAN).encode(),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN).encode(),
    "row names": (
        '"id" "time" "größe"\n"1" "01" 0 1.5\n"2" "01" 1 2.25\n"4" "01" 2 NA\n"7" "1" 0 1200.5\n'
        '"8" "1" 3 0.5\n'
    ).encode(),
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
        ("id,time,größe\n1,0,1,5\n2,0,2,5\n", "line 2.* 4 cells"),
        (CLEAN.replace("2.25", "2\0"), "line 3.*NUL"),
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


@pytest.mark.parametrize(
    ("delimiter", "header"),
    [(" ", "a b c"), (",", "a,b,c"), ("\t", "Run 3\na b c"), (",", "a b c")],
)
def test_what_numpy_saves(delimiter, header, tmp_path):
    values = np.arange(12).reshape(4, 3) / 7
    np.savetxt(tmp_path / "t", values, delimiter=delimiter, header=header, footer="done")
    expected = pd.DataFrame(values, columns=list("abc"))
    pd.testing.assert_frame_equal(sj.read_table(tmp_path / "t"), expected, check_exact=True)


def times_of(times, t0=None, **layout):
    model = sj.Model(MODEL.sde, {"größe": MODEL.laws[0]}, MODEL.initial, t0=t0)
    return dataset_of(model, {"time": times, "größe": 1.0}, **layout).time.tolist()


@pytest.mark.parametrize("kind", [int, float, str])
def test_compact_dates_are_dates(kind):
    days = [kind(day) for day in (20240130, 20240131, 20240201, 20240301)]
    assert times_of(days, time_unit="day") == [0, 1, 2, 31]
    assert times_of(days, t0=20240128, time_unit="day") == [0, 2, 3, 4, 33]
    assert times_of([kind(202401312330), kind(202402010100)], time_unit="hour") == [0, 1.5]
    with pytest.raises(ValueError, match="time_unit="):
        times_of(days)
    with pytest.raises(ValueError, match="20240230, which is not one"):
        times_of([*days, kind(20240230)], time_unit="day")


@pytest.mark.parametrize(
    "times", [[202311, 202312, 202401], [202352, 202401], [240131, 240201], [31012024, 1022024]]
)
def test_numbers_that_may_be_dates_are_not_taken_in_silence(times):
    with pytest.raises(ValueError, match="may be dates"):
        times_of(times, time_unit="day")
    with pytest.warns(UserWarning, match="may be dates"):
        times_of(times)


@pytest.mark.filterwarnings("error")
def test_large_times_stay_numbers():
    for times in (np.arange(0, 3e7, 9973), 1.7e9 + np.arange(5), [20240101, 20240109]):
        assert times_of(times) == list(times)


def test_zones():
    over_a_change_of_clocks = ["2024-03-31T01:00+01:00", "2024-03-31T04:00+02:00"]
    assert times_of(over_a_change_of_clocks, time_unit="hour") == [0, 2]
    with pytest.raises(ValueError, match="zone to both or to neither"):
        times_of(over_a_change_of_clocks, t0="2024-03-30", time_unit="hour")


def test_two_spellings_of_an_accent_are_one_id_and_two_cases_are_warned_of():
    table = pd.DataFrame({"id": ["Zo\u00eb", "Zoe\u0308"], "time": [0, 1], "größe": 1.0})
    assert read(table)[0] == ["Zo\u00eb"]
    for ids in (["Ann", "ann"], ["A 1", "A\u00a01"], ["1", "1.0"]):
        with pytest.warns(UserWarning, match="two ids"):
            assert read(table.assign(id=ids))[0] == ids


def test_one_windows_byte_spoils_no_other_line(tmp_path):
    content = "id,time,größe\nZoë,0,1\n".encode() + "Zoë,1,2\n".encode("cp1252")
    (tmp_path / "t").write_bytes(content)
    with pytest.warns(UserWarning, match="line 3"):
        assert read(tmp_path / "t") == (["Zoë"], [0, 1], [1, 2])


def test_a_row_that_may_be_commented_out_is_warned_of(tmp_path):
    (tmp_path / "t").write_text(CLEAN + "#1,4,2\n", "utf-8")
    with pytest.warns(UserWarning, match="line 7"):
        read(tmp_path / "t")
    (tmp_path / "t").write_text("id,time,größe\n#1,0,1\n#2,0,2\n", "utf-8")
    with warnings.catch_warnings(action="error"):
        assert read(tmp_path / "t")[0] == ["#1", "#2"]


def test_a_stray_cell_in_a_workbooks_last_corner(frame, tmp_path):
    frame.to_excel(tmp_path / "t.xlsx", index=False)
    book = openpyxl.load_workbook(tmp_path / "t.xlsx")
    book.active["XFD1048576"] = "x"
    book.save(tmp_path / "t.xlsx")
    assert read(tmp_path / "t.xlsx") == EXPECTED


def test_a_workbooks_failed_formula_is_missing_with_a_warning(frame, tmp_path):
    frame.to_excel(tmp_path / "t.xlsx", index=False, na_rep="#DIV/0!")
    with pytest.warns(UserWarning, match="#DIV/0! in line 4"):
        assert read(tmp_path / "t.xlsx") == EXPECTED


def test_a_file_that_expands_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", 1_000_000)
    monkeypatch.setattr(files, "MAX_CELLS", 100_000)
    (tmp_path / "t.gz").write_bytes(gzip.compress(bytes(600_000)) * 2)
    with zipfile.ZipFile(tmp_path / "t.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(2_000_000))
    pd.DataFrame({"a": np.zeros(200_000)}).to_parquet(tmp_path / "t.parquet")
    for name in ("t.gz", "t.xlsx", "t.parquet"):
        with pytest.raises(ValueError, match="more than the limit of"):
            sj.read_table(tmp_path / name)
