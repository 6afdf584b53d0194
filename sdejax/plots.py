"""Plots of results. Each returns a matplotlib figure, and needs the extra `sdejax[plots]`."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ._compile.runtime import working_precision
from .api.sweeps import fitting_construct, make_case
from .model.observations import Law
from .model.sde import SDE
from .predict.calls import drifts
from .problem.labels import flattened, label
from .results.estimate import Estimate
from .results.fit import Fit
from .results.result import check_level

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = [
    "acceptance",
    "bridges",
    "effects",
    "function",
    "jumps",
    "posteriors",
    "predictive",
    "predictive_check",
    "residuals",
    "traces",
    "vector_field",
]

_MOST_PANELS = 12  # unless the caller names more


def _text(name: Any) -> str:
    return str(name).replace("$", r"\$")  # or matplotlib would read it as mathematics


def _panels(
    count: int, columns: int = 3, height: float = 2.6, **sharing: Any
) -> tuple["Figure", list[Any]]:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib. Install the extra `sdejax[plots]`.") from error
    if not count:
        raise ValueError("There is nothing to plot: the result has no such quantity.")
    columns = min(columns, count)
    rows = -(-count // columns)
    size = (max(3.4 * columns, 6), max(height * rows, 3.4))
    figure, axes = pyplot.subplots(
        rows, columns, figsize=size, squeeze=False, layout="constrained", **sharing
    )
    for spare in axes.flat[count:]:
        spare.remove()
    for panel in axes.flat[:count]:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, list(axes.flat[:count])


def _legend(figure: "Figure") -> "Figure":
    entries = {
        name: handle
        for panel in figure.axes
        for handle, name in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    figure.legend(
        entries.values(),
        list(entries),
        loc="outside upper center",
        ncols=min(len(entries), 5),
        frameon=False,
    )
    return figure


def predictive(
    result: Fit | Estimate,
    *,
    units: Sequence[Any] | None = None,
    until: float | None = None,
    given: str = "data",
    level: float = 0.9,
    seed: int = 0,
) -> "Figure":
    """The data of each unit and column, with bands for the latent path and for new observations.

    Args:
        result: A fit or an estimate, with its model.
        units: Which units to show. By default, the first twelve.
        until: A time after the data's last, to which to forecast.
        given: As for `predict`.
        level: The bands' probability.
        seed: For the predictions.
    """
    check_level(level)
    model, table, (time, unit, *_) = result._model(), result._table, result._layout
    groups: dict[Any, pd.DataFrame] = dict(iter(table.groupby(unit))) if unit else {None: table}
    shown = (
        list(groups)[: max(1, _MOST_PANELS // len(model.columns))] if units is None else list(units)
    )
    if unknown := [name for name in shown if name not in groups]:
        raise ValueError(f"The table has no {unit or 'unit'} {unknown[0]!r}.")
    designs = []
    for name in shown:
        times = groups[name][time]
        grid = np.union1d(
            times, np.linspace(times.min(), times.max() if until is None else until, 60)
        )
        designs.append(pd.DataFrame({time: grid, **({unit: name} if unit else {})}))
    design = pd.concat(designs, ignore_index=True)
    if given == "population":  # new units like these need their covariates, doses and inputs
        own = result._unobserved()
        design = pd.concat(
            [design, own.loc[own[unit].isin(shown)] if unit else own], ignore_index=True
        )
    drawn = result._predicted(design, given, 400, seed)[0]
    quantiles = [(1 - level) / 2, 0.5, (1 + level) / 2]
    figure, panels = _panels(
        len(shown) * len(model.columns), len(model.columns) if len(model.columns) > 1 else 3
    )
    cases = [
        (name, column, of)
        for name in shown
        for column, of in zip(model.columns, model.quantities, strict=True)
    ]
    for panel, (name, column, of) in zip(panels, cases, strict=True):
        by_time = (drawn.loc[drawn[unit] == name] if unit else drawn).groupby(time)
        bands = {"new observations": column} | (
            {"latent path": f"{of}.latent"} if isinstance(of, str) else {}
        )
        for (kind, source), opacity in zip(bands.items(), (0.15, 0.35), strict=False):
            band = by_time[source].quantile(np.array(quantiles)).unstack()
            panel.fill_between(
                band.index,
                band.iloc[:, 0],
                band.iloc[:, 2],
                color="C0",
                alpha=opacity,
                linewidth=0,
                label=f"{kind}, {level:.0%}",
            )
            if kind == list(bands)[-1]:
                panel.plot(band.index, band.iloc[:, 1], color="C0", linewidth=1.2)
        panel.plot(groups[name][time], groups[name][column], "k.", markersize=5, label="data")
        panel.set(
            xlabel=_text(time), ylabel=_text(column), title=_text(f"{unit} {name}") if unit else ""
        )
    return _legend(figure)


def predictive_check(result: Fit | Estimate, data: Any = None, **options: Any) -> "Figure":
    """A visual predictive check: the data's quantiles, in the bands that the model gives them.

    The arguments are as for `result.predictive_check`.
    """
    table = result.predictive_check(data, **options)
    cases = table.groupby([name for name in ("column", "group") if name in table], sort=False)
    figure, panels = _panels(len(cases), 2, height=3.2)
    for panel, (_, case) in zip(panels, cases, strict=True):
        for quantile, own in case.groupby("quantile"):
            colour, name = ("C1", "median") if quantile == 0.5 else ("C0", "other quantiles")
            band = own["at"], own["lower"], own["upper"]
            panel.fill_between(*band, color=colour, alpha=0.3, lw=0, label=f"simulated {name}")
            panel.plot(own["at"], own["observed"], "k.-", linewidth=1, label="observed")
        first = case.iloc[0]
        panel.set(
            xlabel=_text(options.get("against") or result._layout.time),
            ylabel=_text(first["column"]) + ", corrected" * bool(options.get("corrected")),
            title=_text(f"{options['by']} {first['group']}") if "group" in case else "",
        )
    return _legend(figure)


def _entries(fit: Fit, parameters: Sequence[str] | None) -> dict[str, np.ndarray]:
    """Draws by entry. By default, of the first parameters in the summary."""
    posterior, found = fit.posterior, {}
    wanted = [parameters] if isinstance(parameters, str) else parameters
    for name in map(label, wanted or fit._named_parameters):
        base = name if name in posterior else name.split("[")[0]
        if base not in posterior:
            raise ValueError(f"The fit has no {name!r}. It has {list(posterior)}.")
        entries = dict(zip(*flattened(posterior[base], base, 2), strict=True))
        found |= {
            entry: draws
            for entry, draws in entries.items()
            if name in (base, entry) and np.ptp(draws) > 0
        }
    return found if wanted else dict(list(found.items())[:_MOST_PANELS])


def traces(result: Fit | Estimate, parameters: Sequence[str] | None = None) -> "Figure":
    """Each chain's draws in order or, for an estimate, the iterates."""
    if isinstance(result, Estimate):
        trace = result.trace
        entries = {
            name: trace[name].to_numpy()[None] for name in parameters or list(trace)[:_MOST_PANELS]
        }
    else:
        entries = _entries(result, parameters)
    figure, panels = _panels(len(entries), height=2)
    for panel, (name, draws) in zip(panels, entries.items(), strict=True):
        panel.plot(draws.T, linewidth=0.4 if len(draws) > 1 else 1.2)
        panel.set(
            xlabel="iteration" if isinstance(result, Estimate) else "draw", ylabel=_text(name)
        )
    return figure


