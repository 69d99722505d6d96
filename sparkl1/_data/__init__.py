"""These packages turn the tables and files that users bring into blocks of numbers.

Data flows through `files`, `tables` and `design`, and each imports only those before it. Start with
`scans/scanning.py`, which opens the data for a fit.
"""
