"""The package's version, which a saved fit and a report record."""

__version__ = "0.1.0"
