"""Run what the results file lacks, then rewrite the tables of docs/paper.md.

With `gibbs` or `em` as an argument, run only that method's studies.
"""

import sys
import warnings
from itertools import product

import msal_numpyro as msal
from benchmarks.paper import runs
from benchmarks.paper.tables import METHODS, tables
from benchmarks.records import RESULTS, Records, machine, rewrite_manual
from benchmarks.studies import TRUTH

REPLICATES = 100


def main(methods: list[str]) -> None:
    warnings.simplefilter("ignore", msal.MSALWarning)  # the records hold what they say
    records = Records(RESULTS / "paper.jsonl")
    records.ensure("machine", machine)
    for method, study in product(methods, TRUTH):
        records.ensure(f"seconds {study} {method}", runs.seconds, study, method)
    for method, name in product(methods, ("faithful", "yeast")):
        records.ensure(f"{name} {method}", runs.real, name, method)
    if "gibbs" in methods:
        records.ensure("faithful modes", runs.faithful_modes)
    for replicate, study, method in product(range(REPLICATES), TRUTH, methods):
        records.ensure(f"{study} {replicate} {method}", runs.simulation, study, replicate, method)
    for replicate, study, method in product(range(REPLICATES), TRUTH, methods):
        records.ensure(
            f"choice {study} {replicate} {method}", runs.choice, study, replicate, method
        )
    if set(methods) == set(METHODS):
        rewrite_manual(tables(records))


if __name__ == "__main__":
    main(sys.argv[1:] or list(METHODS))
