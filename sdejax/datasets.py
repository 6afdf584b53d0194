"""Other people's data, fetched on first use. Their licences keep them out of the package."""

import os
from pathlib import Path

import pandas as pd

__all__ = ["aphids"]

_APHID_FILE = "cotton_data.csv"
_APHID_URL = (
    "https://raw.githubusercontent.com/csgillespie/expt_design/"
    f"5bcad1756f611889bb045e5312c5839f464c5035/data/aphids/{_APHID_FILE}"
)
_APHID_HASH = "7651e61e0d674f612867d2c1d8588e49c4935aa13557d7fc31796643f9235101"
_WEEKS = {3: 0.0, 4: 1.14, 5: 2.29, 6: 3.57, 7: 4.57}


def aphids(folder: str | os.PathLike | None = None) -> pd.DataFrame:
    """Cotton aphids on 27 plots at 5 dates (Matis, Parajulee, Matis and Shrestha 2008; GPL-2).

    The columns are `plot`, `water`, `nitrogen`, `block`, `time` in weeks, and `count`: aphids per
    leaf times 60, in the second year.

    Args:
        folder: One that holds `cotton_data.csv`. By default the file is downloaded once, and
            cached.
    """
    import pooch  # slow to import

    remedy = (
        f"Download {_APHID_URL} by other means, and pass its folder: `sj.datasets.aphids(folder)`."
    )
    if folder is None:
        try:
            path = Path(
                pooch.retrieve(
                    _APHID_URL, f"sha256:{_APHID_HASH}", _APHID_FILE, pooch.os_cache("sdejax")
                )
            )
        except (OSError, ValueError) as error:
            raise OSError(
                f"Could not fetch the aphid data ({type(error).__name__}). {remedy}"
            ) from error
    elif not (path := Path(folder).expanduser() / _APHID_FILE).is_file():
        raise FileNotFoundError(f"There is no file {str(path)!r}. {remedy}")
    elif pooch.file_hash(str(path)) != _APHID_HASH:
        raise ValueError(f"{str(path)!r} is not the published file: its SHA-256 differs. {remedy}")
    source = pd.read_csv(path)
    source = source.loc[(source["Year"] == 2) & source["Date"].isin(list(_WEEKS))]
    plot = 9 * (source["Water"] - 1) + 3 * (3 - source["Nitrogen"]) + source["Block"]
    table = {
        "plot": plot,
        "water": source["Water"].map({1: "low", 2: "medium", 3: "high"}),
        "nitrogen": source["Nitrogen"].map({1: "zero", 2: "variable", 3: "blanket"}),
        "block": source["Block"],
        "time": source["Date"].map(_WEEKS),
        "count": (60 * source["No.aphids/leaf"]).round().astype(int),
    }
    return pd.DataFrame(table).sort_values(["plot", "time"], ignore_index=True)
