"""The command-line interface, with one module per subcommand."""
