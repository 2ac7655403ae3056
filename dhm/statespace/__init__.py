"""Arrays in; log-likelihoods, moments and draws out. Nothing here knows of pandas, terms or columns."""
