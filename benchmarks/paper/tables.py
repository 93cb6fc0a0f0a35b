"""The tables of docs/paper.md and the README: the paper's figures beside ours."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

from benchmarks.records import markdown
from benchmarks.studies import TRUTH, VARIANT, scalars

METHODS = {"gibbs": "Bayes", "em": "EM"}
COLUMNS = [f"{name}, {who}" for name in METHODS.values() for who in ("paper", "ours")]
# Fang, Franczak and Subedi's figures; their parameter estimates are in published.csv.
CORRECT = {
    ("gibbs", "bic"): (97, 97, 100, 100),
    ("gibbs", "icl"): (97, 97, 100, 100),
    ("em", "bic"): (96, 41, 96, 77),
    ("em", "icl"): (97, 41, 97, 90),
}
ARI = {
    ("gibbs", "bic"): (1, 0.97, 0.87, 1),
    ("gibbs", "icl"): (1, 0.97, 0.87, 1),
    ("em", "bic"): (0.99, 0.92, 0.88, 0.84),
    ("em", "icl"): (0.99, 0.92, 0.88, 0.85),
}
SECONDS = {"gibbs": (6276, 7329, 5471, 4569), "em": (0.26, 1.23, 0.82, 0.44)}
# In the order of a summary, with the paper's swapped alphas put back.
FAITHFUL = {
    "gibbs": "0.65 0.36 0.89 0.73 -1.47 -1.36 -0.20 -0.08 0.20 0.16 0.15 0.07 0.25 0.02 0.01 0.25",
    "em": "0.64 0.35 0.89 0.77 -1.48 -1.32 -0.20 -0.12 0.21 0.11 0.15 0.06 0.25 0.03 0.01 0.25",
}
FAITHFUL_CRITERIA = {"gibbs": ("-867.08", "-869.89", "2, 2"), "em": ("-856.52", "-859.54", "2, 2")}
YEAST = {
    "gibbs": (
        "454, 9",
        "20, 143",
        "0.81",
        "0.02, 0.01, 0.00",
        "0.10, 0.22, 0.01",
        "-5153.35",
        "-5203.12",
        "2, 2",
    ),
    "em": (
        "449, 14",
        "15, 148",
        "0.81",
        "0.01, 0.01, 0.01",
        "0.05, 0.20, 0.05",
        "not given",
        "-5110.00",
        "4, 2",
    ),
}


def tables(records: dict[str, Any]) -> dict[str, str]:
    """By the name of their place in the page."""
    runs = {
        (study, method): pd.DataFrame(
            [value for name, value in records.items() if name.split()[::2] == [str(study), method]]
        )
        for study in TRUTH
        for method in METHODS
    }
    recovery = {study: _recovery(study, runs) for study in TRUTH}
    return {
        "paper machine": f"Measured on {records['machine']}.",
        "paper headline": _headline(runs),
        "overview": _overview(
            records, runs, {study: ratio for study, (_, ratio) in recovery.items()}
        ),
        **{f"study {study}": table for study, (table, _) in recovery.items()},
        "faithful": _faithful(records),
        "faithful modes": _faithful_modes(records["faithful modes"]),
        "yeast": _yeast(records),
        "yeast intervals": _yeast_intervals(records),
    }


def _headline(runs: dict) -> str:
    gibbs = {study: runs[study, "gibbs"] for study in TRUTH}
    correct = [
        size == len(TRUTH[study].pi) for study, run in gibbs.items() for size, _ in run["default"]
    ]
    coverages = [np.mean(list(run["covered"]), axis=0) for run in gibbs.values()]
    means = [coverage.mean() for coverage in coverages]
    return (
        f"On [the paper's four simulations](docs/paper.md), `fit(x)` finds the true number of "
        f"components in {sum(correct)} of {len(correct)} data sets. Its 95% intervals cover "
        f"{min(means):.0%} to {max(means):.0%} on average, and {min(map(min, coverages)):.0%} "
        "for the worst parameter."
    )


def _overview(records: dict[str, Any], runs: dict, ratios: dict[int, float]) -> str:
    rows = []

    def add(name: str, figure: Any, method: str = "gibbs", paper: Any = None) -> None:
        ours = [figure(study, runs[study, method]) for study in TRUTH]
        beside = (
            ours if paper is None else [f"{a} ({b:g})" for a, b in zip(ours, paper, strict=True)]
        )
        rows.append([name, *beside])

    add(
        "`fit(x)`: correct G",
        lambda s, run: sum(size == len(TRUTH[s].pi) for size, _ in run["default"]),
    )
    add(
        "`fit(x)`: mean ARI",
        lambda _, run: f"{np.mean([value for _, value in run['default']]):.3f}",
    )
    add('`fit(x)`: hints at `"gal"`', lambda _, run: run["hint"].sum())
    for method, name in METHODS.items():
        for by in ("bic", "icl"):
            chosen = {
                study: np.array(
                    [
                        value[by]
                        for key, value in records.items()
                        if key.split()[:2] == ["choice", str(study)] and key.endswith(method)
                    ]
                )
                for study in TRUTH
            }

            def correct(study: int, _: pd.DataFrame, chosen: dict = chosen) -> str:
                return (
                    f"{np.sum(chosen[study][:, 0] == len(TRUTH[study].pi))} of {len(chosen[study])}"
                )

            def ari(study: int, _: pd.DataFrame, chosen: dict = chosen) -> str:
                return f"{chosen[study][:, 1].mean():.3f}"

            add(f"{name}: correct G by {by.upper()}", correct, method, CORRECT[method, by])
            add(f"{name}: mean ARI by {by.upper()}", ari, method, ARI[method, by])
        seconds = {study: f"{np.mean(records[f'seconds {study} {method}']):.2f}" for study in TRUTH}
        add(f"{name}: seconds a fit", lambda s, _, own=seconds: own[s], method, SECONDS[method])
    add("EM: fits that end on a singularity", lambda _, run: run["at_pole"].sum(), "em")
    add("Mean ARI of the true parameters", lambda _, run: f"{run['true_ari'].mean():.3f}")
    add(
        "Bayes: ARI within 0.05 of that",
        lambda _, run: np.sum(run["ari"] >= run["true_ari"] - 0.05),
    )
    add("Bayes: converged", lambda _, run: run["converged"].sum())
    add("Bayes: coverage of 95% intervals", lambda _, run: f"{np.mean(list(run['covered'])):.1%}")
    add("Bayes: median RMSE, ours / paper's", lambda study, _: f"{ratios[study]:.2f}")
    return markdown(["ours (paper)", *(f"study {study}" for study in TRUTH)], rows)


def _recovery(study: int, runs: dict) -> tuple[str, float]:
    truth = TRUTH[study]
    size, p = truth.mu.shape
    names = VARIANT.scalar_names(truth, range(size), [f"x{j + 1}" for j in range(p)])
    published = pd.read_csv(Path(__file__).with_name("published.csv"), index_col=[0, 1])
    paper, true = published.loc[study].loc[names], scalars(truth)
    ours = {method: np.array(list(runs[study, method]["estimates"])) for method in METHODS}
    columns = [names, [f"{value:.2f}" for value in true]]
    for method, estimates in ours.items():
        theirs = paper[f"{method}_mean"], paper[f"{method}_sd"]
        for pair in (theirs, (estimates.mean(0), estimates.std(0, ddof=1))):
            columns.append([f"{mean:.2f} ± {sd:.2f}" for mean, sd in zip(*pair, strict=True)])
    error = np.sqrt(np.mean((ours["gibbs"] - true) ** 2, 0))
    ratio = error / np.hypot(paper["gibbs_mean"] - true, paper["gibbs_sd"])
    columns.append([f"{value:.2f}" for value in ratio])
    columns.append([f"{value:.0%}" for value in np.mean(list(runs[study, "gibbs"]["covered"]), 0)])
    header = ["parameter", "true", *COLUMNS, "RMSE ratio", "coverage"]
    return markdown(header, list(zip(*columns, strict=True))), float(ratio.median())


def _joined(values: Any, style: str = "") -> str:
    return ", ".join(format(value, style) for value in values)


def _criteria(record: dict[str, Any]) -> list[str]:
    return [*(f"{value:.2f}" for value in record["criteria"]), _joined(record["chosen"])]


def _faithful(records: dict[str, Any]) -> str:
    gibbs, em = (records[f"faithful {method}"] for method in METHODS)
    columns = [[*gibbs["summary"], "BIC", "ICL", "G by BIC, by ICL", "ARI against EM's labels"]]
    for method, record in zip(METHODS, (gibbs, em), strict=True):
        agreement = adjusted_rand_score(list(record["labels"]), list(em["labels"]))
        estimates = [f"{row['estimate']:.2f}" for row in record["summary"].values()]
        columns.append([*FAITHFUL[method].split(), *FAITHFUL_CRITERIA[method], "1.00"])
        columns.append([*estimates, *_criteria(record), f"{agreement:.2f}"])
    return markdown(["", *COLUMNS], list(zip(*columns, strict=True)))


def _faithful_modes(record: dict[str, float]) -> str:
    return (
        f"The short eruptions' location has two modes in `waiting`, near {record['upper']:.2f} and "
        f"{record['lower']:.2f}. The paper reports the first. The second has about "
        f"{record['learned']:.1%} of the mass under the learned prior, and {record['fixed']:.0%} "
        "under `Prior.from_data`."
    )


def _yeast(records: dict[str, Any]) -> str:
    gaps = [f"distance of mu + alpha from {site}'s mean" for site in ("CYT", "ME3")]
    columns = [["CYT in 0, 1", "ME3 in 0, 1", "ARI", *gaps, "BIC", "ICL", "G by BIC, by ICL"]]
    for method in METHODS:
        record = records[f"yeast {method}"]
        ours = [*map(_joined, record["table"]), f"{record['ari']:.3f}"]
        ours += [_joined(gap, ".2f") for gap in record["gaps"]] + _criteria(record)
        columns += [list(YEAST[method]), ours]
    return markdown(["", *COLUMNS], list(zip(*columns, strict=True)))


def _yeast_intervals(records: dict[str, Any]) -> str:
    gibbs, em = (records[f"yeast {method}"]["summary"] for method in METHODS)
    rows = [
        [
            name,
            *(
                f"{value:.2f}"
                for value in (row["estimate"], row["lower"], row["upper"], em[name]["estimate"])
            ),
        ]
        for name, row in gibbs.items()
    ]
    return markdown(["parameter", "posterior mean", "2.5%", "97.5%", "EM"], rows)
