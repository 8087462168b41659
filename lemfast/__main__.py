"""`python -m lemfast`, the same as the `lemfast` command."""

from lemfast._cli import main

if __name__ == "__main__":
    main()
