import sys

from dpsgym.cli import main

sys.exit(main())
