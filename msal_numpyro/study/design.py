"""The design of a comparison: each sample's condition, subject and covariates, as a matrix."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from msal_numpyro.data.known_labels import Label
from msal_numpyro.errors import InputError


class Estimand(NamedTuple):
    """What is to be estimated.

    Attributes:
        regressors: (samples, m), an indicator of each condition, or a constant and a number.
        contrasts: (changes, m), the contrast of their coefficients for each change.
        variance_group: (samples,), numbered from 0. The samples of one have one variance.
        words: what the changes are, such as "treated against control".
        reference: the condition that each other one is compared with, if that is what is asked.
        is_trend: whether the conditions are numbers on a line.
    """

    regressors: np.ndarray
    contrasts: np.ndarray
    variance_group: np.ndarray
    words: str
    reference: Label | None = None
    is_trend: bool = False

    @property
    def is_involved(self) -> np.ndarray:
        """(changes, samples): whether each change is about each sample's condition."""
        return (self.contrasts @ self.regressors.T != 0) | self.is_trend


@dataclass(frozen=True, eq=False)
class Design:
    """What is known of the samples that are compared. Each array has an entry for each of them.

    Attributes:
        groups: their positions among all the groups.
        levels: the conditions, with any reference first.
        condition: each sample's position in `levels`.
        pairs: each sample's subject, or None.
        covariates: a frame with a column for each covariate.
    """

    groups: np.ndarray
    levels: list[Label]
    condition: np.ndarray
    estimand: Estimand
    pairs: pd.Series | None
    covariates: pd.DataFrame

    @cached_property
    def subject(self) -> np.ndarray:
        """Each sample's subject, numbered from 0. Without `pairs`, each has its own."""
        return pd.factorize(self.groups if self.pairs is None else self.pairs.astype(str))[0]

    @cached_property
    def matrix(self) -> np.ndarray:
        """The estimand's regressors, and then an orthonormal basis of the covariates."""
        others = _regressors(self.covariates)
        basis = np.linalg.svd(others, full_matrices=False).U[:, : np.linalg.matrix_rank(others)]
        return np.c_[self.estimand.regressors, basis]

    @cached_property
    def contrasts(self) -> np.ndarray:
        """The estimand's contrasts, with an entry for every column of `matrix`."""
        given = self.estimand.contrasts
        return np.pad(given, ((0, 0), (0, self.matrix.shape[1] - given.shape[1])))

    @cached_property
    def in_variance_group(self) -> np.ndarray:
        """(samples, variance groups): an indicator of each."""
        return np.eye(self.estimand.variance_group.max() + 1)[self.estimand.variance_group]

    @cached_property
    def _by_subject(self) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(self.subject, kind="stable")
        return order, np.unique(self.subject[order], return_index=True)[1]

    def summed(self, values: np.ndarray) -> np.ndarray:
        """Add up the second axis, of samples, into one of subjects."""
        if self.pairs is None:
            return values
        order, starts = self._by_subject
        return np.add.reduceat(values[:, order], starts, 1)

    def is_replicated(self, has_value: np.ndarray) -> np.ndarray:
        """Return (changes, responses): whether each condition of a change has two subjects.

        `has_value` is (responses, samples), and false for the samples that do not count.
        """
        subjects = self.summed(has_value[..., None] * self.in_variance_group)
        is_short = np.count_nonzero(subjects, 1) < 2
        return self.estimand.is_involved @ self.in_variance_group @ is_short.T == 0

    def check(self) -> None:
        """Refuse a design that confounds a change, or that cannot show its error."""
        if _is_confounded(self.estimand, self.covariates):
            alone = [
                f"the covariate {name!r}"
                for name in self.covariates
                if _is_confounded(self.estimand, self.covariates[[name]])
            ]
            raise InputError(
                f"The condition is confounded with {' and with '.join(alone) or 'the covariates'}"
                ", so their effects cannot be told apart. Text and dates count as categories, so "
                "give a measurement as numbers, or leave it out of the design."
            )
        inverse = np.linalg.pinv(self.matrix)
        to_residuals = np.eye(len(self.groups)) - self.matrix @ inverse
        for a in self.contrasts @ inverse:
            # This holds if every subject's weighted residual is 0, whatever its values are.
            if np.abs(self.summed(a * to_residuals)).max() < 1e-8 * np.ptp(a):
                raise InputError(
                    f"The design ({self}) has as many parameters as independent samples, so "
                    "nothing is left to show how those vary."
                )

    def __str__(self) -> str:
        parts = [f"{len(self.groups)} samples", self._subjects_in_words()]
        if len(self.covariates.columns):
            parts.append(f"adjusted for {', '.join(map(str, self.covariates))}")
        reference = self.estimand.reference
        parts.append(self.estimand.words if reference is None else f"against {reference}")
        return ", ".join(parts)

    def _subjects_in_words(self) -> str:
        if self.pairs is None:
            return "unpaired"
        name = self.pairs.name or "pairs"
        counts = pd.crosstab(self.subject, self.condition).to_numpy()
        if (counts == 1).all():
            return f"paired by {name}"
        n_paired = np.sum(np.count_nonzero(counts, 1) > 1)
        return f"of {len(counts)} subjects by {name} ({n_paired} with more than one condition)"


def _regressors(covariates: pd.DataFrame) -> np.ndarray:
    """Return each numeric covariate, and an indicator of each value of any other, all centred."""
    columns = [np.zeros((len(covariates), 1))]
    for _, values in covariates.items():
        is_numeric = values.dtype.kind in "fiu"
        x = (values.to_frame() if is_numeric else pd.get_dummies(values.astype(str))).to_numpy(
            float
        )
        # A mean has a rounding error, which this first step keeps from a constant column.
        x = (x - x[0]) / (np.ptp(x) or 1)
        columns.append(x - x.mean(0))
    return np.hstack(columns)


def _is_confounded(estimand: Estimand, covariates: pd.DataFrame) -> bool:
    """Return whether a contrast lies outside the row space of the design, by more than rounding."""
    matrix = np.c_[estimand.regressors, _regressors(covariates)]
    contrasts = estimand.contrasts
    m = contrasts.shape[1]
    recovered = contrasts @ (np.linalg.pinv(matrix, rtol=1e-10) @ matrix)[:m, :m]
    return np.abs(recovered - contrasts).max() > 1e-6 * np.abs(contrasts).max()
