import sys

from jointpiv.cli.main import command

if __name__ == "__main__":
    sys.exit(command())
