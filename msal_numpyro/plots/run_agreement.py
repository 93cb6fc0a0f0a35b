"""The plot of how well the runs of `cluster` agree."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from msal_numpyro.clustering.consensus import MIN_CLUSTER_STABILITY
from msal_numpyro.errors import InputError
from msal_numpyro.plots import style


def stability(clusters: style.Plottable, *, ax: Axes | None = None) -> Figure:
    """Draw the support for each number of clusters, and each cluster's stability.

    Args:
        clusters: what `cluster` returned.
        ax: axes to draw the support alone in. By default a new figure is made.

    Returns:
        The matplotlib figure.
    """
    consensus = style.record_of(clusters)
    support = consensus.support
    if support is None or consensus.cluster_stability is None:
        raise InputError("A single fit has no runs to compare. This plot is of cluster's result.")
    k = len(consensus.classes)
    if ax is None:
        figure, (left, right) = style.panels(2, 2, (4, max(2.6, 1.2 + 0.25 * k)))
    else:
        figure, left = style.one_panel(ax)
    colour = style.numbered(0).colour
    left.bar(list(map(str, support.index)), support, 0.6, color=colour)
    left.set(xlabel="clusters that a run found, left to choose", ylabel="runs", ylim=(0, 1))
    left.set_xlim(-1, len(support))
    left.yaxis.set_major_formatter(PercentFormatter(1))
    if ax is not None:
        return figure
    right.plot(consensus.cluster_stability, range(k), "o", color=colour, clip_on=False)
    right.axvspan(0, MIN_CLUSTER_STABILITY, color="0.92", zorder=0)
    right.set_yticks(range(k), list(map(style.label_text, consensus.classes)))
    right.set(
        xlabel="stability (grey: in doubt)", ylabel="cluster", xlim=(0, 1), ylim=(k - 0.5, -0.5)
    )
    return figure
