import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sdejax as sj
from benchmarks import cases

from . import linear
from .checks import assert_reference


def test_each_curve_has_its_own_posterior_and_a_bad_one_spoils_none(tmp_path):
    curve = pd.read_csv(cases.OWN_DATA / "logistic_curve.csv")
    curve.loc[0, "time"] = 0.11539  # as the authors' program has it
    cultures = {
        "01": curve,
        "1": curve.assign(y=2 * curve["y"])[::2],
        "early": curve.assign(time=curve["time"] - 0.2),
        "empty": curve.assign(y=np.nan),
    }
    table = pd.concat(cultures, names=["culture", "line"]).reset_index()
    with pytest.warns(sj.ConvergenceWarning, match="2 were not fitted"):
        fits = sj.fit_each(
            sj.models.logistic_growth("y"),
            table,
            by="culture",
            method="lnaa",
            draws=2000,
            progress=False,
        )
    flags = fits.flagged.set_index("culture")["flag"]
    assert (
        list(flags.index) == ["early", "empty"]
        and "row 41" in flags["early"]
        and "before t0" in flags["early"]
    )
    reference = {"rate": (4.09, 0.13), "y.sd": (0.00090, 0.00024), "sigma": (0.042, 0.011)}
    for name, moments in reference.items():
        assert_reference(fits["01"].posterior[name], *moments)
    summary = fits.summary().set_index(["culture", "parameter"])
    for culture, capacity in (("01", 0.1105), ("1", 0.221)):
        assert (
            abs(summary["mean"][culture, "capacity"] - capacity)
            < 2 * summary["sd"][culture, "capacity"]
        )
    fits.save(tmp_path / "fits.nc")
    pd.testing.assert_frame_equal(sj.load(tmp_path / "fits.nc").summary(), fits.summary())
    xr.testing.assert_equal(sj.load(tmp_path / "fits.nc").posterior, fits.posterior)


@pytest.mark.parametrize(
    "method",
    [
        "hmc",
        *(
            pytest.param(m, marks=pytest.mark.slow)
            for m in ("lna", "cpmmh", "acpmmh", "innovation")
        ),
    ],
)
def test_padding_a_short_series_leaves_its_posterior_exact(method):
    longer = pd.concat(
        [linear.TABLE, linear.TABLE.assign(time=linear.TABLE["time"] + 5), linear.TABLE[:1]]
    )
    table = pd.concat([linear.TABLE.assign(series="short"), longer.assign(series="long")])
    fits = sj.fit_each(
        linear.model(),
        table,
        by="series",
        method=method,
        substeps=linear.STEPS,
        draws=1500,
        keep="all",
        progress=False,
    )
    linear.assert_exact(fits["short"].posterior, steps=None if method == "lna" else linear.STEPS)


@pytest.mark.slow
def test_a_deadline_leaves_later_blocks_out_and_flags_them(monkeypatch):
    monkeypatch.setattr("sdejax.api.fit_each.series_per_block", lambda *_: 1)
    table = pd.concat([linear.TABLE.assign(series=name) for name in "abcd"])
    with pytest.warns(sj.ConvergenceWarning) as caught:
        fits = sj.fit_each(linear.model(), table, by="series", max_seconds=1e-3, progress=False)
    assert "`max_seconds`" in str(caught[-1].message) and len(fits.flagged) == 3
    assert fits["a"].posterior.sizes["draw"] == 500
