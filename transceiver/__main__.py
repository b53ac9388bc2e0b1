"""`python -m transceiver` is `afdm`."""

from transceiver.cli.main import main

if __name__ == "__main__":
    main()
