"""`python -m rrvq_common` is `rrvq`, wherever the script was or was not installed."""

from rrvq_common.runtime.cli import main

if __name__ == "__main__":
    main()
