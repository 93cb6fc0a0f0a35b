"""A result as text and as HTML.

`printed_fit.py` and `printed_clusters.py` say what was fitted and decided. `markup.py` turns that
into HTML for a notebook. `html_report.py` makes one page of it all, with the plots of `pictures.py`
and the terms of `glossary.py`.
"""
