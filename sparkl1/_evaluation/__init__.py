"""Judge models on rows that their fit did not see: their loss and coverage, and calibration."""
