"""`python -m bayes_stcar`, the same as `bayes-stcar`."""

from bayes_stcar.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
