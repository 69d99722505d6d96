"""`python -m sparkl1`."""

import sys

from sparkl1._cli.main import main

sys.exit(main())