def posteriors(
    fits: Fit | Sequence[Fit] | Mapping[str, Fit],
    parameters: Sequence[str] | None = None,
    *,
    truth: Mapping[str, float] | None = None,
) -> "Figure":
    """Marginal densities, with several fits overlaid, labelled by their keys or their methods."""
    from scipy.stats import gaussian_kde  # slow to import

    fits = [fits] if isinstance(fits, Fit) else fits
    named = list(fits.items()) if isinstance(fits, Mapping) else [(fit.method, fit) for fit in fits]
    entries = [_entries(fit, parameters) for _, fit in named]
    names = list(dict.fromkeys(name for own in entries for name in own))
    figure, panels = _panels(len(names), height=2.2)
    for panel, name in zip(panels, names, strict=True):
        for index, own in enumerate(entries):
            if name in own:
                grid = np.linspace(
                    np.quantile(own[name], 0.001), np.quantile(own[name], 0.999), 200
                )
                panel.plot(
                    grid,
                    gaussian_kde(own[name].ravel())(grid),
                    color=f"C{index}",
                    label=_text(named[index][0]),
                )
        if truth and name in truth:
            panel.axvline(truth[name], color="0.4", linestyle=":", label="truth")
        panel.set(xlabel=_text(name), ylabel="density", yticks=[], ylim=(0, None))
        panel.locator_params("x", nbins=4)
    return _legend(figure)


