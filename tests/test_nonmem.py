"""NONMEM's records give the amounts that superposition gives."""

import io

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy.stats import norm

import sdejax as sj
from sdejax.data.segments import covariates, take, timeline
from sdejax.model.unit import resolve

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
        ("SS", "1", "line 2, II is empty.*SS needs"),
        ("SS,II", "4,12", "SS is 4"),
        ("RATE", "-3", "RATE is -3"),
        ("ADDL", "3", "II is empty"),
        ("ADDL,II", "1e9,1", "limit"),
        ("CMT", "-2", "CMT is -2"),
        ("EVID", "0", "AMT holds a dose"),
        ("EVID", "101", "EVID is 101"),
        ("DATE", "13/1/86", "month-day-year"),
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
        ("1,0,<0.1,0", "DV is <0.1"),
        ("1,0,0.1,2", "CENS is 2"),
        ("1,0,.,1", "DV is empty.*limit"),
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


def amounts(table, dose, leak=0.0, **options):
    """At the measurements. Their own values in `DV` are what the test expects."""
    model = model_of(dose if isinstance(dose, dict) else {"AMT": dose}, "y", leak)
    drawn = sj.simulate(model, table, time="TIME", unit="ID", **options).dropna(subset="DV")
    return drawn["blood.latent"].to_numpy()


def test_an_additional_dose_repeats_its_record(read):
    table = read(
        "ID,TIME,AMT,ADDL,II,BIO,WAIT,SLOW,DV\n1,0,100,2,12,0.5,1,4,.\n1,0,10,1,20,0.2,0,0,.\n"
        "1,15,0,0,0,0,0,0,1\n1,30,0,0,0,0,0,0,1\n2,0,8,1,2,0.25,0,0,.\n2,3,0,0,0,1,9,9,1\n"
    )
    dose = sj.Dose("blood", "SLOW", lag="WAIT", fraction="BIO")
    np.testing.assert_allclose(amounts(table, dose, substeps=1), [77, 154, 4], atol=1e-5)


@pytest.mark.parametrize("mark", ["C", "C1", "COUT", "c", "#", "# why", "@"])
@pytest.mark.parametrize("column", ["C", "ID", "FLAG"])
def test_marked_records_are_left_out_of_files_and_frames(mark, column, read):
    text = "ID,TIME,AMT,DV,WT\n1,0,10,.,70\n?1,1,99,5,heavy\n1,2,0,3,70\n"
    if column != "ID":
        text = f"{column}," + text.replace("\n1", "\n.,1").replace("?", "?,")
    text = text.replace("?", mark)
    for table in (read(text), sj.read_nonmem(pd.read_csv(io.StringIO(text)))):
        expected = [[1, 0, 10, NAN, 70], [1, 2, NAN, 3, 70]]
        np.testing.assert_array_equal(table[["ID", "TIME", "AMT", "DV", "WT"]], expected)


def test_words_that_start_with_c_are_no_marks(read):
    assert read("ID,TIME,DV\nA1,0,1\nC1,0,2\n")["ID"].tolist() == ["A1", "C1"]
    assert len(read("STUDY,ID,TIME,DV\nCL1,1,0,1\nCL2,2,0,2\n")) == 2
    with pytest.warns(UserWarning, match="line 3, NOTE is COUT"):
        assert len(read("NOTE,ID,TIME,DV\nok,1,0,1\nCOUT,2,0,2\n")) == 2


def test_an_empty_covariate_warns(read):
    with pytest.warns(UserWarning, match="line 3, WT is empty, which NONMEM reads as 0.*filled"):
        read("ID,TIME,AMT,DV,WT\n1,0,5,.,70\n1,1,.,2,.\n")
    read("ID,TIME,AMT,DV,F1,WT=DROP\n1,0,5,.,0.5,70\n1,1,.,2,.,.\n")


@pytest.mark.parametrize(
    ("label", "dates"),
    [
        ("DATE=DROP", "12/31/99 1/2/00"),
        ("DROP=DATE", "2-28-2024 3-1-2024"),
        ("DAT1=SKIP", "01.02.86 03.02.86"),
        ("DAT2", "23/02/27 23/03/01"),
        ("DAT3", "2024-01-02 2024-03-02"),
        ("DATE", "10/31 11/2"),
        ("DAT1", "31/10 2/11"),
        ("date", "-1 1"),
        ("DATE", "2024-01-31 2024-02-02"),
        ("DATE", "20240131 20240202"),
        ("DATE", "31JAN2024 02FEB2024"),
    ],
)
def test_dates_and_clock_times_become_hours(label, dates, read):
    first, second = dates.split()
    text = f"ID,{label},TIME,DOSE=AMT,DV=CP\n1,{first},8:00,5,.\n1,{second},9:30,.,1\n"
    text += f"2,{second},7.5,.,1\n"
    for table in (read(text), sj.read_nonmem(pd.read_csv(io.StringIO(text)))):
        np.testing.assert_array_equal(table[["TIME", "AMT"]], [[0, 5], [49.5, NAN], [0, NAN]])
        assert sj.read_nonmem(table)["TIME"].tolist() == [0, 49.5, 0]


