"""Make the manual's pictures and its printed examples: `python -m benchmarks.illustrations`."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse
from scipy import stats
from sklearn.mixture import GaussianMixture

import msal_numpyro as msal
from benchmarks.records import DOCS, rewrite_manual
from benchmarks.studies import study_data
from msal_numpyro.model import mixture_density
from msal_numpyro.model.parameters import take
from msal_numpyro.model.variant import variant_named
from msal_numpyro.plots.style import numbered
from msal_numpyro.posterior.prediction import simulate


def why() -> None:
    """Draw the first data set of the paper's second study, as each method divides it."""
    x, _ = study_data(2, 0)
    figure, (left, right) = plt.subplots(
        1, 2, figsize=(9, 4), sharex=True, sharey=True, layout="constrained"
    )
    clusters = msal.cluster(x)
    clusters.plot(ax=left)
    left.get_legend().remove()
    left.set_title(f"msal.cluster: {clusters.n_clusters} clusters")
    mixtures = [GaussianMixture(count, n_init=10, random_state=0).fit(x) for count in range(1, 10)]
    best = min(mixtures, key=lambda mixture: mixture.bic(x))
    for g, (mean, covariance) in enumerate(zip(best.means_, best.covariances_, strict=True)):
        colour, marker, line = numbered(g)
        right.plot(*x[best.predict(x) == g].T, marker, ms=3.5, mfc="none", mec=colour, mew=0.7)
        variances, axes = np.linalg.eigh(covariance)
        lengths = 2 * np.sqrt(stats.chi2.ppf(0.8, 2) * variances)
        angle = np.degrees(np.arctan2(axes[1, 0], axes[0, 0]))
        right.add_patch(Ellipse(mean, *lengths, angle=angle, fill=False, ec=colour, ls=line))
    right.set(title=f"A Gaussian mixture, by BIC: {best.n_components} components", xlabel="x1")
    figure.savefig(DOCS / "why.png", dpi=100)


def families() -> None:
    """Draw one cluster of each family, with the same location, skewness and sigma."""
    figure, panels = plt.subplots(
        1, 4, figsize=(11, 3), sharex=True, sharey=True, layout="constrained"
    )
    alpha = np.array([[1.5, 0.8]])
    normal = stats.multivariate_normal(alpha[0], np.eye(2) + alpha.T @ alpha, seed=0)
    _cluster(panels[0], normal.rvs(4000), normal.logpdf, "Gaussian, with SAL's moments")
    for ax, family, title in zip(
        panels[1:],
        ("sal", "gal", "skew_t"),
        ("SAL", "GAL, tail shape 4", "Skew-t, 8 degrees of freedom"),
        strict=True,
    ):
        variant = variant_named({"covariance": "full", "family": family})
        params = variant.parameters(np.ones(1), 0 * alpha, alpha, np.eye(2)[None])
        x, _ = simulate(take(params, None), np.zeros(4000, int), np.random.default_rng(0))
        _cluster(
            ax, x, lambda rows, params=params: mixture_density.log_joint(params, rows)[0], title
        )
        ax.annotate("", alpha[0], (0, 0), arrowprops={"arrowstyle": "->", "lw": 1.5})
        ax.plot(0, 0, "kD", ms=5)
    panels[1].annotate("mu", (0, 0), (-3.5, -3), arrowprops={"arrowstyle": "-", "lw": 0.5})
    panels[1].annotate("mu + alpha", alpha[0], (4, -3), arrowprops={"arrowstyle": "-", "lw": 0.5})
    figure.savefig(DOCS / "families.png", dpi=100)


def tutorial() -> dict[str, object]:
    """Draw the pictures of the yeast table, and return what the tutorial prints."""
    yeast = msal.datasets.load_yeast()
    scores = yeast.drop(columns="site")
    clusters = msal.cluster(scores)
    figures = {
        "tutorial-clusters": clusters.plot(["alm", "mcg"]),
        "tutorial-uncertainty": msal.plots.uncertainty(clusters, ["alm", "mcg"]),
        "predictive-check": msal.plots.predictive_check(msal.fit(scores, 2)),
    }
    for name, figure in figures.items():
        figure.savefig(DOCS / f"{name}.png", dpi=80)
    sites = pd.crosstab(yeast["site"], clusters.labels, colnames=["cluster"])
    return {"printed tutorial": clusters, "printed sites": sites}


def _cluster(ax: Axes, x: np.ndarray, log_density: object, title: str) -> None:
    grid = np.stack(np.meshgrid(np.linspace(-5, 10, 200), np.linspace(-4, 8, 200)), -1)
    surface = log_density(grid.reshape(-1, 2)).reshape(200, 200)
    levels = np.quantile(log_density(x), [0.05, 0.2, 0.5, 0.8])
    ax.plot(*x[:500].T, ".", color="0.7", ms=3)
    ax.contour(*np.moveaxis(grid, -1, 0), surface, levels, colors="#0072B2", linestyles="solid")
    ax.set(title=title, xlim=(-5, 10), ylim=(-4, 8), xticks=[], yticks=[])


if __name__ == "__main__":
    why()
    families()
    table = msal.datasets.load_faithful()
    printed = {"printed fit": msal.fit(table), "printed clusters": msal.cluster(table)}
    printed |= tutorial()
    rewrite_manual({name: f"```text\n{result!r}\n```" for name, result in printed.items()})
