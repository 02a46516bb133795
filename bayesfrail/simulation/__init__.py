"""Data from a known model."""
