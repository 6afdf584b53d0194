"""What may stand in place of a parameter, beyond a number or a prior."""

import inspect
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike

from .curves import Curve, read_curve
from .sde import Param

INVERSE_LINKS: dict[str, Callable[[Array], Array]] = {
    "identity": lambda value: value,
    "log": jnp.exp,
    "logit": jax.nn.sigmoid,
}


class Random(eqx.Module):
    """A random effect: one draw per unit from `family(**parameters)`.

    `family` is a NumPyro distribution class, or a function that returns a distribution. Each of
    its parameters may be a number, a prior or another effect.

    With `occasion`, the name of a column of whole numbers, a unit has a draw for each of its
    occasions. For variation at both levels, make its `loc` a `Random` too.
    """

    family: Callable[..., dist.Distribution] = eqx.field(static=True)
    parameters: dict[str, Param]
    occasion: str | None = eqx.field(static=True)

    def __init__(
        self,
        family: Callable[..., dist.Distribution],
        *,
        occasion: str | None = None,
        **parameters: Param,
    ):
        if not isinstance(occasion, str | None):
            raise TypeError(f"`occasion` must be the name of a column, not {occasion!r}.")
        if isinstance(family, dist.Distribution) or not callable(family):
            raise TypeError(
                "`Random` takes a family and its parameters apart, as in "
                "`Random(dist.Normal, loc=..., scale=...)`."
            )
        signature = inspect.signature(family.__init__ if inspect.isclass(family) else family)
        try:
            signature.bind(*[None] * inspect.isclass(family), **parameters)
        except TypeError as error:
            names = [name for name in signature.parameters if name not in ("self", "validate_args")]
            raise TypeError(f"`Random({family.__name__})`: {error}. It takes {names}.") from None
        self.family, self.parameters, self.occasion = family, parameters, occasion


class Linear(eqx.Module):
    """Fixed effects: `link(value) = intercept + design @ coef`, from unit-level columns.

    `formula` is a right-hand side, such as `"diet * sex + weight"`. Text columns are factors; write
    `C(block)` for a numeric one, and `C(diet, contr.treatment('low'))` to choose the baseline.
    `coef` is one prior for every term, or a vector of priors or numbers in the terms' order.
    """

    formula: str = eqx.field(static=True)
    intercept: Param
    coef: Param
    link: str = eqx.field(static=True, default="identity")

    def __check_init__(self) -> None:
        if self.link not in INVERSE_LINKS:
            raise ValueError(f"Unknown link {self.link!r}. Choose from {list(INVERSE_LINKS)}.")


class Shared(eqx.Module):
    """One parameter, called `name` in the result, that may stand in several places."""

    name: str = eqx.field(static=True)
    value: Param


class Input(eqx.Module):
    """A known quantity that is read from a column of the table, and may vary in time.

    Between rows it holds its last value (`"constant"`), is interpolated (`"linear"`), or already
    has its next value (`"backward"`), as a covariate does in NONMEM.

    With `table`, a data frame, the column is read from there and interpolated, and its rows need
    not be points of the grid. `time` names its times, and `unit` its units if they differ.
    """

    column: str = eqx.field(static=True)
    interpolation: str = eqx.field(static=True)
    curve: Curve | None = eqx.field(static=True)

    def __init__(
        self,
        column: str,
        interpolation: str = "constant",
        *,
        table: Any = None,
        time: str = "time",
        unit: str | None = None,
    ):
        if interpolation not in ("constant", "linear", "backward"):
            raise ValueError(
                f"`interpolation` must be 'constant', 'linear' or 'backward', not "
                f"{interpolation!r}."
            )
        if table is None and (time != "time" or unit is not None):
            raise ValueError("`time` and `unit` name columns of an input's own `table`. Give one.")
        if table is not None and interpolation != "linear":
            raise ValueError(
                f"Write `Input({column!r}, 'linear', table=...)`. An input that jumps needs a "
                "point of the grid at each jump, so put its rows in the table of data instead."
            )
        self.column, self.interpolation = column, interpolation
        self.curve = None if table is None else read_curve(table, column, time, unit)


class Occasion(Input):
    """The column that says which of a `Random`'s draws holds."""

    def __init__(self, column: str):
        super().__init__(column)

    @property
    def key(self) -> str:
        """Among a unit's designs, that of the occasions' numbers. No formula is spelt so."""
        return f"occasions ~ {self.column}"


class GammaPrecision(dist.TransformedDistribution):
    """The prior of a standard deviation s for which 1 / s² ~ Gamma(concentration, rate).

    The Gibbs-type methods draw such a parameter from its full conditional where they can.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support: Any = dist.constraints.positive  # pyright: ignore[reportIncompatibleMethodOverride]

    def __init__(self, concentration: ArrayLike, rate: ArrayLike):
        super().__init__(dist.Gamma(concentration, rate), dist.transforms.PowerTransform(-0.5))


def is_declared(node: Any) -> bool:
    """Whether a node of a model's tree is a parameter's whole declaration."""
    return node is None or isinstance(node, dist.Distribution | Random | Linear | Shared | Input)
