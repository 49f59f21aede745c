import sys

from hbw.cli import main

sys.exit(main())
