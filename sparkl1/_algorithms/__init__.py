"""Passes and solvers composed into methods. No Spark in here."""
