"""``python -m studies`` is the ``oed`` command."""

from studies.cli import main

if __name__ == "__main__":
    main()
