"""The design of a comparison: each sample's condition, subject and covariates, as a matrix."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from msal_numpyro.errors import InputError
from msal_numpyro.tables.labels import Label


class Question(NamedTuple):
    """What is to be estimated.

    Attributes:
        regressors: (samples, m), an indicator of each condition, or a constant and a number.
        contrasts: (changes, m), the factors of their coefficients in each change.
        stratum: (samples,), numbered from 0. The samples of one stratum have one variance.
        words: what the changes are, such as "treated against control".
        reference: the condition that each other one is compared with, if that is the question.
        is_trend: whether the conditions are numbers on a line.
    """

    regressors: np.ndarray
    contrasts: np.ndarray
    stratum: np.ndarray
    words: str
    reference: Label | None = None
    is_trend: bool = False

    @property
    def is_involved(self) -> np.ndarray:
        """(changes, samples): whether each change is about each sample's condition."""
        return self.contrasts @ self.regressors.T != 0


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
    question: Question
    pairs: pd.Series | None
    covariates: pd.DataFrame

    @cached_property
    def subject(self) -> np.ndarray:
        """Each sample's subject, numbered from 0. Without `pairs`, each has its own."""
        return pd.factorize(self.groups if self.pairs is None else self.pairs.astype(str))[0]

    @cached_property
    def matrix(self) -> np.ndarray:
        """The question's regressors, and then an orthonormal basis of the covariates."""
        terms = [_regressors(values) for _, values in self.covariates.items()]
        others = np.column_stack([np.zeros(len(self.groups)), *terms])
        basis = np.linalg.svd(others, full_matrices=False).U[:, : np.linalg.matrix_rank(others)]
        return np.c_[self.question.regressors, basis]

    @cached_property
    def contrasts(self) -> np.ndarray:
        """The question's contrasts, with a factor for every column of `matrix`."""
        given = self.question.contrasts
        return np.pad(given, ((0, 0), (0, self.matrix.shape[1] - given.shape[1])))

    def summed(self, values: np.ndarray) -> np.ndarray:
        """Add up the second axis, of samples, into one of subjects."""
        if self.pairs is None:
            return values
        order = np.argsort(self.subject, kind="stable")
        starts = np.unique(self.subject[order], return_index=True)[1]
        return np.add.reduceat(values[:, order], starts, 1)

    def is_replicated(self, has_value: np.ndarray) -> np.ndarray:
        """Return (changes, responses): whether each condition of a change has two subjects.

        `has_value` is (responses, samples), and false for the samples that do not count.
        """
        in_stratum = np.eye(self.question.stratum.max() + 1)[self.question.stratum]
        n_subjects = np.count_nonzero(self.summed(has_value[..., None] * in_stratum), 1)
        return self.question.is_involved @ in_stratum @ (n_subjects < 2).T == 0

    def check(self) -> None:
        """Refuse a design that confounds a change, or that cannot show its error."""
        if _is_confounded(self.question, self.covariates):
            alone = [
                f"the covariate {name!r}"
                for name in self.covariates
                if _is_confounded(self.question, self.covariates[[name]])
            ]
            raise InputError(
                f"The condition is confounded with {' and with '.join(alone) or 'the covariates'}"
                ", so their effects cannot be told apart. Leave that out of the design."
            )
        inverse = np.linalg.pinv(self.matrix)
        to_residuals = np.eye(len(self.groups)) - self.matrix @ inverse
        for influence in self.contrasts @ inverse:
            if np.abs(self.summed(influence * to_residuals)).max() < 1e-8 * np.ptp(influence):
                raise InputError(
                    f"The design ({self}) has as many parameters as independent samples, so "
                    "nothing is left to show how those vary."
                )

    def __str__(self) -> str:
        parts = [f"{len(self.groups)} samples", self._subjects_in_words()]
        if len(self.covariates.columns):
            parts.append(f"adjusted for {', '.join(map(str, self.covariates))}")
        reference = self.question.reference
        parts.append(self.question.words if reference is None else f"against {reference}")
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


def _regressors(values: pd.Series) -> np.ndarray:
    """Return a numeric covariate, or an indicator of each value of any other, centred."""
    is_numeric = values.dtype.kind in "fiu"
    columns = (values.to_frame() if is_numeric else pd.get_dummies(values.astype(str))).astype(
        float
    )
    centred = (columns - columns.iloc[0]).to_numpy()
    centred = centred - centred.mean(0)
    return centred / (np.abs(centred).max() or 1)


def _is_confounded(question: Question, covariates: pd.DataFrame) -> bool:
    terms = [_regressors(values) for _, values in covariates.items()]
    matrix = np.column_stack([question.regressors, *terms])
    m = question.regressors.shape[1]
    recovered = question.contrasts @ (np.linalg.pinv(matrix, rtol=1e-10) @ matrix)[:m, :m]
    return np.abs(recovered - question.contrasts).max() > 1e-6 * np.abs(question.contrasts).max()
