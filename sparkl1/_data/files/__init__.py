"""This package turns paths and bytes into Arrow batches.

Start with `fileset.py`. `listing` finds the files, and `text` and `columnar` read them.
"""
