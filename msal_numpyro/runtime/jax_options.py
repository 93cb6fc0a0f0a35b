"""The options of JAX on which a compiled program may depend."""

import jax

# Options whose names contain one of these govern only messages, JAX's own cache and the choice of a
# platform. All others are part of a program's cache key, including any that a later JAX adds.
_IRRELEVANT = (
    "_cache",
    "_log_",
    "_logging_",
    "_traceback",
    "_pprint_",
    "_dump_",
    "jax_platform",
)


def program_options() -> str:
    """Return the values that these options have in the calling thread, as text."""
    options = sorted(jax.config.values.items())
    return repr([item for item in options if not any(part in item[0] for part in _IRRELEVANT)])
