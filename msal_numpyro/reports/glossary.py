"""The terms of a report, explained for a reader who has not seen the manual."""

import re

from msal_numpyro.reports.markup import element

_MEANINGS = {
    "Component": "One distribution of the mixture. A cluster is one component, or several joined.",
    "SAL": "The shifted asymmetric Laplace distribution, which has a sharp peak and a long tail "
    "to one side.",
    "GAL": "The generalised asymmetric Laplace distribution, which may be skewed, and has any "
    "peak from a sharp one to the normal distribution's.",
    "Skew-t": "A distribution that may be skewed, and whose tails may be very heavy.",
    "Run": "One short fit of the mixture, from its own start and to its own random rows.",
    "Stability": "The agreement to expect with another seed: 1 if the clusters would be the same.",
    "ARI": "The adjusted Rand index of two labellings: 1 if they are the same, and 0 by chance.",
    "Principal component": "A weighted sum of the columns along which the rows vary most.",
    "Chains": "Separate runs of the sampler. Each draws many plausible values of the parameters.",
    "R-hat": "How far the chains disagree. It is 1 if they agree, and should be at most 1.01.",
    "ESS": "The effective sample size: how many independent draws the chains are worth. It should "
    "be at least 400.",
    "BIC": "Like ICL, a score for comparing models of the same table, which penalises parameters.",
    "Censored": "Known only to lie at or beyond a limit, such as that of an instrument.",
    "Stray rows": "Single rows that lie far from all the others.",
    "Covariance": 'How a component\'s columns vary together. With "full" each component has its '
    'own, and with "tied" they share one.',
    "Regularisation": "A little added scatter, which keeps very fine differences between rows "
    "from making clusters. With 0 there is none.",
    "Rounded": "Each value is known only to within the step that is given.",
}


def explaining(text: str) -> str:
    """Return a list of the terms that occur in this text, with their meanings."""
    entries = [
        element("dt", term) + element("dd", meaning)
        for term, meaning in _MEANINGS.items()
        if re.search(rf"\b{term}s?\b", text, re.IGNORECASE)
    ]
    return f"<dl>{''.join(entries)}</dl>"
