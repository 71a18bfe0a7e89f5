"""Approximate Bayesian computation (Heard chapter 4, Purshouse section 4)."""
