"""Opening saved results."""

import os
import warnings
from pathlib import Path
from typing import Any

import xarray as xr

from ..model.model import Model
from .estimate import Estimate
from .fit import Fit
from .fits import Fits
from .result import FORMAT_VERSION

_KINDS = {result.kind: result for result in (Fit, Fits, Estimate)}


def load(path: str | os.PathLike, model: Model | None = None) -> Any:
    """Open a saved fit, estimate or set of fits. No code from the file is run.

    Pass the `model` that was fitted in order to predict from it. Any other gives a warning.
    """
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {str(path)!r}.")
    try:
        with xr.open_datatree(
            path, engine="h5netcdf", decode_times=False, decode_timedelta=False
        ) as opened:
            tree = opened.load()
        version, kind = int(tree.attrs["format_version"]), tree.attrs["kind"]
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise ValueError(f"{str(path)!r} is damaged, or was not saved by sdejax.") from error
    if version > FORMAT_VERSION:
        raise ValueError(f"{str(path)!r} has format version {version}. Upgrade sdejax to open it.")
    if model is not None and not isinstance(model, Model):
        raise TypeError(f"`model` must be an `sj.Model`, not {type(model).__name__}.")
    result = _KINDS[kind](tree, model)
    if model is not None and (changed := result._changes()):
        warnings.warn(
            f"This model is not the one that was fitted in {str(path)!r}. It differs in: "
            f"{', '.join(changed)}. Predictions would join its values to the other's draws. Pass "
            f"the fitted model, or fit this one. The fitted one was:\n{result._details['model']}",
            stacklevel=2,
        )
    return result
