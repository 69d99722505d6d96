"""A pass is one read of the data: it adds blocks to a state, and merges two states.

Start with `base.py` and `block.py`. Only what all algorithms share is here, since each other pass
stands beside the algorithm that runs it.
"""
