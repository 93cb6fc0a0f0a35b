"""The peer on real tables: mclust, in a new R process."""

import shutil
import subprocess
import time
from pathlib import Path

_SCRIPT = """
suppressMessages(library(mclust))
given <- commandArgs(TRUE)
x <- read.csv(given[1]); x <- x[-ncol(x)]
set.seed(0)
fit <- if (given[2] == "0") Mclust(x, verbose = FALSE) else
  Mclust(x, as.integer(given[2]), verbose = FALSE)
cat(if (is.null(fit)) rep(1, nrow(x)) else fit$classification)
"""


def is_installed() -> bool:
    """Return whether R and the package are there."""
    command = ["Rscript", "-e", "library(mclust)"]
    if not shutil.which("Rscript"):
        return False
    return subprocess.run(command, capture_output=True).returncode == 0


def fit(path: Path, n_rows: int, n_components: int | None) -> tuple[list[int], float] | None:
    """Return the labels and the seconds, or None if it gives no answer in time.

    On nearly collinear columns some of its structures iterate for ever, so it gets 20 seconds and
    one more for each 50 rows.
    """
    command = ["Rscript", "-e", _SCRIPT, str(path), str(n_components or 0)]
    began = time.perf_counter()
    try:
        run = subprocess.run(command, capture_output=True, check=True, timeout=20 + n_rows / 50)
    except subprocess.TimeoutExpired:
        return None
    return list(map(int, run.stdout.split())), time.perf_counter() - began
