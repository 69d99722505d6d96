"""Fitted models: prediction, reports and storage."""
