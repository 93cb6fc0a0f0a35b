"""Bessel K, random streams, small linear algebra, and what XLA needs to be fast."""
