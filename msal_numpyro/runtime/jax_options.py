"""The options of JAX on which a compiled program may depend."""

import jax

# An option counts unless its name contains one of these, so one that a later JAX adds is covered.
# These govern only messages, JAX's own cache, and the choice of a platform.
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
