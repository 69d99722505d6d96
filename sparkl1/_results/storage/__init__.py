"""Models are saved as versioned JSON, in files that appear whole or not at all.

Start with `document.py` for the format, and `files.py` for the writing.
"""
