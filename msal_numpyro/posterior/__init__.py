"""What becomes of the draws: labels, diagnostics, criteria, predictions and reports."""
