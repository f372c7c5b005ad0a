"""``python -m pyssf`` is the command ``pyssf``."""

import sys

from pyssf.cli.main import main

sys.exit(main())
