"""Fits as values with tables. Nothing here fits or plots."""
