"""What `select` returns."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from msal_numpyro.reports.printed_fit import Description
from msal_numpyro.results.result_and_clusters import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Selection:
    """The outcome of `select`.

    Attributes:
        best: the fit that was chosen.
        table: a row for each candidate. Its index is the number of components or, if several
            covariance structures or families were tried, a tuple of that number and those names.
        fits: the fit of each candidate that has one, under the same keys.
        criterion: the name of the criterion that chose.
    """

    best: Result
    table: pd.DataFrame
    fits: dict[Hashable, Result]
    criterion: str

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Plot the criteria against the number of components.

        Args:
            ax: the axes to draw on; by default, those of a new figure.

        Returns:
            The figure.
        """
        from msal_numpyro import plots

        return plots.criteria(self.best, ax=ax)

    def __repr__(self) -> str:
        table = self.table.to_string(index=False, float_format="{:.2f}".format, max_colwidth=60)
        return f"{self._verdict()}\n{table}"

    def _repr_html_(self) -> str:
        from msal_numpyro.reports import markup

        cells = self.table.map(lambda cell: f"{cell:.2f}" if isinstance(cell, float) else cell)
        problems = list(self.best.diagnostics.messages)
        return markup.overview(
            Description(self._verdict(), [], cells.set_index("n_components"), problems)
        )

    def _verdict(self) -> str:
        name = (
            "The predictive criterion" if self.criterion == "predictive" else self.criterion.upper()
        )
        family = f", family {self.best.family}" if "family" in self.table else ""
        return (
            f"{name} chooses {self.best.n_components} component(s), "
            f"{self.best.covariance} covariance{family}"
        )
