"""`python -m msal_numpyro` is the `msal` command."""

from msal_numpyro.cli import run

if __name__ == "__main__":
    run()
