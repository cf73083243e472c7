"""`python -m bayes_stcar`, the same as `bayes-stcar`."""

from bayes_stcar.cli import program

if __name__ == "__main__":
    program()
