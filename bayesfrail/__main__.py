"""`python -m bayesfrail`."""

from bayesfrail.cli import main

if __name__ == "__main__":
    main()
