"""Write format_6_submodels.nc: `python -m tests.saved.make_submodels`, in a release of format 6."""

from pathlib import Path

from tests.conftest import brief_fit
from tests.fitting.test_submodels import SLOPES, patients

if __name__ == "__main__":
    table = patients(n=100, gap=0, slopes=SLOPES)[0]
    result = brief_fit(table, 2, categorical="site", regressors=["dose", "arm"], num_samples=10)
    result.save(Path(__file__).parent / "format_6_submodels.nc")
