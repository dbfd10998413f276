import sys

from mpilr.cli.main import main

sys.exit(main())
