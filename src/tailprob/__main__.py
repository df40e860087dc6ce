"""`python -m tailprob` runs the same command line as `tailprob`."""

from tailprob.cli import main

if __name__ == "__main__":
    main()
