"""HTML: the view of a result in a notebook, and the report that is sent to a colleague."""
