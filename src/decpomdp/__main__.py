"""python -m decpomdp"""

from decpomdp.cli import main

if __name__ == "__main__":
    main()
