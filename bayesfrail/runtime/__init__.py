"""Errors, wording and progress: what every other room needs and that needs none of them."""