LEAK = 0.1


def left(since, amount, duration=0.0, interval=None):
    """What remains of a dose, and with `interval` of an endless series of earlier ones too."""
    since = since + (np.arange(5000) * interval if interval else np.zeros(1))
    if not duration:
        return amount * np.exp(-LEAK * since).sum()
    infused = -np.expm1(-LEAK * np.minimum(since, duration)) * amount / duration / LEAK
    return (infused * np.exp(-LEAK * np.maximum(since - duration, 0))).sum()


STEADY = {  # TIME AMT RATE SS II ADDL EVID, or a measurement's time and its value
    "bolus": ["0 100 0 1 12 0 1", (0, left(0, 100, 0, 12)), (5, left(5, 100, 0, 12))],
    "infusion": ["3 100 25 1 12 0 1", (4, left(1, 100, 4, 12)), (20, left(17, 100, 4, 12))],
    "overlapping": ["0 100 5 3 8 0 1", (2, left(2, 100, 20, 8))],
    "additional": ["0 100 0 1 12 2 1", (25, left(1, 100, 0, 12)), (40, left(16, 100, 0, 12))],
    "endless": ["0 0 7 1 0 0 1", (0, 70), (6, 70 * np.exp(-0.6))],
    "replaces": [
        *("0 500 0 0 5 9 1", (2, left(2, 500)), (4, left(4, 500)), "4 100 0 1 12 0 1"),
        *((7, left(3, 100, 0, 12)), "9000 10 0 1 24 0 1", (9001, left(1, 10, 0, 24))),
        *("0 20 0 1 6 0 4", (1, left(1, 20, 0, 6)), "2 0 0 0 0 0 3", (3, 0)),
    ],
    "adds": [
        *("8 100 0 1 24 0 1", "20 50 0 2 24 0 1"),
        (22, left(14, 100, 0, 24) + left(2, 50, 0, 24)),
    ],
    "adds later": [
        *((0, 0), "0 100 50 2 24 1 1", (6, left(6, 100, 2, 24)), "7 9 0 0 0 0 1"),
        *("12 50 0 2 24 0 1", (30, left(6, 100, 2, 24) + left(18, 50, 0, 24) + left(23, 9))),
    ],
}


@pytest.mark.slow
@pytest.mark.chosen
def test_steady_states_are_those_of_superposition(read):
    lines, expected = ["ID TIME AMT RATE SS II ADDL EVID DV WT"], []
    for subject, records in enumerate(STEADY.values()):
        for number, record in enumerate(records):
            is_dose = isinstance(record, str)
            cells = f"{record} ." if is_dose else f"{record[0]} 0 0 0 0 0 0 {record[1]}"
            lines.append(f"{subject} {cells} {70 + number // 3}")
            expected += [] if is_dose else [record]
    table = read("\n".join(lines))
    times, values = np.transpose(expected)
    np.testing.assert_allclose(table.dropna(subset="DV")["TIME.recorded"], times)
    dose = sj.Dose("blood", "AMT.duration")
    np.testing.assert_allclose(amounts(table, dose, LEAK), values, rtol=2e-3, atol=1e-5)
    assert table.groupby("ID")["WT"].nth(0).tolist() == [70] * len(STEADY)


def test_a_run_in_that_is_too_short_for_the_model_warns():
    records = pd.DataFrame({"TIME": [0, 1], "AMT": [5, 0], "SS": [1, 0], "II": [1, 0], "DV": 1})
    slow = sj.Random(dist.LogNormal, loc=dist.Normal(-4, 0.1), scale=0.1)
    model = model_of({"AMT": sj.Dose("blood")}, leak=slow)
    with pytest.warns(UserWarning, match="short of its steady state. Make it 8 times"):
        dataset_of(model, sj.read_nonmem(records), time="TIME")
    assert dataset_of(model, sj.read_nonmem(records, run_in=400), time="TIME").time[0] == -400