def effects(result: Fit | Estimate, parameters: Sequence[str] | None = None) -> "Figure":
    """95% intervals for each parameter with several entries: by unit, or by a formula's term."""
    table = result.summary()
    if isinstance(result, Estimate):
        own, width = result.effects, 1.96 * result.effects["se"]
        table = pd.concat(
            [table, own.assign(lower=own["estimate"] - width, upper=own["estimate"] + width)]
        )
    parts = table.index.to_series().str.extract(r"^(.*?)\[(.*)\]$").dropna()
    names = (
        list(dict.fromkeys(parts[0]))
        if parameters is None
        else [label(name) for name in parameters]
    )
    if unknown := set(names) - set(parts[0]):
        raise ValueError(f"{sorted(unknown)} are not among the effects, {sorted(set(parts[0]))}.")
    figure, panels = _panels(
        len(names), 2, height=1 + 0.2 * min(max(parts[0].value_counts(), default=0), 40)
    )
    for panel, name in zip(panels, names, strict=True):
        rows = table.loc[parts.index[parts[0] == name]]
        rows = rows if len(rows) <= 40 else rows.iloc[np.argsort(rows.iloc[:, 0])]
        position = -np.arange(len(rows))
        panel.hlines(position, rows["lower"], rows["upper"], linewidth=1)
        panel.plot(rows.iloc[:, 0], position, ".")
        panel.set_yticks(
            *((position, map(_text, parts[1][rows.index])) if len(rows) <= 40 else ([],))
        )
        if name.endswith(".coef"):
            panel.axvline(0, color="0.6", linewidth=0.8)
        panel.set(
            xlabel=_text(name),
            ylabel="term" if name.endswith(".coef") else _text(result._layout.unit or ""),
        )
        panel.locator_params("x", nbins=4)
    return figure


