"""Each subcommand is a function of its name. Slow imports wait until it runs."""
