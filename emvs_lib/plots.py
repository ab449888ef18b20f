"""Figures of a fit. Each function draws on `ax`, or on new axes, and returns the axes."""

from importlib import resources
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.rcsetup import cycler
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike, NDArray

from emvs_lib._inputs import check_choice

if TYPE_CHECKING:
    from emvs_lib._path import EMVSPath

__all__ = ["DIVERGING", "PALETTE", "convergence", "inclusion", "regularization", "use_style"]

#: The colour-blind-safe palette of Okabe and Ito, by name: blue, orange, green, red, purple, sky,
#: yellow and black, with a grey.
PALETTE = {
    "blue": "#0072B2",
    "orange": "#E69F00",
    "green": "#009E73",
    "red": "#D55E00",
    "purple": "#CC79A7",
    "sky": "#56B4E9",
    "yellow": "#F0E442",
    "grey": "#999999",
    "black": "#000000",
}
#: A colour map for signed values, from the palette's blue through white to its red.
DIVERGING = LinearSegmentedColormap.from_list("emvs", [PALETTE["blue"], "white", PALETTE["red"]])

_CYCLE = list(PALETTE.values())[:6]
_TRACES = {
    "change": r"largest change in $\beta_j$",
    "log_posterior": "log posterior",
    "n_selected": "variables selected",
    "theta": r"$\theta$",
    "sigma": r"$\sigma$",
    "gap": "duality gap",
}


def use_style() -> None:
    """Give all later Matplotlib figures the book's style and palette."""
    with resources.as_file(resources.files("emvs_lib") / "book.mplstyle") as path:
        plt.style.use(path)
    plt.rcParams["axes.prop_cycle"] = cycler(color=_CYCLE)


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots()[1] if ax is None else ax


def _name(names: Any, j: int) -> str:
    return rf"$\beta_{{{j + 1}}}$" if names is None else str(names[j])


def regularization(
    path: "EMVSPath", *, highlight: ArrayLike | None = None, ax: Axes | None = None
) -> Axes:
    r"""Draw each :math:`\beta_j` against :math:`\nu_0`, with the band where :math:`p_j^* \le 1/2`.

    With more than two classes it draws each variable's `length`. If weights or groups give the
    variables different thresholds, the band is the narrowest of them.

    Parameters
    ----------
    path : EMVSPath
        A fit at two or more values of :math:`\nu_0`.
    highlight : array_like of int, optional
        Columns (counted from 0) to colour and name. By default, the six most often selected.
        Other variables are dark grey if they are ever selected, and light grey if not.
    ax : Axes, optional
    """
    if len(path.nu0) < 2:
        raise ValueError("A regularization diagram needs a path with two or more values of nu0.")
    ax, order = _axes(ax), np.argsort(path.nu0)
    signed = len(path.classes) == 2
    nu0, coef = path.nu0[order], (path.coef if signed else path.length)[order]
    band = path.threshold[order].reshape(len(nu0), -1).min(axis=1)
    count = path.selected.sum(axis=0)
    if highlight is None:
        top = np.lexsort((-np.abs(coef).max(axis=0), -count))[: len(_CYCLE)]
        highlight = np.sort(top[count[top] > 0])
    curves = np.stack(np.broadcast_arrays(nu0, coef.T), axis=-1)
    ax.fill_between(nu0, -band, band, color=PALETTE["sky"], alpha=0.2, lw=0, label="not selected")
    ax.add_collection(LineCollection(list(curves[count == 0]), colors="0.75", linewidths=0.4))
    ax.add_collection(LineCollection(list(curves[count > 0]), colors="0.4", linewidths=0.6))
    ax.plot(nu0, np.c_[band, -band], color=PALETTE["black"], lw=0.9, ls="--")
    for i, j in enumerate(np.atleast_1d(highlight)):
        ax.plot(nu0, coef[:, j], color=_CYCLE[i % len(_CYCLE)], label=_name(path.feature_names, j))
    if nu0[-1] > 60 * nu0[0]:
        ax.set_xscale("log")
    ax.set(xlabel=r"spike variance $\nu_0$", ylabel=r"coefficient $\beta_j$", xlim=nu0[[0, -1]])
    if not signed:
        ax.set(ylabel=r"length $\rho_j$", ylim=(0, None))
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def inclusion(
    probabilities: ArrayLike, *, names: Any = None, n_labels: int = 5, ax: Axes | None = None
) -> Axes:
    """Draw each variable's inclusion probability, with the cut at one half.

    Parameters
    ----------
    probabilities : array_like of shape (p,)
        Such as ``path.inclusion[0]``, ``ssvs(X, y).inclusion`` or ``model.inclusion_``.
    names : sequence, optional
        The variables' names. A Series supplies its own.
    n_labels : int
        How many of the likeliest variables to name in the legend, if they pass 0.05.
    ax : Axes, optional
    """
    values: NDArray[Any] = np.asarray(probabilities, dtype=float)
    if values.ndim != 1:
        raise ValueError("Give one probability per variable, such as path.inclusion[0].")
    if names is None and isinstance(probabilities, pd.Series):
        names = probabilities.index
    ax, position = _axes(ax), np.arange(1, len(values) + 1)
    ax.axhline(0.5, color=PALETTE["black"], lw=0.9, ls="--")
    ax.vlines(position, 0, values, color="0.75", lw=0.7)
    ax.scatter(position, values, s=np.where(values > 0.5, 14, 5), color="0.4", lw=0, zorder=2)
    top = [j for j in np.argsort(-values.round(9), kind="stable")[:n_labels] if values[j] > 0.05]
    for i, j in enumerate(top):
        ax.plot(j + 1, values[j], "o", ms=6, color=_CYCLE[i % len(_CYCLE)], label=_name(names, j))
    if top:
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), handletextpad=0.1)
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    ax.set(xlabel="variable $j$", ylabel="inclusion probability", ylim=(-0.03, 1.05))
    return ax


def convergence(path: "EMVSPath", quantity: str = "change", *, ax: Axes | None = None) -> Axes:
    r"""Draw one quantity against the EM iteration, a line for each :math:`\nu_0`.

    Parameters
    ----------
    path : EMVSPath
        A fit made with ``history=True``.
    quantity : {"change", "log_posterior", "n_selected", "theta", "sigma", "gap"}
        An attribute of the fit's history.
    ax : Axes, optional
    """
    check_choice("quantity", quantity, _TRACES)
    if path.history is None:
        raise ValueError("This path kept no history. Fit it with history=True.")
    if quantity == "gap" and np.isnan(path.gap).all():
        raise ValueError('Only SDCA leaves a duality gap. Fit the path with solver="sdca".')
    ax, few = _axes(ax), len(path.nu0) <= len(_CYCLE)
    for i, (nu0, history) in enumerate(zip(path.nu0, path.history, strict=True)):
        colour = _CYCLE[i] if few else PALETTE["blue"]
        trace = getattr(history, quantity)
        ax.plot(trace, "o-" if few else "-", color=colour, lw=1.2, label=rf"$\nu_0 = {nu0:.3g}$")
    if quantity in ("change", "gap"):
        ax.set_yscale("log")
    if few:
        ax.legend()
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="EM iteration $k$", ylabel=_TRACES[quantity])
    return ax