def function(result: Fit | Estimate, name: str | None = None, *, level: float = 0.9) -> "Figure":
    """A `Smooth`, or each of them, with its band and where the data lie.

    For two axes it shows the mean and the s.d., and for three their slices at the data's median.
    """
    check_level(level)
    bases = result._bases
    if name is not None and name not in bases:
        raise ValueError(f"{name!r} is no `Smooth`. This result has {list(bases)}.")
    names = list(bases) if name is None else [name]
    counts = [min(len(bases[each].counts), 2) for each in names]
    figure, panels = _panels(sum(counts), 2, height=3.2)
    for each, first in zip(names, np.cumsum([0, *counts]), strict=False):
        basis, called = bases[each], result._calls(each)
        if len(basis.counts) == 1:
            _curve(panels[first], result, each, called[:, 0], level)
            continue
        x, y = np.meshgrid(*np.linspace(basis.lower[:2], basis.upper[:2], 40).T)
        held = np.median(called[:, 2:], axis=0)
        values = result.evaluate(each, np.c_[x.ravel(), y.ravel(), np.tile(held, (x.size, 1))])
        where = "".join(f", at {value:.3g} on the third axis" for value in held)
        parts = {"mean": values.mean(("chain", "draw")), "s.d.": values.std(("chain", "draw"))}
        for panel, (kind, part) in zip(panels[first:], parts.items(), strict=False):
            colours = "viridis" if kind == "mean" else "Blues"
            figure.colorbar(
                panel.contourf(x, y, part.to_numpy().reshape(x.shape), 12, cmap=colours)
            )
            shown = called[:: 1 + len(called) // 1500, :2]
            panel.plot(*shown.T, "k.", markersize=1.5, alpha=0.5, label="where the data lie")
            panel.set(
                title=_text(f"{kind} of {each}{where}"), xlabel="first axis", ylabel="second axis"
            )
    return _legend(figure)


def _curve(panel: Any, result: Fit | Estimate, name: str, called: np.ndarray, level: float) -> None:
    basis = result._bases[name]
    x = np.linspace(basis.lower[0], basis.upper[0], max(200, 4 * basis.counts[0]))
    levels = [(1 - level) / 2, 0.5, (1 + level) / 2]
    lower, median, upper = result.evaluate(name, x).quantile(levels, ("chain", "draw")).to_numpy()
    panel.fill_between(x, lower, upper, color="C0", alpha=0.3, lw=0, label=f"{level:.0%} band")
    panel.plot(x, median, color="C0", linewidth=1.2, label="median")
    counts, edges = np.histogram(called, 60, (x[0], x[-1]))
    panel.stairs(
        0.12 * counts / max(counts.max(), 1),
        edges,
        fill=True,
        color="0.75",
        zorder=0,
        transform=panel.get_xaxis_transform(),
        label="where the data lie",
    )
    span = upper.max() - lower.min()
    panel.set(ylabel=_text(name), ylim=(lower.min() - 0.18 * span, upper.max() + 0.05 * span))


def vector_field(result: Fit | Estimate, *, time: float | None = None) -> "Figure":
    """The mean drift of a model with two states, its nullclines, its s.d., and the fitted states.

    It is that of the first unit, at `time` or else at the unit's start.
    """
    if len(states := result._details["states"]) != 2:
        raise ValueError(f"A vector field needs two states, and this model has {states}.")
    with working_precision(result._details["precision"]):
        model, data, paths = result._paths(100)
        visited = paths.states.mean(0)
        room = 0.1 * np.ptp(visited, axis=0) + paths.states.std(0).max(0)
        x, y = np.meshgrid(*np.linspace(visited.min(0) - room, visited.max(0) + room, 40).T)
        t = float(data.time[0] if time is None else time)
        found = drifts(model, data, paths.values, t, np.c_[x.ravel(), y.ravel()])
    mean = found.mean(0, dtype=float).T.reshape(2, *x.shape)
    figure, (panel,) = _panels(1, height=4.5)
    spread = np.linalg.norm(found.std(0), axis=-1).reshape(x.shape)
    figure.colorbar(panel.contourf(x, y, spread, 10, cmap="Blues", alpha=0.5), label="drift's s.d.")
    panel.streamplot(x, y, *mean, color="0.45", linewidth=0.6, arrowsize=0.8)
    for state, rate, colour in zip(states, mean, ("C1", "C3"), strict=True):
        if np.nanmin(rate) < 0 < np.nanmax(rate):
            panel.contour(x, y, rate, [0], colors=colour)
            panel.plot([], [], color=colour, label=_text(f"{state} is at rest"))
    panel.plot(*visited.T, "k.", markersize=2, label="fitted states")
    panel.set(xlim=x[0, [0, -1]], ylim=y[[0, -1], 0])
    panel.set(xlabel=_text(states[0]), ylabel=_text(states[1]))
    return _legend(figure)


def jumps(fit: Fit, *, units: Sequence[Any] | None = None) -> "Figure":
    """Each state's posterior mean, above the chance that each kind of jump fell in each interval.

    The mean of a regime that is 0 or 1 is its probability. By default it shows the first 3 `units`.
    """
    posterior, states = fit._group(fit._draws_group), fit._details["states"]
    name = "jumps.occurred" if "jumps.occurred" in posterior else "jumps"
    if name not in posterior or "jump" not in posterior[name].dims:
        raise ValueError("There are no jumps to plot. It takes a fit of an SDE that has `jumps`.")
    time, unit, data = label(fit._layout.time), fit._layout.unit, fit._fitted()[1]
    labels = data.labels.tolist() if unit else [None]
    shown = labels[:3] if units is None else list(units)
    if unknown := [each for each in shown if each not in labels]:
        raise ValueError(f"The table has no {unit or 'unit'} {unknown[0]!r}.")
    times, owners = data.time[data.reported], data.unit[data.reported]
    means = [posterior[label(state)].mean(("chain", "draw")).to_numpy().ravel() for state in states]
    chances = posterior[name].mean(("chain", "draw")).to_numpy().reshape(-1, len(times))
    figure, panels = _panels((len(states) + 1) * len(shown), len(shown), 1.8, sharex="col")
    for column, each in enumerate(shown):
        (*above, below), rows = panels[column :: len(shown)], owners == labels.index(each)
        for panel, state, mean in zip(above, states, means, strict=True):
            panel.plot(times[rows], mean[rows], color="0.2", linewidth=1)
            panel.set_ylabel(_text(state))
        for kind, chance in enumerate(chances):
            below.stairs(chance[rows][1:], times[rows], fill=True, alpha=0.6, label=f"jump {kind}")
        below.set(xlabel=_text(time), ylabel="chance of a jump", ylim=(0, 1))
        above[0].set_title(_text(f"{unit} {each}") if unit else "")
    return _legend(figure) if len(chances) > 1 else figure


def residuals(result: Fit | Estimate) -> "Figure":
    """One-step-ahead residuals against time and the prediction, and against normal quantiles."""
    from scipy.special import ndtri

    table, time = result.residuals(), result._layout.time
    groups = dict(iter(table.groupby("column", sort=False)))
    figure, panels = _panels(3 * len(groups))
    for index, (column, own) in enumerate(groups.items()):
        expected = ndtri((own["residual"].rank() - 0.5) / len(own))
        against = {
            time: own[time],
            f"predicted {column}": own["predicted"],
            "normal quantile": expected,
        }
        for panel, (name, x) in zip(panels[3 * index :], against.items(), strict=False):
            panel.plot(x, own["residual"], ".", markersize=4)
            panel.axline(
                (float(x.iloc[0]),) * 2 if x is expected else (float(x.iloc[0]), 0),
                slope=float(x is expected),
                color="0.6",
                linewidth=0.8,
            )
            panel.set(xlabel=_text(name), ylabel=_text(f"residual of {column}"))
    return figure


def acceptance(table: pd.DataFrame, against: str, *, panels: str | Sequence[str] = ()) -> "Figure":
    """From `sweep_bridges`: each construct's acceptance rate against a swept column.

    There is one panel for each value of the columns in `panels`.
    """
    by = [panels] if isinstance(panels, str) else list(panels)
    if unknown := [name for name in (against, *by) if name not in table]:
        raise ValueError(f"The table has no column {unknown[0]!r}. Its columns are {list(table)}.")
    if table.duplicated(["construct", against, *by]).any():
        raise ValueError(
            f"Several rows share a construct and {against!r}. Name what else varies in `panels=`."
        )
    groups: dict[Any, pd.DataFrame] = (
        dict(iter(table.groupby(by, sort=False))) if by else {(): table}
    )
    figure, axes = _panels(len(groups), sharey=True)
    for panel, (key, group) in zip(axes, groups.items(), strict=True):
        for index, construct in enumerate(table["construct"].unique()):
            own = group.loc[group["construct"] == construct].sort_values(against)
            x = (
                own[against]
                if pd.api.types.is_numeric_dtype(own[against])
                else own[against].map(str)
            )
            panel.plot(x, own["acceptance"], ".-", color=f"C{index}", label=_text(construct))
        title = ", ".join(f"{name} {value}" for name, value in zip(by, key, strict=True))
        panel.set(xlabel=_text(against), ylabel="acceptance", ylim=(0, 1), title=_text(title))
    return _legend(figure)


def bridges(
    sde: SDE,
    *,
    start: Any,
    end: Any,
    duration: float,
    constructs: Sequence[Any],
    substeps: int = 50,
    iterations: int = 10_000,
    observe: Sequence[Law] | None = None,
    seed: int = 0,
) -> "Figure":
    """The mean and 95% band of each construct's proposals, against the conditioned process.

    That comes from the chain that accepts most often. The arguments are as for `compare_bridges`.
    """
    with working_precision(None):
        case = make_case(sde, start, end, duration, substeps, observe)
        chosen = [fitting_construct(construct, case) for construct in constructs]
        runs = [case.run(construct, iterations, seed) for construct in chosen]
    truth, times = (
        max(runs, key=lambda run: run[1].mean())[0],
        np.linspace(0, duration, substeps + 1),
    )
    states = getattr(sde, "states", [f"state {i}" for i in range(truth.shape[-1])])
    figure, panels = _panels(len(states) * len(runs), len(runs), sharey="row")
    for number, panel in enumerate(panels):
        state, index = divmod(number, len(runs))
        for paths, colour, name in (
            (truth, "C3", "conditioned process"),
            (runs[index][2], "k", "proposals"),
        ):
            paths = np.insert(
                paths[np.isfinite(paths).all((1, 2)), :, state], 0, case.unit.start[state], axis=1
            )
            panel.plot(times, paths.mean(0), color=colour, label=name)
            panel.plot(
                times,
                np.quantile(paths, [0.025, 0.975], axis=0).T,
                "--",
                color=colour,
                linewidth=0.8,
            )
        panel.set(
            xlabel="time",
            ylabel=_text(states[state]),
            title=_text(f"{chosen[index].name}: accepts {runs[index][1].mean():.0%}"),
        )
    return _legend(figure)
