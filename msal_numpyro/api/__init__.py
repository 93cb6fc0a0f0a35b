"""The functions that a user calls. Each checks its arguments, gets a record, and wraps it."""
