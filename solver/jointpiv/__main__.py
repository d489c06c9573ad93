import sys

from jointpiv.cli.main import main

sys.exit(main())
