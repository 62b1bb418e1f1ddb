"""The methods that solve games: what each must provide, the list of them, and each in turn."""
