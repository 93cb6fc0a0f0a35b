"""Reading and checking tables. Nothing here imports JAX."""
