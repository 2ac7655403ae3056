"""What a user gets back: fits, forecasts, scores, diagnostics and plots."""
