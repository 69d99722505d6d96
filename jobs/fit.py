"""`sparkl1 fit` for spark-submit, with the same flags.

spark-submit --properties-file conf/cluster.conf --py-files dist/sparkl1.zip \
    jobs/fit.py PATH --label y --output MODEL
"""

import runpy
import sys

if __name__ == "__main__":
    sys.argv[1:1] = ["fit", "--engine", "spark"]
    runpy.run_module("sparkl1", run_name="__main__")
