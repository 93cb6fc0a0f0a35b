import subprocess
import sys


def test_known_labels_work_when_arviz_was_imported_first():
    script = """
import arviz
import numpyro.distributions
import msal_numpyro as msal
from numpyro import handlers
x = msal.datasets.load_faithful().to_numpy()
model = handlers.trace(handlers.seed(msal.sal_mixture, 0))
assert "labels" in model.get_trace(x, msal.Prior.from_data(x, 2), labels=[-1] * len(x))
"""
    subprocess.run([sys.executable, "-c", script], check=True)
