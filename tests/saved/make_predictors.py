"""Write format_5_predictors.nc, in a release of format 5, whose coefficients were drawn by NUTS."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import msal_numpyro as msal

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    age = rng.normal(50, 15, 100)
    z = rng.random(100) < special.expit(0.1 * (age - 50) - 0.5)
    table = pd.DataFrame({"age": age, "level": rng.laplace(6 * z)})
    result = msal.fit(table, 2, predictors=["age"], num_samples=100, num_chains=2)
    result.save(Path(__file__).parent / "format_5_predictors.nc")
