"""Each variant of the model is an object that owns all that is particular to it."""
