"""NONMEM's records give the amounts that superposition gives."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import sdejax as sj

from .estimators import dataset_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NAN = np.nan
PLAIN = "ID,TIME,AMT,DV,EVID,MDV,WT\n1,0,10,0,1,1,70\n1,1,0,2.5,0,0,70\n1,2,.,9,0,1,70\n"
PLAIN += "2,0,.,0,0,0,60\n"


class Tanks(sj.SDE):
    states = ("gut", "blood")
    leak: sj.Param = 0.0

    def drift(self, t, x):
        return -self.leak * x

    def diffusion(self, t, x):
        return 1e-9 * jnp.eye(2)


def model_of(doses, column="DV", leak=0.0):
    observe = {column: sj.obs.Normal("blood", 1.0)}
    return sj.Model(Tanks(leak), observe, {"gut": 0.0, "blood": 0.0}, doses=doses)


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "data").write_text(text)
        return sj.read_nonmem(tmp_path / "data")

    return read


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        "#" + PLAIN,
        "@" + PLAIN + "@1,3,0,1,0,0,70\n",
        "# Study 12, 2 subjects\n# " + PLAIN.replace("\n1,1", "\n#1,0.5,0,7,0,0,70\n1,1"),
        "@ " + PLAIN.replace(",", "   ").replace("\n1", "\n  1"),
        "C," + PLAIN.replace("\n1", "\n.,1").replace("\n2", "\nC,1,3,0,7,0,0,70\n.,2"),
        PLAIN.replace("1,2,.,9", "1,2:00,.,BLQ"),
    ],
)
def test_headers_comments_and_placeholders(text, read):
    expected = {
        "ID": [1, 1, 1, 2],
        "TIME": [0.0, 1, 2, 0],
        "AMT": [10, NAN, NAN, NAN],
        "DV": [NAN, 2.5, NAN, 0],
        "EVID": [1, 0, 0, 0],
        "MDV": [1, 0, 1, 0],
        "WT": [70, 70, 70, 60],
    }
    table = read(text).drop(columns="C", errors="ignore")
    pd.testing.assert_frame_equal(table, pd.DataFrame(expected))


def test_without_evid_an_amount_makes_a_dose(read):
    table = read("id,time,amt,dv\n1,0,5,0\n1,1,0,0\n")
    np.testing.assert_array_equal(table[["amt", "dv"]], [[5, NAN], [NAN, 0]])


def test_additional_doses_become_rows_until_a_reset(read):
    table = read(
        "ID,TIME,AMT,ADDL,II,EVID,DV,WT,SEX\n1,0,5,9,0.1,1,.,70,f\n1,0.15,.,.,.,0,1,71,f\n"
        "1,0.3,.,.,.,0,1,72,f\n1,0.35,7,1,12,4,.,72,f\n2,0,3,1,24,4,.,60,m\n"
    )
    doses = table.dropna(subset="AMT")
    assert doses["TIME"].tolist() == [0, 0.1, 0.2, 0.3, 0.35, 12.35, 0, 24]
    assert doses["AMT"].tolist() == [5] * 4 + [7, 7, 3, 3]
    assert doses["ID"].tolist() == [1] * 6 + [2] * 2
    assert doses["ID.occasion"].tolist() == [1, 1, 1, 1, 2, 2, 1, 1]
    assert doses["TIME.reset"].tolist() == [0, 0, 0, 0, 1, 0, 0, 0]
    assert table["WT"].ffill().tolist()[:6] == [70, 70, 71, 71, 72, 72]
    assert table["SEX"].notna().all()
    pd.testing.assert_frame_equal(sj.read_nonmem(table[-2:]), table[-2:].reset_index(drop=True))


def test_every_kind_of_record_reaches_the_state(read):
    table = read(
        "ID TIME AMT RATE CMT ADDL II EVID DV\n"
        "1 0 . . 2 . . 0 0\n"  # before the dose
        "1 0 100 0 2 1 4 1 .\n"
        "1 0 . . 2 . . 0 100\n"  # after it
        "1 1 30 10 2 . . 1 .\n"
        "1 1 8 0 1 . . 1 .\n"
        "1 2 . . 2 . . 0 110\n"
        "1 2 . . 1 . . 0 8\n"
        "1 4 . . 2 . . 0 130\n"  # a trough
        "1 5 . . 2 . . 0 230\n"
        "1 0 20 5 2 . . 4 .\n"
        "1 1 . . 2 . . 0 5\n"
        "1 2 . . . . . 3 .\n"
        "1 9 . . 2 . . 0 0\n"
    )
    assert table["TIME.recorded"].tolist()[-4:] == [0, 1, 2, 9]
    doses = {"AMT.cmt1": sj.Dose("gut"), "AMT.cmt2": sj.Dose("blood", "AMT.cmt2.duration")}
    drawn = sj.simulate(model_of(doses, "y"), table, time="TIME", unit="ID", substeps=1)
    for column, state, count in (("DV.cmt1", "gut", 1), ("DV.cmt2", "blood", 7)):
        seen = drawn.dropna(subset=column)
        assert len(seen) == count
        np.testing.assert_allclose(seen[f"{state}.latent"], seen[column], atol=1e-5)


@pytest.mark.parametrize(
    ("columns", "dose", "message"),
    [
        ("SS,II", "1,12", "line 2, SS is 1.*steady state"),
        ("RATE", "-1", "RATE is -1"),
        ("ADDL", "3", "II is empty"),
        ("ADDL,II", "1e9,1", "limit"),
        ("CMT", "-2", "CMT is -2"),
        ("EVID", "0", "AMT holds a dose"),
        ("EVID", "101", "EVID is 101"),
        ("DATE", "10/1/86", "DATE is 10/1/86"),
        ("L2", "1", "L2 is 1"),
        ("RATE", "fast", "RATE is fast"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(columns, dose, message, read):
    zeros = ",0" * len(columns.split(","))
    with pytest.raises(ValueError, match=message):
        read(f"ID,TIME,AMT,DV,{columns}\n1,0,5,.,{dose}\n1,1,.,2{zeros}\n")
    assert len(read(f"ID,TIME,AMT,DV,{columns}\n1,1,.,2{zeros}\n")) == 1


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1,2,1,0\n1,1,1,0", "line 3, TIME is 1, earlier"),
        ("1,0,1,0\n2,0,1,0\n1,1,1,0", "line 4, ID is 1.*new subject"),
        ("1,0,1,0\nC1,1,1,0\n1,2,1,0", "ID is C1"),
        ("1,0,<0.1,0", "DV is <0.1"),
        ("1,0,0.1,1", "CENS is 1"),
    ],
)
def test_records_that_would_be_misread_are_refused(rows, message, read):
    with pytest.raises(ValueError, match=message):
        read(f"ID,TIME,DV,CENS\n{rows}\n")


def test_a_model_cannot_pass_over_what_the_records_say(read):
    def fitted(rows, duration=None, **options):
        table = read("ID,TIME,AMT,RATE,CMT,EVID,DV\n" + rows)
        model = model_of({"AMT": sj.Dose("blood", duration)}, **options)
        return dataset_of(model, table, time="TIME", unit="ID")

    seen = "1,3,.,.,1,0,1\n"
    for rows, message in (
        ("1,0,5,2,1,1,.\n" + seen, "duration='AMT.duration'"),
        ("1,0,5,-2,1,1,.\n" + seen, "RATE -2"),
        ("1,0,5,0,1,1,.\n1,1,5,0,2,1,.\n" + seen, "AMT.cmt1"),
        (seen + "1,4,.,.,2,0,1\n", "DV.cmt2"),
    ):
        with pytest.raises(ValueError, match=message):
            fitted(rows)
    assert fitted("1,0,5,-2,1,1,.\n" + seen, 2.0).time.tolist() == [0, 2, 3]
    estimated = dist.LogNormal(0, 1)
    assert fitted("1,0,5,-2,1,1,.\n" + seen, estimated).doses[0, 0, 0] == 5
    with pytest.raises(ValueError, match="durations, which the model estimates"):
        fitted("1,0,5,2,1,1,.\n" + seen, estimated)
    with pytest.raises(ValueError, match="RATE -2"):
        fitted("1,0,5,-2,1,1,.\n" + seen, 0)


@pytest.mark.parametrize(
    ("name", "counts"), [("phenobarbital", (59, 589, 155)), ("warfarin_pk", (32, 32, 251))]
)
def test_the_published_counts(name, counts, outside):
    path = outside(f"field/{name}.csv")
    table = sj.read_nonmem(path)
    assert (table["ID"].nunique(), table["AMT"].count(), table["DV"].count()) == counts
    assert table["TIME"].tolist() == pd.read_csv(path)["TIME"].tolist()
    assert list(table) == list(pd.read_csv(path))
