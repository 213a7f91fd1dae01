"""The command decpomdp, and python -m decpomdp."""

import sys


def main() -> None:
    try:
        from decpomdp import cli  # takes long enough for a Ctrl-C to fall into it

        cli.main()
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
