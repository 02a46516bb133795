"""Arrays in; log-likelihoods and their derivatives out. The formulas are derived in docs/methods.md."""
