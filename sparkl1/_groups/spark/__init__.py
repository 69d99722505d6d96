"""Fit groups and predict from them on Spark."""
