"""These are the papers' other methods: bases, the p-norm, hyperplanes and turnstile streams.

Each module stands alone, so start with the one that you need.
"""