@pytest.mark.slow
@pytest.mark.chosen
def test_the_model_gives_a_rate(read):
    table = read(
        "ID,TIME,AMT,RATE,R1,ADDL,II,DV\n1,0,100,-1,20,0,0,.\n1,2,0,0,0,0,0,1\n"
        "1,3,30,-1,20,1,10,.\n1,4,0,0,0,0,0,1\n1,14,0,0,0,0,0,1\n"
    )
    half = dist.Normal(0.5, 1e-9)
    for options, expected in (
        ({"rate": "R1"}, [40, 100, 150]),
        ({"rate": dist.Normal(20, 1e-9)}, [40, 100, 150]),
        ({"rate": 20, "fraction": half}, [40, 65, 80]),
    ):
        found = amounts(table, sj.Dose("blood", **options), substeps=1)
        np.testing.assert_allclose(found, expected, atol=1e-5)
    for dose in (sj.Dose("blood"), sj.Dose("blood", 2.0)):
        with pytest.raises(ValueError, match="RATE -1.*rate="):
            amounts(table, dose)


def test_doses_of_one_compartment_may_differ_in_what_the_model_gives(read):
    table = read("ID,TIME,AMT,RATE,DV\n1,0,7,0,.\n1,0,100,-1,.\n1,0,8,-2,.\n1,1,0,0,1\n")
    doses = {
        "AMT.rate0": sj.Dose("blood"),
        "AMT.rate1": sj.Dose("blood", rate=20),
        "AMT.rate2": sj.Dose("blood", 4),
    }
    assert amounts(table, doses, substeps=1) == pytest.approx([29])
    with pytest.raises(ValueError, match="AMT.rate1"):
        amounts(table, sj.Dose("blood"))


def censored_likelihood(table, **limits):
    law = sj.obs.Normal("blood", 1.0)
    law = sj.obs.Censored(law, **limits) if limits else law
    model = sj.Model(Tanks(), {"DV": law}, {"gut": 0.0, "blood": 2.0})
    data = dataset_of(model, table, time="TIME", unit="ID")
    unit = resolve(model, None, take(covariates(data), 0))
    with jax.enable_x64(True):
        each = jax.jit(jax.vmap(lambda row: unit.log_density(jnp.array([0.0, 2.0]), row)))
        return float(each(timeline(data).observed).sum())


def test_censored_records_count_by_the_probability_of_their_intervals(read):
    table = read(
        "ID,TIME,DV,CENS,LIMIT\n1,0,1,1,.\n1,1,0.7,0,.\n1,1,1.5,1,0\n1,2,3,-1,.\n"
        "2,0,2.5,-1,4\n2,1,3.5,0,0\n"
    )
    law = norm(2, 1)
    expected = [law.cdf(1), law.pdf(0.7), law.cdf(1.5) - law.cdf(0), law.sf(3)]
    expected += [law.cdf(4) - law.cdf(2.5), law.pdf(3.5)]
    limits = {name: sj.Input(f"DV.{name}") for name in ("below", "above", "limit")}
    assert censored_likelihood(table, **limits) == pytest.approx(np.log(expected).sum())
    for wrong in ({}, limits | {"limit": None}, limits | {"below": 1.5}):
        with pytest.raises(ValueError, match=r"row 0.*below=sj.Input\('DV.below'\)"):
            censored_likelihood(table, **wrong)


@pytest.mark.parametrize(
    ("columns", "cells", "plain", "is_known"),
    [
        ("BLQ", ".,1", "0", False),
        ("BQL", "0.25,Y", "N", False),
        ("BLQ", "<0.5,1", ".", True),
        ("BLQ,LLOQ", "BLQ,1,0.5", "0,0.5", True),
        ("CENS", "0.5,1", "0", True),
    ],
)
def test_flags_for_the_limit_of_quantification(columns, cells, plain, is_known, read):
    table = read(f"ID,TIME,DV,{columns}\n1,0,{cells}\n1,1,3,{plain}\n")
    assert ("DV.below" in table) == is_known
    expected = norm.logcdf(0.5, 2) + norm.logpdf(3, 2)
    assert censored_likelihood(table, below=0.5) == pytest.approx(expected)
    with pytest.raises(ValueError, match="is censored"):
        censored_likelihood(table)


@pytest.mark.parametrize(
    ("name", "counts"), [("phenobarbital", (59, 589, 155)), ("warfarin_pk", (32, 32, 251))]
)
def test_the_published_counts(name, counts, outside):
    path = outside(f"field/{name}.csv")
    table = sj.read_nonmem(path)
    assert (table["ID"].nunique(), table["AMT"].count(), table["DV"].count()) == counts
    assert table["TIME"].tolist() == pd.read_csv(path)["TIME"].tolist()
    assert list(table) == list(pd.read_csv(path))
