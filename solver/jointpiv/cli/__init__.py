"""The `jointpiv` command. Each subcommand is a module with `main(arguments)`, imported only when it is asked for."""
