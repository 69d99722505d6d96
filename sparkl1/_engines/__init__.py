"""An engine runs a pass over all the data: on threads, on classic Spark or on Spark Connect.

Start with `base.py`. The broadcast and the `treeReduce` are in `classic.py`. A fit calls its engine
through `runner.py`.
"""
